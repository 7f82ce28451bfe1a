//! `cloak audit`.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use cloak_audit::{Log, Report};

use crate::exit::Exit;

/// Judge a storage server's request log for leaks
///
/// It needs no key and trusts nothing that the gateway says. It exits with 0 if the log is clean,
/// 1 if it shows a leak, and 2 if it could not be judged.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cloak audit access.log
  cloak audit s3-access-logs/ --prefix cloak --html report.html
  cloak audit idle.log --against busy.log.gz --json")]
pub(crate) struct Args {
    /// A storage node's access log, S3 server access logs, or MinIO's audit log or verbose JSON
    /// trace: a file, plain or gzipped, a folder of them, or - for standard input
    #[arg(value_name = "LOG")]
    log: PathBuf,

    /// A second log of the same shape: also test whether the two can be told apart
    #[arg(long, value_name = "LOG")]
    against: Option<PathBuf>,

    /// The store's prefix, if its bucket holds other objects too
    #[arg(long)]
    prefix: Option<String>,

    /// Print the report as JSON
    #[arg(long)]
    json: bool,

    /// Also write the report with plots, as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    // Exit code 1 means a leak and nothing else, so every failure here ends with 2.
    let report = judge(&args).map_err(|cause| Exit::Usage.error(cause))?;
    if args.json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        println!("{report}");
    }
    Ok(report.verdict.exit_code().into())
}

fn judge(args: &Args) -> Result<Report, String> {
    let real = |path: &PathBuf| fs::canonicalize(path).ok();
    if let Some(page) = args.html.as_ref().and_then(real)
        && args
            .against
            .iter()
            .chain([&args.log])
            .any(|log| real(log).as_ref() == Some(&page))
    {
        return Err("--html names a log that is being audited; choose another file".to_owned());
    }
    let (log, prefix) = (read(&args.log)?, args.prefix.as_deref());
    let report = match &args.against {
        Some(other) => Report::of_pair(&log, &read(other)?, prefix),
        None => cloak_audit::audit(&log, prefix),
    };
    if let Some(path) = &args.html {
        fs::write(path, report.html())
            .map_err(|cause| format!("cannot write {}: {cause}", path.display()))?;
    }
    Ok(report)
}

fn read(path: &Path) -> Result<Log, String> {
    let log = if path == "-" {
        Log::read(io::stdin().lock())
    } else {
        Log::open(path)
    };
    log.map_err(|cause| format!("cannot read the log {}: {cause}", path.display()))
}
