//! The subcommands. Each is one module with an `Args` and a `run`, and one line in the table.

mod audit;
mod completions;
mod config;
mod init;
mod plan;
mod storage_node;

use std::process::{ExitCode, Termination};

macro_rules! commands {
    ($($variant:ident => $module:ident,)*) => {
        #[derive(clap::Subcommand)]
        pub(crate) enum Command {
            $($variant(Box<$module::Args>),)*
        }

        impl Command {
            pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
                match self {
                    $(Self::$variant(args) => $module::run(*args).map(Termination::report),)*
                }
            }
        }
    };
}

// In the order of `cloak --help`.
commands! {
    Init => init,
    Plan => plan,
    StorageNode => storage_node,
    Audit => audit,
    Config => config,
    Completions => completions,
}
