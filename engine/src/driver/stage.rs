//! What follows an append: the reads, the upload and the deletes of one tick.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Bytes, BytesMut};
use cloak_protocol::{Draws, Due, OpenedSlot, PieceDraft, Reads};
use cloak_storage::{ObjectName, Read, StoreError};
use futures::{StreamExt, TryStreamExt, stream};

use super::lead::{LEADS, Leader, reached};
use super::{Setback, io};
use crate::admission;
use crate::clock::Moment;
use crate::open::object_name;
use crate::shared::Shared;

/// How many ticks' reads a recovery has under way at once.
const REREAD_TICKS: usize = 8;

/// Everything is worked out before the append leaves, so its reply is followed by no work at all.
pub(super) struct Stage {
    pub(super) reads: PreparedReads,
    pub(super) deletes: Vec<ObjectName>,
}

pub(super) struct PreparedReads {
    plan: Arc<Reads>,
    pub(super) requests: Vec<Read>,
}

impl From<Reads> for PreparedReads {
    fn from(plan: Reads) -> Self {
        let read = |(address, range)| Read {
            name: object_name(address),
            range: Some(range),
        };
        Self {
            requests: plan.targets().map(read).collect(),
            plan: Arc::new(plan),
        }
    }
}

/// Every slot of one tick, verified.
struct Arrival {
    plan: Arc<Reads>,
    slots: Vec<OpenedSlot>,
    /// When the last reply came.
    at: Moment,
}

pub(super) fn names(due: Due) -> Vec<ObjectName> {
    due.locate().into_iter().map(object_name).collect()
}

impl Leader<'_> {
    pub(super) async fn run_stage(&self, stage: Stage) -> Result<(), Setback> {
        let (shared, term) = (self.driver.shared.clone(), self.term);
        let Arrival { plan, slots, at } = self.read(stage.reads).await?;
        let tick = plan.tick();
        // A set closes only once every earlier tick's slots are in it.
        let start = at.max(reached(&self.arrived, tick - 1).await);
        // Sealing takes longer than planning, and this guard delays no client.
        let leaves = start + shared.tuning.guard * 3 / 2;
        let work = move || {
            let (piece, replies) = shared.machine(term, |machine| {
                machine.arrived(&plan, slots);
                (machine.piece(tick), machine.replies())
            })?;
            let objects = seal(&shared, piece);
            // Last, or the clients that wake would compete with the sealing.
            admission::answer(replies);
            Some(objects)
        };
        let clock = &self.driver.shared.clock;
        let (objects, overran) = clock.phase(start, leaves, work).await;
        self.overran.fetch_or(overran, Relaxed);
        self.arrived.send_replace((tick, leaves));

        futures::try_join!(
            self.upload(objects.expect(LEADS)),
            self.delete(stage.deletes)
        )?;
        reached(&self.finished, tick - 1).await;
        self.finished.send_replace((tick, clock.now()));
        Ok(())
    }

    /// Reads and verifies every slot, retrying those that fail for as long as it takes.
    async fn read(&self, reads: PreparedReads) -> Result<Arrival, Setback> {
        let (shared, PreparedReads { plan, mut requests }) = (&self.driver.shared, reads);
        let mut missing: Vec<usize> = (0..requests.len()).collect();
        let (mut slots, mut at) = (Vec::with_capacity(missing.len()), shared.clock.now());
        let mut failures = 0;
        while !missing.is_empty() {
            let (replies, plan) = (self.driver.get(&requests).await, plan.clone());
            at = shared.clock.now();
            let openers = shared.clone();
            let verify = move || {
                let (mut retry, mut setback) = ((Vec::new(), Vec::new()), None);
                let opened = open(&openers, &plan, missing.iter().copied().zip(replies));
                for ((index, request), opened) in missing.into_iter().zip(requests).zip(opened) {
                    match opened {
                        Ok(slot) => slots.push(slot),
                        Err(failure) => {
                            retry.extend([(index, request)]);
                            setback.get_or_insert(failure);
                        }
                    }
                }
                (slots, retry, setback)
            };
            let setback;
            (slots, (missing, requests), setback) = shared.clock.offload(verify).await;
            if let Some(setback) = setback {
                self.endure(setback, &mut failures).await?;
            }
        }
        shared.counters.lock().slots_read += slots.len() as u64;
        Ok(Arrival { plan, slots, at })
    }

    /// Reads again what was drawn for the sets that are not committed, and uploads the pieces that
    /// no record has named.
    pub(super) async fn catch_up(
        &self,
        draws: Vec<Draws>,
        pieces: Vec<u64>,
    ) -> Result<(), Setback> {
        let (driver, term) = (self.driver, self.term);
        let (shared, guard) = (driver.shared.clone(), driver.shared.tuning.guard);
        let reads = stream::iter(draws).map(|draws| self.read(draws.locate().into()));
        let arrivals: Vec<_> = reads.buffered(REREAD_TICKS).try_collect().await?;
        let length = guard + guard * arrivals.len() as u32 / 16;
        let restore = move || {
            shared.machine(term, |machine| {
                arrivals
                    .into_iter()
                    .for_each(|arrival| machine.arrived(&arrival.plan, arrival.slots));
            })
        };
        driver.padded(length, restore).await.expect(LEADS);
        for tick in pieces {
            let shared = driver.shared.clone();
            let work = move || {
                shared
                    .machine(term, |machine| machine.piece(tick))
                    .map(|piece| seal(&shared, piece))
            };
            self.upload(driver.padded(guard * 2, work).await.expect(LEADS))
                .await?;
        }
        Ok(())
    }

    async fn upload(&self, mut objects: Vec<(ObjectName, Bytes)>) -> Result<(), Setback> {
        let mut failures = 0;
        while !objects.is_empty()
            && let Err(setback) = self.driver.put(&mut objects).await
        {
            self.endure(setback, &mut failures).await?;
        }
        Ok(())
    }

    async fn delete(&self, mut names: Vec<ObjectName>) -> Result<(), Setback> {
        let mut failures = 0;
        while !names.is_empty()
            && let Err(setback) = self.driver.delete(&mut names).await
        {
            self.endure(setback, &mut failures).await?;
        }
        Ok(())
    }
}

/// Verifies each reply, which comes with the index of its read.
fn open(
    shared: &Shared,
    plan: &Arc<Reads>,
    mut replies: impl ExactSizeIterator<Item = (usize, Result<BytesMut, StoreError>)>,
) -> Vec<Result<OpenedSlot, Setback>> {
    let part_len = replies.len().div_ceil(shared.tuning.sealers);
    let job = |_| {
        let (plan, part): (_, Vec<_>) = (plan.clone(), replies.by_ref().take(part_len).collect());
        let open = move |(index, reply): (usize, Result<_, _>)| {
            let sealed = reply.map_err(|error| io::blame(plan.address(index), error))?;
            Ok(plan.open(index, sealed)?)
        };
        move || part.into_iter().map(open).collect::<Vec<_>>()
    };
    let parts = shared.clock.spread((0..shared.tuning.sealers).map(job));
    parts.into_iter().flatten().collect()
}

fn seal(shared: &Shared, piece: Option<PieceDraft>) -> Vec<(ObjectName, Bytes)> {
    let seal = |piece: PieceDraft| {
        piece.seal_in_parts(shared.tuning.sealers, |parts| shared.clock.spread(parts))
    };
    let objects = piece.into_iter().flat_map(seal);
    objects
        .map(|(address, bytes)| (object_name(address), bytes))
        .collect()
}
