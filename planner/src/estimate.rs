//! What a shape takes and gives, once its virtual sets are gone.
//!
//! Requests, bytes and space follow exactly from the shape. Memory and times rest on the constants
//! here and in [`StoreKind::profile`]; `docs/sizing.md` compares them with measured runs.

use std::time::Duration;

use cloak_protocol::Shape;
use serde::Serialize;

use crate::{Needs, StoreKind, budgets, store::core_seconds};

/// The program, its threads and what the allocator keeps for them, as measured with huge pages.
const BASE_MEMORY: u64 = 88 << 20;
/// The position map's bytes for one slot.
const SLOT_MEMORY: u64 = 64;
/// What the catalog spends on an entry beyond its bytes.
const ENTRY_MEMORY: u64 = 64;
/// The keys that one DeleteObjects request takes.
const KEYS_PER_DELETE: u32 = 1000;
/// The records that a recovery fetches at once, and the ticks whose draws it reads again at once.
const RECOVERY_RECORDS: f64 = 96.0;
const RECOVERY_TICKS: f64 = 8.0;
/// The gateway's link to the store.
const LINK_BYTES_PER_S: f64 = 600e6;

/// The running costs and the speed of a shape. None of the costs depends on load.
#[derive(Clone, Debug, Serialize)]
pub struct Estimate {
    /// Slots read, each of which is one GET on S3.
    pub gets_per_s: f64,
    /// Objects written, records included.
    pub puts_per_s: f64,
    /// Objects deleted, many to a request.
    pub deletes_per_s: f64,
    /// S3 requests of all kinds.
    pub requests_per_s: f64,
    /// From the store to the gateway.
    pub bytes_read_per_s: f64,
    /// From the gateway to the store.
    pub bytes_written_per_s: f64,
    /// The slots and the log on the server.
    pub bucket_bytes: u64,
    /// The gateway with a full store and a full cache.
    pub memory_bytes: u64,
    /// The gateway's cores that the cover traffic keeps busy, not counting HTTP and TLS.
    pub cores: f64,
    /// From a start to the first answer, not counting the wait for a lease.
    pub recovery_s: f64,
    /// The median read of a typical object that is not cached, under light load.
    pub read_latency_ms: f64,
    /// The median durable write of a typical object, under light load.
    pub write_latency_ms: f64,
    /// The blocks a second that reads without locality can get.
    pub cold_blocks_per_s: f64,
    /// The same in bytes: the speed of a large object that has not been touched lately.
    pub cold_read_bytes_per_s: f64,
}

impl Estimate {
    /// For a store of one-block objects that ticks every `interval`.
    pub fn new(shape: &Shape, interval: Duration, store: StoreKind) -> Self {
        Self::for_needs(shape, interval, store, &Needs::default())
    }

    pub(crate) fn for_needs(
        shape: &Shape,
        interval: Duration,
        store: StoreKind,
        needs: &Needs,
    ) -> Self {
        let spec = shape.spec();
        let tick_s = interval.as_secs_f64();
        let batch = f64::from(shape.batch());
        let objects = shape.objects_per_piece() + 1;
        let piece_bytes = batch * shape.slot_bytes() as f64;
        let record_bytes = shape.record_bytes() as f64;
        let requests = shape.batch() + objects + objects.div_ceil(KEYS_PER_DELETE);
        let cold_blocks = budgets::cold_reads_per_tick(&spec.budgets);

        let profile = store.profile();
        let append_s = shape.default_guard(interval).as_secs_f64() + profile.put_time(record_bytes);
        let work_s = core_seconds(batch, piece_bytes);
        let fetch_s =
            profile.get_s + piece_bytes / LINK_BYTES_PER_S.max(profile.stream_bytes_per_s);
        let blocks = needs.object_blocks(spec.block_size) as f64;
        let latency_ms = |ticks: f64, storage_s: f64| 1e3 * ((ticks - 0.5) * tick_s + storage_s);
        Self {
            gets_per_s: batch / tick_s,
            puts_per_s: f64::from(objects) / tick_s,
            deletes_per_s: f64::from(objects) / tick_s,
            requests_per_s: f64::from(requests) / tick_s,
            bytes_read_per_s: piece_bytes / tick_s,
            bytes_written_per_s: (piece_bytes + record_bytes) / tick_s,
            bucket_bytes: bucket_bytes(shape),
            memory_bytes: memory_bytes(shape, needs),
            cores: core_seconds(batch, piece_bytes + record_bytes) / tick_s,
            recovery_s: recovery_s(shape, store),
            read_latency_ms: latency_ms(
                read_ticks(blocks, cold_blocks),
                append_s + fetch_s + work_s,
            ),
            write_latency_ms: latency_ms(write_ticks(shape, blocks), append_s),
            cold_blocks_per_s: cold_blocks / tick_s,
            cold_read_bytes_per_s: cold_blocks * f64::from(spec.block_size) / tick_s,
        }
    }
}

