//! `cloak plan`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use cloak_planner::{Fit, Needs, Plan, Prices, StoreKind, Trace, Wishes, shape_flags};

use crate::args::{PriceArgs, ShapeArgs};
use crate::exit::Exit;
use crate::store_url::StoreUrl;
use crate::{progress, units};

/// Show a store's shape, memory, speed and monthly bill, before anything is created
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cloak plan --capacity 100GiB --memory 16GiB
  cloak plan --capacity 10GiB --object-size 20KiB --reads 50 --writes 5 --latency 1s --max-usd 200
  cloak plan --trace requests.csv.gz --plot reuse.svg

No store is contacted. docs/sizing.md explains each figure.")]
pub(crate) struct Args {
    /// The store to plan for; only its kind matters [default: a bucket on S3 Standard]
    #[arg(long, value_name = "URL")]
    store: Option<StoreUrl>,

    /// Fit the budgets to the requests in this CSV file
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,

    /// Draw the trace's reuse distances and the fitted budgets into this SVG file
    #[arg(long, value_name = "FILE", requires = "trace")]
    plot: Option<PathBuf>,

    /// Print one JSON object
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    prices: PriceArgs,

    #[command(flatten)]
    needs: NeedArgs,

    #[command(flatten)]
    shape: ShapeArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Needs (the plan is the cheapest shape that serves them)")]
struct NeedArgs {
    /// The size of a typical object [default: one block]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    object_size: Option<u64>,

    /// A typical object's bucket name, key and metadata together [default: 78 bytes]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    key_size: Option<u64>,

    /// Objects read each second that the cache does not hold
    #[arg(long, value_name = "RATE")]
    reads: Option<f64>,

    /// Objects written each second
    #[arg(long, value_name = "RATE")]
    writes: Option<f64>,

    /// The longest that a read or a durable write may take under light load
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    latency: Option<Duration>,

    /// The most that the store may cost a month, in US dollars
    #[arg(long, value_name = "USD")]
    max_usd: Option<f64>,

    /// The gateway's cache, as given to `cloak serve` [default: 32MiB]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    cache: Option<u64>,
}

pub(super) fn run(args: Args) -> Result<()> {
    let store = args.store.as_ref().map_or(StoreKind::S3, StoreUrl::kind);
    let wishes = Wishes {
        needs: args.needs.needs(),
        ..args.shape.wishes()
    };
    let prices = args.prices.load()?;
    let (text, mut json, flags) = match &args.trace {
        Some(trace) => {
            let fit = fit(trace, &wishes, store, &prices, args.plot.as_deref())?;
            (
                format!("{fit}\n{}", fit.plan()),
                fit.to_json(),
                shape_flags(fit.plan().shape()),
            )
        }
        None => {
            let plan = Plan::new(&wishes, store, &prices).map_err(|e| Exit::Usage.error(e))?;
            (plan.to_string(), plan.to_json(), shape_flags(plan.shape()))
        }
    };
    let command = format!("{} {flags}", creating_command(args.store.as_ref()));
    if args.json {
        json["command"] = command.into();
        println!("{json:#}");
    } else {
        println!("{text}\nTo create it:\n{command}");
    }
    Ok(())
}

fn fit(
    path: &Path,
    wishes: &Wishes,
    store: StoreKind,
    prices: &Prices,
    plot: Option<&Path>,
) -> Result<Fit> {
    if let Some(plot) = plot
        && !plot
            .extension()
            .is_some_and(|ending| ending.eq_ignore_ascii_case("svg"))
    {
        return Err(Exit::Usage.error("--plot draws an SVG image; give a name that ends in .svg"));
    }
    let trace = Trace::open(path)?;
    let bar = progress::items("Fitting budgets", Some(Fit::REPLAYS));
    let fit = Fit::new(&trace, wishes, store, prices, &|| bar.inc(1))
        .map_err(|e| Exit::Usage.error(e))?;
    if let Some(plot) = plot {
        std::fs::write(plot, fit.to_svg())
            .with_context(|| format!("cannot write {}", plot.display()))?;
    }
    Ok(fit)
}

impl NeedArgs {
    fn needs(&self) -> Needs {
        Needs {
            object_size: self.object_size,
            key_bytes: self.key_size,
            reads_per_s: self.reads,
            writes_per_s: self.writes,
            latency: self.latency,
            usd_per_month: self.max_usd,
            cache: self.cache,
        }
    }
}

fn creating_command(store: Option<&StoreUrl>) -> String {
    let url = match store {
        Some(StoreUrl::Memory) => return "cloak serve".into(),
        Some(url) => url.to_string(),
        None => "s3://BUCKET/PREFIX".into(),
    };
    format!(
        "cloak init --store {} --key-file cloak.key",
        shell_word(&url)
    )
}

/// The text as one word of a shell command, whatever it holds.
fn shell_word(text: &str) -> String {
    if text
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || ":/._-".contains(c))
    {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_url_stays_one_word_in_the_printed_command() {
        assert_eq!(shell_word("s3://bucket/a-b.c"), "s3://bucket/a-b.c");
        assert_eq!(
            shell_word("s3://b/it's $(here)"),
            r"'s3://b/it'\''s $(here)'"
        );
    }
}
