//! Requests to a store. Unlike a gateway, a command gives up on a server that stays unavailable.

use bytes::{Bytes, BytesMut};
use cloak_protocol::{Address, Damage, Shape};
use cloak_storage::{ErrorKind, ObjectName, Read, Store, StoreError};

use super::error::{OfflineError, Result};
use crate::driver::Setback;
use crate::driver::io::{backoff, blame};
use crate::open::{self, object_name};

const ATTEMPTS: u32 = 10;
/// The most that one call reads, unless a single piece or record is larger.
const CHUNK_BYTES: usize = 32 << 20;
const CHUNK_OBJECTS: usize = 1024;

/// An object, or the damage for which the server's reply stands.
pub(super) type Reply = Result<BytesMut, Damage>;

/// How many records one call reads.
pub(super) fn records_per_call(shape: &Shape) -> usize {
    (CHUNK_BYTES / shape.record_bytes()).clamp(1, CHUNK_OBJECTS)
}

/// How many data objects one call reads. Packed ones differ in size, so they go by whole pieces.
pub(super) fn objects_per_call(shape: &Shape) -> usize {
    let (objects, slots) = match shape.spec().slots_per_object {
        1 => (1, 1),
        _ => (shape.objects_per_piece() as usize, shape.batch() as usize),
    };
    let units = (CHUNK_BYTES / (slots * shape.slot_bytes())).min(CHUNK_OBJECTS / objects);
    units.max(1) * objects
}

/// Reads whole objects. A failure to reach one is an error, and never taken for damage.
pub(super) async fn get(
    store: &dyn Store,
    addresses: impl IntoIterator<Item = Address>,
) -> Result<Vec<Reply>> {
    let mut waiting: Vec<_> = addresses.into_iter().enumerate().collect();
    let mut replies: Vec<_> = waiting.iter().map(|_| None).collect();
    let mut failures = 0;
    while !waiting.is_empty() {
        let read = |&(_, address): &(usize, Address)| Read {
            name: object_name(address),
            range: None,
        };
        let answers = store
            .get(&waiting.iter().map(read).collect::<Vec<_>>())
            .await;
        let mut failure = None;
        for ((index, address), answer) in std::mem::take(&mut waiting).into_iter().zip(answers) {
            match answer {
                Ok(bytes) => replies[index] = Some(Ok(bytes)),
                Err(error) => match blame(address, error.clone()) {
                    Setback::Damage(damage) => replies[index] = Some(Err(damage)),
                    _ => {
                        waiting.push((index, address));
                        failure = Some(error);
                    }
                },
            }
        }
        if let Some(error) = failure {
            endure(error, &mut failures).await?;
        }
    }
    let answered = |reply: Option<Reply>| reply.expect("a store answers every read");
    Ok(replies.into_iter().map(answered).collect())
}

pub(super) async fn put(store: &dyn Store, objects: Vec<(Address, Bytes)>) -> Result<()> {
    let named = |(address, bytes)| (object_name(address), bytes);
    let mut waiting: Vec<(ObjectName, Bytes)> = objects.into_iter().map(named).collect();
    let mut failures = 0;
    while !waiting.is_empty() {
        let results = store.put(&waiting).await;
        assert_eq!(results.len(), waiting.len(), "a store answers every item");
        let mut failed = results.iter().map(Result::is_err);
        waiting.retain(|_| failed.next() == Some(true));
        if let Some(error) = results.into_iter().find_map(Result::err) {
            endure(error, &mut failures).await?;
        }
    }
    Ok(())
}

pub(super) async fn append(store: &dyn Store, tick: u64, bytes: Bytes) -> Result<()> {
    let mut failures = 0;
    loop {
        match open::claim(store, Address::Record(tick), bytes.clone()).await {
            Ok(true) => return Ok(()),
            Ok(false) => return Err(OfflineError::InUse),
            Err(error) => endure(error, &mut failures).await?,
        }
    }
}

/// The addresses under `prefix` that sort after `after`, in order.
pub(super) async fn list(
    store: &dyn Store,
    prefix: &str,
    after: Option<Address>,
) -> Result<Vec<Address>> {
    let mut failures = 0;
    loop {
        match cloak_storage::list_all(store, prefix, after.map(object_name)).await {
            Ok(names) => {
                let parse = |name: &ObjectName| Address::parse(name.as_str());
                return Ok(names.iter().filter_map(parse).collect());
            }
            Err(error) => endure(error, &mut failures).await?,
        }
    }
}

/// The ticks of the records after `after`, in order.
pub(super) async fn ticks(store: &dyn Store, after: Option<u64>) -> Result<Vec<u64>> {
    let records = list(store, Address::LOG, after.map(Address::Record)).await?;
    let tick = |address| match address {
        Address::Record(tick) => Some(tick),
        _ => None,
    };
    Ok(records.into_iter().filter_map(tick).collect())
}

/// Fails if the log goes on after `tick`.
pub(super) async fn confirm_end(store: &dyn Store, tick: u64) -> Result<()> {
    match ticks(store, Some(tick)).await?[..] {
        [] => Ok(()),
        _ => Err(OfflineError::InUse),
    }
}

async fn endure(error: StoreError, failures: &mut u32) -> Result<()> {
    if error.kind() != ErrorKind::Unavailable || *failures + 1 == ATTEMPTS {
        return Err(error.into());
    }
    tokio::time::sleep(backoff(failures)).await;
    Ok(())
}
