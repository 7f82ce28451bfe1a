//! The contract between the engine and a storage server.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};

use crate::{ObjectName, StoreError};

/// A flat space of named objects with strongly consistent reads and listings.
///
/// The vectored calls send their items concurrently, start them in the order given, and return
/// one result per item in that order. Every call ends within a bounded time. A store treats all
/// items alike: nothing that it sends may depend on an object's contents.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Reads objects or ranges. A range comes back whole or as an error, never short.
    ///
    /// The results may share one allocation, so copy those that are kept for long.
    async fn get(&self, reads: &[Read]) -> Vec<Result<BytesMut, StoreError>>;

    /// Creates or replaces objects, each one atomically.
    async fn put(&self, objects: &[(ObjectName, Bytes)]) -> Vec<Result<(), StoreError>>;

    /// Deletes objects. A missing object counts as deleted.
    async fn delete(&self, names: &[ObjectName]) -> Vec<Result<(), StoreError>>;

    /// Creates an object unless the name is taken; of racing callers, exactly one creates it.
    ///
    /// [`Creation::Exists`] may be the echo of an earlier attempt of this very call, so a caller
    /// reads the object back before it decides who won.
    async fn put_if_absent(&self, name: ObjectName, bytes: Bytes) -> Result<Creation, StoreError>;

    /// Lists one page of the names that start with `prefix` and sort after `after`.
    ///
    /// `prefix` is empty or ends in `/`. Pass the previous page's `next` as `page` to go on.
    /// Names come in no promised order, and a page may be empty without being the last.
    /// Objects whose names are no valid [`ObjectName`] are not Cloak's and are left out.
    async fn list(
        &self,
        prefix: &str,
        after: Option<ObjectName>,
        page: Option<String>,
    ) -> Result<Page, StoreError>;
}

#[async_trait]
impl<S: Store + ?Sized> Store for Arc<S> {
    async fn get(&self, reads: &[Read]) -> Vec<Result<BytesMut, StoreError>> {
        S::get(self, reads).await
    }

    async fn put(&self, objects: &[(ObjectName, Bytes)]) -> Vec<Result<(), StoreError>> {
        S::put(self, objects).await
    }

    async fn delete(&self, names: &[ObjectName]) -> Vec<Result<(), StoreError>> {
        S::delete(self, names).await
    }

    async fn put_if_absent(&self, name: ObjectName, bytes: Bytes) -> Result<Creation, StoreError> {
        S::put_if_absent(self, name, bytes).await
    }

    async fn list(
        &self,
        prefix: &str,
        after: Option<ObjectName>,
        page: Option<String>,
    ) -> Result<Page, StoreError> {
        S::list(self, prefix, after, page).await
    }
}

/// One item of [`Store::get`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Read {
    /// The object to read.
    pub name: ObjectName,
    /// A non-empty range of its bytes, or `None` for all of them.
    pub range: Option<Range<u64>>,
}

/// The outcome of [`Store::put_if_absent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Creation {
    /// The object was created by this call.
    Created,
    /// The name was taken, and its object is unchanged.
    Exists,
}

/// One page of [`Store::list`].
#[derive(Clone, Debug, Default)]
pub struct Page {
    /// The names on this page.
    pub names: Vec<ObjectName>,
    /// The token for the next page, or `None` on the last.
    pub next: Option<String>,
}
