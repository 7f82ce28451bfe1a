//! An operation of a request in either form, and what came of it.

use std::borrow::Cow;

use bytes::Bytes;
use cloak_engine::{Condition, ETag, Metadata};

pub(super) struct Job<'a> {
    pub(super) key: Cow<'a, str>,
    pub(super) work: Work,
}

#[derive(Clone)]
pub(super) enum Work {
    Get,
    Put {
        value: Bytes,
        metadata: Metadata,
        condition: Condition,
    },
    Delete {
        condition: Condition,
    },
}

pub(super) enum Done {
    Read(ETag, Bytes),
    Stored(ETag),
    Deleted,
}
