//! Why a gateway could not be set up or reloaded.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

/// A fault in the gateway's settings or files. It displays as one line that holds no secret.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    /// The address could not be bound.
    #[error("cannot listen on {address}: {cause}; choose another address or port")]
    Listen {
        /// The address asked for.
        address: SocketAddr,
        /// What the operating system said.
        cause: io::Error,
    },
    /// Other machines could reach a listener that asks for no credentials.
    #[error(
        "refusing to serve on {0} without tokens; listen on 127.0.0.1, \
         or make a token with `cloak token` and pass --token-file"
    )]
    Exposed(SocketAddr),
    /// A file could not be read, written or understood.
    #[error("{}: {cause}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// A setting has a value that cannot work.
    #[error("{0}")]
    Setting(String),
}

impl SetupError {
    pub(crate) fn file(path: &Path, cause: impl ToString) -> Self {
        Self::File {
            path: path.to_owned(),
            cause: cause.to_string(),
        }
    }
}
