//! `cloak init`.

use std::io::{self, BufRead, IsTerminal};

use anyhow::{Context, Result, bail};
use cloak_storage_s3::S3Options;

use crate::args::{PriceArgs, ShapeArgs, StoreArgs};
use crate::exit::Exit;
use crate::key_file::KeyFile;
use crate::runtime;

/// Create a store, and its key file if there is none; overwrites neither
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cloak init --store s3://BUCKET/PREFIX --key-file cloak.key
  cloak init --store s3://BUCKET/PREFIX --key-file cloak.key --capacity 100GiB --memory 16GiB
  cloak init --store tcp://127.0.0.1:7070 --key-file cloak.key --preset paper

The shape is fixed from then on. `cloak plan` shows what one costs before anything is created.")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// Accept the monthly bill on AWS without being asked
    #[arg(long, short)]
    yes: bool,

    #[command(flatten)]
    prices: PriceArgs,

    #[command(flatten)]
    shape: ShapeArgs,
}

pub(super) fn run(args: Args) -> Result<()> {
    runtime::block_on(init(args))
}

async fn init(args: Args) -> Result<()> {
    let (url, key_path) = args.store.lasting()?;
    let shape = cloak_planner::choose(&args.shape.wishes(), url.kind())
        .map_err(|error| Exit::Usage.error(error))?;
    let summary = cloak_planner::summary(&shape, url.kind(), &args.prices.load()?);
    let backend = url.connect(S3Options::default()).await?;

    let ask = !args.yes && backend.s3().is_some_and(|s3| s3.is_aws());
    if ask {
        println!("{}", summary.trim_end());
        if !io::stdin().is_terminal() {
            return Err(Exit::Usage.error("AWS will bill for this store; add --yes to accept that"));
        }
        backend.warn_about_bucket().await;
        eprint!("A gateway on this store costs that much even when idle. Create it? [y/N] ");
        tokio::task::spawn_blocking(|| confirm(io::stdin().lock())).await??;
    }

    let key_file = KeyFile::read_or_create(key_path)?;
    cloak_engine::init(&*backend.store(), key_file.key(), &shape)
        .await
        .with_context(|| format!("cannot create a store at {url}"))?;
    let key_is_new = key_file.is_new();
    key_file.keep();

    if !ask {
        println!("{}", summary.trim_end());
        backend.warn_about_bucket().await;
    }
    println!(
        "\nCreated the store at {url}. Run `cloak serve` with the same --store and --key-file."
    );
    if key_is_new {
        println!(
            "Keep a copy of {} somewhere safe: nothing else opens it.",
            key_path.display()
        );
    }
    Ok(())
}

fn confirm(mut input: impl BufRead) -> Result<()> {
    let mut answer = String::new();
    input
        .read_line(&mut answer)
        .context("cannot read the answer")?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => bail!("nothing was created; `cloak plan` helps to find a cheaper shape"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_yes_accepts_the_bill() {
        for (answer, accepted) in [
            ("y\n", true),
            (" YES\r\n", true),
            ("\n", false),
            ("", false),
            ("no\ny\n", false),
        ] {
            assert_eq!(confirm(answer.as_bytes()).is_ok(), accepted, "{answer:?}");
        }
    }
}
