//! The storage node's client.

use std::iter::once;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use cloak_storage::{Creation, ErrorKind, ObjectName, Page, PerRuntime, Read, Store, StoreError};

use crate::connection::{Address, Connection};
use crate::objects::{self, ListQuery, Miss};
use crate::wire::{self, MAX_OBJECT_BYTES, Request};

/// A store on a [`Node`](crate::Node).
///
/// Each runtime that calls it gets at most three connections, whatever the load. A failed
/// connection fails the calls that were on it, and the next call opens a new one.
pub struct NodeStore {
    address: Arc<Address>,
    lanes: PerRuntime<Arc<Lanes>>,
}

/// A connection for each kind of call, so that an append never waits behind a piece.
struct Lanes {
    reads: Connection,
    writes: Connection,
    appends: Connection,
}

impl NodeStore {
    /// Takes `tcp://HOST:PORT` or `tcp://HOST:PORT/PREFIX`. Each prefix is a store of its own.
    /// Nothing is sent before the first call.
    pub fn new(url: &str) -> Result<Self, StoreError> {
        let refuse = |reason: &str| {
            StoreError::new(
                ErrorKind::Refused,
                format!("cannot use the store {url:?}: {reason}"),
            )
        };
        let rest = url.strip_prefix("tcp://").unwrap_or("");
        let (host_and_port, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let valid = |(host, port): (&str, &str)| !host.is_empty() && port.parse::<u16>().is_ok();
        if !host_and_port.rsplit_once(':').is_some_and(valid) {
            return Err(refuse(
                "write it as tcp://HOST:PORT or tcp://HOST:PORT/PREFIX",
            ));
        }
        let prefix = wire::decode_prefix(prefix.trim_matches('/').as_bytes())
            .map_err(|error| refuse(error.0))?;
        let address = Address {
            host_and_port: host_and_port.to_owned(),
            prefix: prefix.to_owned(),
        };
        Ok(Self {
            address: Arc::new(address),
            lanes: PerRuntime::default(),
        })
    }

    fn lanes(&self) -> Arc<Lanes> {
        let open = || Connection::new(self.address.clone());
        self.lanes.get(|| {
            Arc::new(Lanes {
                reads: open(),
                writes: open(),
                appends: open(),
            })
        })
    }

    async fn write<'a>(
        &self,
        requests: impl ExactSizeIterator<Item = Request<&'a Bytes>>,
    ) -> Vec<Result<(), StoreError>> {
        let items = requests.len();
        match self.lanes().writes.call(requests).await {
            Ok(replies) => replies
                .into_iter()
                .map(|reply| Ok(reply.map(drop)?))
                .collect(),
            Err(error) => vec![Err(error); items],
        }
    }
}

#[async_trait]
impl Store for NodeStore {
    async fn get(&self, reads: &[Read]) -> Vec<Result<BytesMut, StoreError>> {
        let whole = |(reply, read): (wire::Reply, &Read)| match (reply?, &read.range) {
            (bytes, Some(range)) if bytes.len() as u64 != range.end.wrapping_sub(range.start) => {
                Err(Miss::Truncated.into())
            }
            (bytes, _) => Ok(bytes),
        };
        match self
            .lanes()
            .reads
            .call(reads.iter().cloned().map(Request::Get))
            .await
        {
            Ok(replies) => replies.into_iter().zip(reads).map(whole).collect(),
            Err(error) => vec![Err(error); reads.len()],
        }
    }

    async fn put(&self, objects: &[(ObjectName, Bytes)]) -> Vec<Result<(), StoreError>> {
        match objects.iter().try_for_each(|(_, bytes)| check_size(bytes)) {
            Ok(()) => self.write(objects.iter().map(put_request)).await,
            Err(error) => vec![Err(error); objects.len()],
        }
    }

    async fn delete(&self, names: &[ObjectName]) -> Vec<Result<(), StoreError>> {
        self.write(names.iter().copied().map(Request::Delete)).await
    }

    async fn put_if_absent(&self, name: ObjectName, bytes: Bytes) -> Result<Creation, StoreError> {
        check_size(&bytes)?;
        let mut replies = self
            .lanes()
            .appends
            .call(once(Request::Create(name, &bytes)))
            .await?;
        objects::creation(replies.remove(0).map(drop))
    }

    async fn list(
        &self,
        prefix: &str,
        after: Option<ObjectName>,
        page: Option<String>,
    ) -> Result<Page, StoreError> {
        let query = ListQuery::new(prefix, after, page.as_deref())?;
        let listing = self
            .lanes()
            .reads
            .call(once(Request::List(query)))
            .await?
            .remove(0)?;
        let names =
            wire::decode_names(&listing).map_err(|error| self.address.explain(&error.into()))?;
        Ok(objects::page(names))
    }
}

fn put_request((name, bytes): &(ObjectName, Bytes)) -> Request<&Bytes> {
    Request::Put(*name, bytes)
}

fn check_size(object: &Bytes) -> Result<(), StoreError> {
    if object.len() <= MAX_OBJECT_BYTES {
        return Ok(());
    }
    let limit = MAX_OBJECT_BYTES >> 20;
    let message = format!(
        "a storage node takes objects of up to {limit} MiB; choose fewer slots per object or a smaller write area"
    );
    Err(StoreError::new(ErrorKind::Refused, message))
}
