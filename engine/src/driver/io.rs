//! Single attempts at the store, counted, with every reply from it treated as untrusted.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use cloak_protocol::{Address, Damage, Record};
use cloak_storage::{ErrorKind, ObjectName, Read, StoreError};

use super::{Driver, Setback};
use crate::open::{self, object_name};

impl Driver {
    /// The newest record after tick `after`, or of all.
    pub(super) async fn newest_record(&self, after: Option<u64>) -> Result<Option<u64>, Setback> {
        let after = after.map(|tick| object_name(Address::Record(tick)));
        let names = cloak_storage::list_all(&*self.store, Address::LOG, after).await?;
        let tick = |name: &ObjectName| match Address::parse(name.as_str()) {
            Some(Address::Record(tick)) => Some(tick),
            _ => None,
        };
        Ok(names.iter().filter_map(tick).max())
    }

    /// Fails if the log goes on after `tick`.
    pub(super) async fn confirm_head(&self, tick: u64) -> Result<(), Setback> {
        self.newest_record(Some(tick))
            .await?
            .map_or(Ok(()), |_| Err(Setback::Overtaken))
    }

    /// Reads and verifies records: the fronts of those before `first_whole`, and all of the rest.
    pub(super) async fn read_records(
        &self,
        ticks: Vec<u64>,
        first_whole: u64,
    ) -> Result<Vec<Record>, Setback> {
        let header = self.shared.header.clone();
        let front = 0..header.shape().record_front_bytes() as u64;
        let read = |&tick: &u64| Read {
            name: object_name(Address::Record(tick)),
            range: (tick < first_whole).then(|| front.clone()),
        };
        let replies = self.get(&ticks.iter().map(read).collect::<Vec<_>>()).await;
        let open = move |(tick, reply): (u64, Result<BytesMut, StoreError>)| {
            let bytes = reply.map_err(|error| blame(Address::Record(tick), error))?;
            Ok(Record::open(&header, tick, bytes, tick >= first_whole)?)
        };
        self.shared
            .clock
            .offload(move || ticks.into_iter().zip(replies).map(open).collect())
            .await
    }

    pub(super) async fn get(&self, reads: &[Read]) -> Vec<Result<BytesMut, StoreError>> {
        let replies = self.store.get(reads).await;
        assert_eq!(replies.len(), reads.len(), "a store answers every read");
        let bytes: usize = replies.iter().flatten().map(BytesMut::len).sum();
        let mut counters = self.shared.counters.lock();
        counters.storage_gets += reads.len() as u64;
        counters.storage_bytes_read += bytes as u64;
        replies
    }

    /// Uploads `objects`, and keeps in it those that failed.
    pub(super) async fn put(&self, objects: &mut Vec<(ObjectName, Bytes)>) -> Result<(), Setback> {
        self.count_put(
            objects.len(),
            objects.iter().map(|(_, bytes)| bytes.len()).sum(),
        );
        let results = self.store.put(objects).await;
        keep_failed(objects, results)
    }

    /// Deletes `names`, and keeps in it those that failed.
    pub(super) async fn delete(&self, names: &mut Vec<ObjectName>) -> Result<(), Setback> {
        self.shared.counters.lock().storage_deletes += names.len() as u64;
        let results = self.store.delete(names).await;
        keep_failed(names, results)
    }

    /// Appends record `tick`, or finds that an earlier attempt did.
    pub(super) async fn append(&self, tick: u64, bytes: Bytes) -> Result<(), Setback> {
        self.count_put(1, bytes.len());
        let is_ours = open::claim(&*self.store, Address::Record(tick), bytes).await?;
        if is_ours {
            Ok(())
        } else {
            Err(Setback::Overtaken)
        }
    }

    fn count_put(&self, objects: usize, bytes: usize) {
        let mut counters = self.shared.counters.lock();
        counters.storage_puts += objects as u64;
        counters.storage_bytes_written += bytes as u64;
    }
}

/// An object that the log requires is the server's to keep, so its absence is damage.
pub(crate) fn blame(address: Address, error: StoreError) -> Setback {
    match error.kind() {
        ErrorKind::NotFound => Damage::Missing(address).into(),
        ErrorKind::Truncated => Damage::WrongLength(address).into(),
        ErrorKind::Unavailable | ErrorKind::Refused => error.into(),
    }
}

/// The pause before the next attempt. It follows from the server's replies alone.
pub(crate) fn backoff(failures: &mut u32) -> Duration {
    *failures += 1;
    Duration::from_millis(5 << (*failures).min(8))
}

fn keep_failed<I>(items: &mut Vec<I>, results: Vec<Result<(), StoreError>>) -> Result<(), Setback> {
    assert_eq!(results.len(), items.len(), "a store answers every item");
    let mut failed = results.iter().map(Result::is_err);
    items.retain(|_| failed.next() == Some(true));
    Ok(results.into_iter().collect::<Result<(), _>>()?)
}
