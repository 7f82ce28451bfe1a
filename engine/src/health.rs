//! Whether a gateway serves, and if not, why.

use std::fmt;
use std::sync::Arc;

/// The state of an [`Engine`](crate::Engine).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    /// It is reading the log, or taking over.
    Starting,
    /// Another gateway holds the lease, or may still hold it.
    Standby,
    /// It answers clients.
    Serving,
    /// The store fails or is damaged. It keeps trying, and resumes by itself.
    Stalled(Arc<str>),
    /// It is stopping, or has stopped.
    Stopped,
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Starting => f.write_str("starting"),
            Self::Standby => f.write_str("standby, while another gateway holds the lease"),
            Self::Serving => f.write_str("serving"),
            Self::Stalled(cause) => write!(f, "stalled: {cause}"),
            Self::Stopped => f.write_str("stopped"),
        }
    }
}
