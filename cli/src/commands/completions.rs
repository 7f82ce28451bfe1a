//! `cloak completions`.

use std::io::Write;

use clap::CommandFactory;
use clap_complete::Shell;

/// Print a completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cloak completions bash > ~/.local/share/bash-completion/completions/cloak
  cloak completions zsh > ~/.zfunc/_cloak
  cloak completions fish > ~/.config/fish/completions/cloak.fish")]
pub(crate) struct Args {
    /// The shell that will read the script
    shell: Shell,
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    // The generator panics on a failed write, so it gets a buffer.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut crate::Cli::command(), "cloak", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
