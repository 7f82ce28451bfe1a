//! The store inside the process.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use cloak_storage::{Creation, ObjectName, Page, Read, Store, StoreError};
use parking_lot::RwLock;

use crate::objects::{self, ListQuery, Objects, Room, Usage};

/// A store in this process's memory. Clones share their objects.
///
/// It is deterministic: every call is complete on its first poll, with no timer, task or thread.
#[derive(Clone)]
pub struct MemStore {
    pub(crate) objects: Arc<RwLock<Objects>>,
}

impl MemStore {
    /// An empty store with no limit on its size.
    pub fn new() -> Self {
        Self::within(Room::new(u64::MAX))
    }

    /// What the store holds now.
    pub fn usage(&self) -> Usage {
        self.objects.read().usage()
    }

    pub(crate) fn within(room: Arc<Room>) -> Self {
        Self {
            objects: Arc::new(RwLock::new(Objects::new(room))),
        }
    }
}

impl Default for MemStore {
    fn default() -> Self {
        Self::new()
    }
}

#[async_trait]
impl Store for MemStore {
    async fn get(&self, reads: &[Read]) -> Vec<Result<BytesMut, StoreError>> {
        let objects = self.objects.read();
        let find = |read: &Read| {
            objects
                .get(&read.name, read.range.as_ref())
                .map(|(object, part)| &object[part])
        };
        let found: Vec<_> = reads.iter().map(find).collect();
        let mut buffer =
            BytesMut::with_capacity(found.iter().flatten().map(|part| part.len()).sum());
        let mut copy = |part| {
            buffer.extend_from_slice(part);
            buffer.split()
        };
        found.into_iter().map(|part| Ok(copy(part?))).collect()
    }

    async fn put(&self, objects: &[(ObjectName, Bytes)]) -> Vec<Result<(), StoreError>> {
        // The objects of one call are often slices of one buffer, which the last of them to be
        // deleted would keep alive whole.
        let mut stored = self.objects.write();
        let put = |(name, bytes): &(ObjectName, Bytes)| {
            let own = match objects.len() {
                1 => bytes.clone(),
                _ => stored.copy(name, bytes),
            };
            Ok(stored.put(*name, own)?)
        };
        objects.iter().map(put).collect()
    }

    async fn delete(&self, names: &[ObjectName]) -> Vec<Result<(), StoreError>> {
        let mut stored = self.objects.write();
        names.iter().for_each(|name| stored.delete(name));
        vec![Ok(()); names.len()]
    }

    async fn put_if_absent(&self, name: ObjectName, bytes: Bytes) -> Result<Creation, StoreError> {
        objects::creation(self.objects.write().create(name, bytes))
    }

    async fn list(
        &self,
        prefix: &str,
        after: Option<ObjectName>,
        page: Option<String>,
    ) -> Result<Page, StoreError> {
        let query = ListQuery::new(prefix, after, page.as_deref())?;
        Ok(objects::page(self.objects.write().list(&query)))
    }
}

#[cfg(test)]
mod tests {
    use cloak_storage::conformance;
    use futures::FutureExt;

    use super::*;

    #[test]
    fn conforms_without_a_runtime_or_a_wait() {
        let store = MemStore::new();
        conformance::check(&store)
            .now_or_never()
            .expect("no call waits")
            .unwrap();
        assert_eq!(store.usage(), Usage::default());
    }

    #[tokio::test]
    async fn usage_follows_overwrites() {
        let (store, name) = (MemStore::new(), ObjectName::new("a").unwrap());
        store
            .put(&[(name, Bytes::from("12345")), (name, Bytes::from("123"))])
            .await;
        assert_eq!(
            store.clone().usage(),
            Usage {
                objects: 1,
                bytes: 3
            }
        );
    }

    #[tokio::test]
    async fn a_listing_sees_what_was_stored_while_an_older_one_was_under_way() {
        let name = |number: u32| ObjectName::new(&format!("a/{number:04}")).unwrap();
        let (store, objects) = (MemStore::new(), (0..1500).map(|n| (name(n), Bytes::new())));
        store.put(&objects.collect::<Vec<_>>()).await;
        let older = store.list("a/", None, None).await.unwrap();
        store.put(&[(name(2000), Bytes::new())]).await;
        store.delete(&[name(1200)]).await;
        let newer = store.list("a/", Some(name(999)), None).await.unwrap();
        assert_eq!(
            (newer.names.len(), newer.names.last()),
            (500, Some(&name(2000)))
        );
        let rest = store.list("a/", None, older.next).await.unwrap();
        assert!(rest.names.contains(&name(1499)) && !rest.names.contains(&name(1200)));
    }
}
