//! Why no plan can be made.

use cloak_protocol::ShapeError;

/// One line that names the cause and the fix.
#[derive(Clone, Debug, thiserror::Error)]
pub enum PlanError {
    /// The flags break one of the protocol's limits.
    #[error(transparent)]
    Shape(#[from] ShapeError),
    /// A flag or a file has a value that cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// No shape meets every demand; the message says which one to relax.
    #[error("no shape fits: {0}")]
    NothingFits(String),
}
