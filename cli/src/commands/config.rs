//! `cloak config`.

use std::path::PathBuf;

use clap::CommandFactory;

use crate::settings;

/// Print the settings that a command would use, and where each comes from, without secrets
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cloak config --config /etc/cloak/cloak.toml
  CLOAK_CAPACITY=10GiB cloak config init")]
pub(crate) struct Args {
    /// The command whose settings to print
    #[arg(default_value = "serve")]
    command: String,

    #[arg(from_global)]
    config: Option<PathBuf>,
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    print!(
        "{}",
        settings::dump(crate::Cli::command(), &args.command, args.config.as_deref())?
    );
    Ok(())
}
