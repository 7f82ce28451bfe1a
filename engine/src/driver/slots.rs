//! Reading and verifying slots: those of a tick, and those that a recovery reads again.

use std::mem::take;
use std::sync::Arc;

use bytes::BytesMut;
use cloak_protocol::internal::Moment;
use cloak_protocol::{OpenedSlot, Reads};
use cloak_storage::StoreError;
use futures::{StreamExt, TryStreamExt, stream};

use super::standing::Standing;
use crate::link::{Setback, blame};
use crate::shared::Shared;
use crate::term::{self, Arrival, PreparedReads};

/// How many ticks' reads a recovery has under way at once.
const REREAD_TICKS: usize = 8;
/// It hands them on in parts of this size, since the sets may be too large for memory.
const RESTORED_BYTES: usize = 16 << 20;

/// Reads and verifies every slot, retrying those that fail for as long as it takes. Also tells when
/// the last reply came.
pub(super) async fn read(
    standing: &Standing<'_>,
    reads: PreparedReads,
) -> Result<(Arrival, Moment), Setback> {
    let (shared, link) = (&standing.station.shared, standing.link());
    let PreparedReads { plan, mut requests } = reads;
    let mut missing: Vec<usize> = (0..requests.len()).collect();
    let (mut slots, mut at) = (Vec::with_capacity(missing.len()), shared.clock.now());
    let mut failures = 0;
    while !missing.is_empty() {
        let (replies, plan) = (link.try_get(&requests, failures).await, plan.clone());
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
            link.retry(setback, &mut failures).await?;
        }
    }
    shared.counters.lock().slots_read += slots.len() as u64;
    Ok((Arrival { plan, slots }, at))
}

/// Reads again what was drawn for the sets that are not committed, and uploads the pieces that no
/// record has named.
pub(super) async fn catch_up(
    standing: &Standing<'_>,
    draws: Vec<PreparedReads>,
    pieces: Vec<u64>,
) -> Result<(), Setback> {
    let (station, guard) = (standing.station, standing.station.shared.tuning.guard);
    let (start, total) = (station.now(), draws.len() as u64);
    let reads = stream::iter(draws).map(|reads| read(standing, reads));
    let (mut reads, mut arrivals) = (reads.buffered(REREAD_TICKS), Vec::new());
    let (slot_bytes, mut bytes, mut done) = (station.shared.header.shape().slot_bytes(), 0, 0);
    while let Some((arrival, _)) = reads.try_next().await? {
        (bytes, done) = (bytes + arrival.slots.len() * slot_bytes, done + 1);
        arrivals.push(arrival);
        let what = "the reads of the last ticks";
        station.board.work(what, done, total, start, station.now());
        if bytes >= RESTORED_BYTES || done == total {
            let (length, arrivals) = (
                guard + guard * arrivals.len() as u32 / 16,
                take(&mut arrivals),
            );
            let restore = station.padded(length, |seat| seat.term().restore(arrivals));
            restore.await?;
            bytes = 0;
            station.worker.run(|seat| seat.term().settle(false)).await;
        }
    }
    station.worker.run(|seat| seat.term().settle(true)).await;
    station.board.wait("the uploads of the last ticks", None);
    for tick in pieces {
        let shared = station.shared.clone();
        let objects = station.padded(guard * 2, move |seat| {
            let objects = term::seal(&shared, seat.term().piece(tick)?);
            seat.term().post_arrivals();
            Ok::<_, Setback>(objects)
        });
        standing.link().put(objects.await?).await?;
    }
    Ok(())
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
            let sealed = reply.map_err(|error| blame(plan.address(index), error))?;
            Ok(plan.open(index, sealed)?)
        };
        move || part.into_iter().map(open).collect::<Vec<_>>()
    };
    let parts = shared.clock.spread((0..shared.tuning.sealers).map(job));
    parts.into_iter().flatten().collect()
}
