//! A wrapper that notes what the storage server sees.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Creation, ObjectName, Page, Read, Store, StoreError};

/// A store that records each item of each call as the call starts, then passes it on.
pub struct Recording<S> {
    inner: S,
    start: Instant,
    tape: Mutex<Tape>,
}

/// One item of one call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Access {
    /// Counts calls from 0. The items of a vectored call share their number.
    pub call: u64,
    /// When the call started, on tokio's clock, since the recording began.
    pub at: Duration,
    /// What was asked.
    pub operation: Operation,
    /// The object, or the prefix of a listing.
    pub name: String,
    /// The range of a ranged read.
    pub range: Option<Range<u64>>,
    /// The bytes sent, or the length of the range; otherwise 0.
    pub size: u64,
}

/// The calls of [`Store`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Operation {
    /// [`Store::get`]
    Get,
    /// [`Store::put`]
    Put,
    /// [`Store::put_if_absent`]
    Create,
    /// [`Store::delete`]
    Delete,
    /// [`Store::list`]
    List,
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Get => "GET",
            Self::Put => "PUT",
            Self::Create => "CREATE",
            Self::Delete => "DELETE",
            Self::List => "LIST",
        })
    }
}

#[derive(Default)]
struct Tape {
    calls: u64,
    accesses: Vec<Access>,
}

impl<S: Store> Recording<S> {
    /// Starts recording.
    pub fn new(inner: S) -> Self {
        Self {
            inner,
            start: Instant::now(),
            tape: Mutex::default(),
        }
    }

    /// The store itself; calls made on it are not recorded.
    pub fn inner(&self) -> &S {
        &self.inner
    }

    /// Takes what was recorded since the last time, in call order.
    pub fn take(&self) -> Vec<Access> {
        std::mem::take(&mut self.tape.lock().accesses)
    }

    fn record<'a>(
        &self,
        operation: Operation,
        items: impl IntoIterator<Item = (&'a str, Option<Range<u64>>, u64)>,
    ) {
        let mut tape = self.tape.lock();
        let (call, at) = (tape.calls, self.start.elapsed());
        tape.calls += 1;
        for (name, range, size) in items {
            tape.accesses.push(Access {
                call,
                at,
                operation,
                name: name.to_owned(),
                range,
                size,
            });
        }
    }
}

#[async_trait]
impl<S: Store> Store for Recording<S> {
    async fn get(&self, reads: &[Read]) -> Vec<Result<BytesMut, StoreError>> {
        let items = reads.iter().map(|Read { name, range }| {
            let size = range
                .as_ref()
                .map_or(0, |range| range.end.saturating_sub(range.start));
            (name.as_str(), range.clone(), size)
        });
        self.record(Operation::Get, items);
        self.inner.get(reads).await
    }

    async fn put(&self, objects: &[(ObjectName, Bytes)]) -> Vec<Result<(), StoreError>> {
        let items = objects
            .iter()
            .map(|(name, bytes)| (name.as_str(), None, bytes.len() as u64));
        self.record(Operation::Put, items);
        self.inner.put(objects).await
    }

    async fn delete(&self, names: &[ObjectName]) -> Vec<Result<(), StoreError>> {
        self.record(
            Operation::Delete,
            names.iter().map(|name| (name.as_str(), None, 0)),
        );
        self.inner.delete(names).await
    }

    async fn put_if_absent(&self, name: ObjectName, bytes: Bytes) -> Result<Creation, StoreError> {
        self.record(
            Operation::Create,
            [(name.as_str(), None, bytes.len() as u64)],
        );
        self.inner.put_if_absent(name, bytes).await
    }

    async fn list(
        &self,
        prefix: &str,
        after: Option<ObjectName>,
        page: Option<String>,
    ) -> Result<Page, StoreError> {
        self.record(Operation::List, [(prefix, None, 0)]);
        self.inner.list(prefix, after, page).await
    }
}
