//! `cloak rekey`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use cloak_engine::offline::{self, OfflineError, Rekeyed};

use crate::args::{StoreArgs, WitnessArgs};
use crate::key_file::KeyFile;
use crate::{maintenance, runtime};

/// Change the key file of a stopped store
///
/// It writes the new file first and then replaces the header, so after a crash it is simply run
/// again. This revokes nothing from someone who has kept the old file and the old header;
/// `cloak migrate` does.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cloak rekey --store s3://BUCKET/PREFIX --key-file cloak.key --to-key-file new.key")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The new key file; it is created unless it exists, and never overwritten
    #[arg(long, value_name = "FILE")]
    to_key_file: PathBuf,

    #[command(flatten)]
    witness: WitnessArgs,
}

pub(super) fn run(args: Args) -> Result<()> {
    let done = match runtime::block_on(rekey(&args))? {
        Rekeyed::Now => "now opens",
        Rekeyed::Already => "already opens",
    };
    println!(
        "{} {done} the store, and the old key file no longer does. Keep a copy of it somewhere \
         safe.",
        args.to_key_file.display()
    );
    Ok(())
}

async fn rekey(args: &Args) -> Result<Rekeyed> {
    let (store, old) = args.store.open().await?;
    let options = maintenance::options(&args.witness)?;
    // A wrong old key must not leave a new file that looks as if it were in use.
    if !args.to_key_file.exists() {
        offline::read_shape(&*store, &old).await?;
    }
    let file = KeyFile::read_or_create(&args.to_key_file)?;
    let new = file.key().clone();
    file.keep();
    match offline::rekey(&*store, &old, &new, &options).await {
        Err(error @ OfflineError::Refused(_)) => Err(error.into()),
        outcome => outcome.context("keep both key files until a rekey has succeeded"),
    }
}
