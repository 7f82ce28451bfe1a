//! Storage failures, split by what the caller does next.

use std::sync::Arc;

/// What a failed request tells the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The server says that the object does not exist.
    NotFound,
    /// The server holds the object, but not all of the bytes asked for.
    Truncated,
    /// A timeout, a lost connection or a busy server. A write may have landed, or may land later.
    Unavailable,
    /// Retrying will not help until someone acts: a missing bucket, refused credentials, a server
    /// that lacks a feature, a request past a limit.
    Refused,
}

/// A failed request. The message is one line that names the cause and, where known, the fix.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct StoreError {
    kind: ErrorKind,
    message: Arc<str>,
}

impl StoreError {
    /// Cheap to clone, so that one failure can answer a whole batch.
    pub fn new(kind: ErrorKind, message: impl Into<Arc<str>>) -> Self {
        Self {
            kind,
            message: message.into(),
        }
    }

    /// What the failure means for the caller.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}