/// The ticks until the last block of an object is drawn. Blocks that share a set queue there.
fn read_ticks(blocks: f64, cold_blocks: f64) -> f64 {
    let pairs = blocks * (blocks - 1.0) / 2.0;
    let collides = pairs > cold_blocks;
    (blocks / cold_blocks).ceil() + f64::from(u8::from(collides))
}

/// The ticks until an object is durable: through write areas, or with its sets if that is sooner.
fn write_ticks(shape: &Shape, blocks: f64) -> f64 {
    let spec = shape.spec();
    let placed = (blocks / f64::from(shape.batch())).ceil();
    let committed = placed + (1.5 * f64::from(spec.span - 1)).floor() + f64::from(spec.depth);
    committed.min((blocks / f64::from(spec.write_area)).ceil())
}

/// The ticks after its read within which a slot's next set is committed.
fn commit_lag(shape: &Shape) -> u64 {
    u64::from(2 * shape.spec().span + shape.spec().depth - 2)
}

fn bucket_bytes(shape: &Shape) -> u64 {
    let spec = shape.spec();
    let (batch, depth) = (u64::from(shape.batch()), u64::from(spec.depth));
    let slots = if spec.slots_per_object == 1 {
        shape.slots() + batch * (u64::from(spec.span) + depth - 1)
    } else {
        // A packed object stays until the last slot of its set has moved on.
        batch * (shape.cycle_ticks() + 2 * depth - 4)
    };
    slots * shape.slot_bytes() as u64 + shape.retained_records() * shape.record_bytes() as u64
}

pub(crate) fn memory_bytes(shape: &Shape, needs: &Needs) -> u64 {
    let spec = shape.spec();
    let piece_bytes = u64::from(shape.batch()) * shape.slot_bytes() as u64;
    let resident = commit_lag(shape) * piece_bytes;
    let in_flight = u64::from(spec.depth) * (piece_bytes + shape.record_bytes() as u64);
    let objects = (spec.capacity / needs.object_blocks(spec.block_size))
        .min(spec.catalog_capacity / needs.entry_bytes());
    let catalog = objects * (needs.entry_bytes() + ENTRY_MEMORY);
    let cache = needs
        .cache_bytes()
        .min(spec.capacity * u64::from(spec.block_size));
    BASE_MEMORY + cache + resident + in_flight + shape.slots() * SLOT_MEMORY + catalog
}

fn recovery_s(shape: &Shape, store: StoreKind) -> f64 {
    let (spec, profile) = (shape.spec(), store.profile());
    let (records, redrawn) = (shape.retained_records() as f64, commit_lag(shape) as f64);
    let write_area = f64::from(spec.write_area) * f64::from(spec.block_size);
    let piece_bytes = f64::from(shape.batch()) * shape.slot_bytes() as f64;
    // Only the write areas of uncommitted sets are read.
    let bytes = records * shape.record_front_bytes() as f64 + redrawn * (piece_bytes + write_area);
    let round_trips = records / RECOVERY_RECORDS + records / 1000.0 + redrawn / RECOVERY_TICKS;
    let fetch_s =
        round_trips * profile.get_s + bytes / LINK_BYTES_PER_S.max(profile.stream_bytes_per_s);
    // The gateway pads its own work to these times, so that a start does not show how full it is.
    let rebuild = shape.rebuild_time(shape.retained_records());
    fetch_s + records * shape.replay_time().as_secs_f64() + rebuild.as_secs_f64()
}
