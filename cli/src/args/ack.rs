//! The values of `--ack`.

use cloak_engine::Ack;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum AckArg {
    /// Once it is in the store
    Durable,
    /// At once; a crash loses the last writes
    Memory,
}

impl From<AckArg> for Ack {
    fn from(when: AckArg) -> Self {
        match when {
            AckArg::Durable => Self::Durable,
            AckArg::Memory => Self::Memory,
        }
    }
}
