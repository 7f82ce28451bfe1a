//! Fills in whatever the options leave open.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use cloak_engine::{Ack, Settings, Shape};
use cloak_gateway::wire;
use cloak_planner::{Preset, StoreKind, Trace, Wishes};
use cloak_storage_s3::S3Store;

use crate::client::Traffic;
use crate::options::{Options, Place};
use crate::workload::Workload;

/// A bucket's name and a key, which is a number.
const KEY_BYTES: u64 = 16;
/// What the clients may hold in flight, by their largest value.
const MAX_BYTES_IN_FLIGHT: usize = 4 << 30;
/// Leaves room under a gateway's usual limit of 4,096 connections.
pub(crate) const USUAL_CLIENTS: usize = 4000;
/// What whole pieces may take of a store, which is most often this machine's memory.
const MOST_IN_PIECES: u64 = 6 << 30;

/// The times of a measurement that the clock ends.
#[derive(Clone, Copy)]
pub(crate) struct Window {
    /// Under load but not counted, so that queues and the cache fill.
    pub settle: Duration,
    pub duration: Duration,
}

/// Everything that one store is created and loaded with.
#[derive(Clone)]
pub(crate) struct Plan {
    pub workload: Workload,
    pub traffic: Traffic,
    pub window: Window,
    pub shape: Shape,
    pub settings: Settings,
}

impl Plan {
    pub(crate) fn new(options: &Options) -> Result<Self> {
        let workload = workload(options)?;
        let shape = shape(options, &workload)?;
        let traffic = traffic(options, &workload, shape.batch())?;
        let cache = options
            .cache
            .unwrap_or(1000 * u64::from(workload.value_size));
        let settings = Settings {
            ack: options.ack.unwrap_or_default(),
            lease: options.lease,
            guard: options.guard,
            cache_bytes: Some(cache),
            max_requests: options.max_requests,
            ..Settings::default()
        };
        Ok(Self {
            window: window(options),
            workload,
            traffic,
            shape,
            settings,
        })
    }

    /// The lines at the head of a report.
    pub(crate) fn describe(&self) -> Vec<String> {
        let ack = match self.settings.ack {
            Ack::Durable => "durable",
            Ack::Memory => "memory",
        };
        let cache = self.settings.cache_bytes.unwrap_or_default();
        vec![
            format!("workload  {}", self.workload.describe()),
            format!("load      {}", self.traffic.describe()),
            format!("shape     {}", cloak_planner::shape_flags(&self.shape)),
            format!("gateway   --ack {ack} --cache {cache}, without a disk"),
        ]
    }
}

pub(crate) fn window(options: &Options) -> Window {
    Window {
        settle: options.settle.unwrap_or(Duration::from_secs(1)),
        duration: options.duration.unwrap_or(Duration::from_secs(3)),
    }
}

pub(crate) fn workload(options: &Options) -> Result<Workload> {
    let trace = options.trace.as_deref().map(Trace::open).transpose()?;
    trace.iter().try_for_each(Workload::check_trace)?;
    let usual_keys = match options.place {
        Place::S3(_) | Place::Target(_) => 2000,
        _ => 100_000,
    };
    let keys = trace.as_ref().map(Trace::key_count).or(options.keys);
    Ok(Workload {
        keys: keys.unwrap_or(usual_keys),
        value_size: options.value_size.unwrap_or(1024) as u32,
        pattern: options.pattern.unwrap_or_default(),
        skew: options.skew.unwrap_or(1.0),
        write_share: options.write_share.unwrap_or(0.5),
        seed: options.seed,
        trace: trace.map(Arc::new),
    })
}

/// How many operations a closed loop keeps in flight, unless told.
fn usual_in_flight(options: &Options, batch: usize) -> usize {
    let per_request = options.per_request.unwrap_or(1);
    match options.place {
        // A request ends with its slowest operation, so more are in flight than are waiting.
        _ if per_request > 1 && options.ack == Some(Ack::Memory) => 4 * batch,
        _ if per_request > 1 => 8 * batch,
        // This keeps every set's queue busy.
        Place::S3(_) | Place::Target(_) => 4 * batch,
        // Here the cores are the limit, and each connection makes every request dearer.
        _ if options.ack == Some(Ack::Memory) && options.trace.is_none() => batch / 2,
        _ => batch,
    }
}

pub(crate) fn traffic(options: &Options, workload: &Workload, batch: u32) -> Result<Traffic> {
    let largest = workload.largest_value();
    let pipeline = options.pipeline.unwrap_or(1);
    let per_request = options.per_request.unwrap_or(1);
    let wanted = usual_in_flight(options, batch as usize);
    // In an open loop, four seconds' worth of arrivals.
    let wanted = options.rate.map_or(wanted, |rate| (4.0 * rate) as usize);
    let affordable = (256 << 20) / (largest * pipeline * per_request);
    let usual = (wanted / per_request)
        .max(16)
        .min(affordable)
        .clamp(1, USUAL_CLIENTS);
    let traffic = Traffic {
        pipeline,
        per_request: (per_request > 1).then_some(per_request),
        rate: options.rate,
        ..Traffic::closed(options.clients.unwrap_or(usual))
    };
    ensure!(
        per_request * (largest + 64) <= wire::MAX_REQUEST_BYTES,
        "{per_request} values of {largest} bytes do not fit in a request; lower --per-request"
    );
    ensure!(
        traffic.in_flight() * (largest + 64) <= MAX_BYTES_IN_FLIGHT,
        "the clients would hold over 4 GiB in flight; lower --clients, --pipeline or --per-request"
    );
    Ok(traffic)
}

/// Many keys to a request, and enough requests to fill the batches that a durable write waits for.
pub(crate) fn bulk_traffic(workload: &Workload, batch: u32) -> Traffic {
    let largest = workload.largest_value();
    let per_request = ((256 << 10) / largest).clamp(1, 250);
    let clients = (6 * batch as usize).div_ceil(per_request);
    Traffic {
        per_request: Some(per_request),
        ..Traffic::closed(clients.clamp(8, 128).min((256 << 20) / largest))
    }
}

/// The paper's batch of 4,000 for a million blocks, scaled as the least batch is.
pub(crate) fn paper_batch(blocks: u64) -> u32 {
    (4.0 * (blocks as f64).sqrt()).max(32.0) as u32
}

fn shape(options: &Options, workload: &Workload) -> Result<Shape> {
    let kind = match options.place {
        Place::S3(ref url) if S3Store::is_express_url(url) => StoreKind::Express,
        Place::S3(_) => StoreKind::S3,
        Place::Memory => StoreKind::Memory,
        _ => StoreKind::Node,
    };
    let mut wishes = options.shape.clone();
    let value_size = u64::from(workload.value_size);
    let block_size = *wishes
        .block_size
        .get_or_insert(value_size.clamp(16, 64 << 10));
    let blocks = workload.packed_blocks(block_size);
    // Overwrites hold two blocks for a while, and a small store's spare eighth is too little.
    let spare = 8192_u64.saturating_sub(blocks / 8).min(blocks);
    let capacity = *wishes
        .capacity
        .get_or_insert((blocks + spare).saturating_mul(block_size));
    let room = capacity.div_ceil(block_size.max(1));
    ensure!(
        room >= blocks,
        "the keys fill {blocks} blocks and the store holds {room}; raise --capacity"
    );
    let keys = u64::from(workload.keys);
    wishes.needs.object_size = Some(match blocks / keys {
        0 => blocks * block_size / keys * 8 / 9,
        each => each * block_size,
    });
    wishes.needs.key_bytes = Some(KEY_BYTES);
    if matches!(options.place, Place::S3(_)) {
        return Ok(cloak_planner::choose(&wishes, kind)?);
    }
    let is_bulk = options.per_request.unwrap_or(1) > 1;
    if is_bulk && has_no_layout(&wishes) && wishes.preset.is_none() {
        let shape = in_one_piece(wishes.clone(), room, kind)?;
        let pieces = shape.spec().budgets.len() as u64;
        if pieces * u64::from(shape.batch()) * block_size <= MOST_IN_PIECES {
            return Ok(shape);
        }
    }
    favour_speed(&mut wishes, room, block_size, is_bulk);
    Ok(cloak_planner::choose(&wishes, kind)?)
}

/// Takes the paper's preset, unless a layout is asked for.
pub(crate) fn prefer_the_paper(wishes: &mut Wishes) {
    if has_no_layout(wishes) {
        wishes.preset.get_or_insert(Preset::Paper);
    }
}

fn has_no_layout(wishes: &Wishes) -> bool {
    let layout = [
        wishes.span,
        wishes.depth,
        wishes.write_area,
        wishes.slots_per_object,
    ];
    layout == [None; 4]
}

/// The paper's schedule with a batch in one object and three ticks under way, which makes a
/// slot cheaper. The store then keeps a piece until all of it is spent.
fn in_one_piece(mut wishes: Wishes, blocks: u64, kind: StoreKind) -> Result<Shape> {
    if wishes.budgets.is_none() && wishes.memory.is_none() {
        wishes.batch.get_or_insert(2 * paper_batch(blocks));
    }
    (wishes.span, wishes.depth, wishes.write_area) = (Some(1), Some(3), Some(0));
    let draft = cloak_planner::choose(&wishes, kind)?;
    let nanos = u64::from(draft.batch()) * (4500 + u64::from(draft.spec().block_size) * 3 / 2);
    let interval = Duration::from_millis((nanos / 1_000_000).max(5));
    wishes.interval.get_or_insert(interval);
    wishes.slots_per_object = Some(draft.batch());
    Ok(cloak_planner::choose(&wishes, kind)?)
}

/// The planner's own choice keeps an idle gateway cheap. A benchmark starts from the paper's.
fn favour_speed(wishes: &mut Wishes, blocks: u64, block_size: u64, is_bulk: bool) {
    prefer_the_paper(wishes);
    if wishes.budgets.is_some() || wishes.memory.is_some() {
        return;
    }
    let span = u64::from(wishes.span.unwrap_or(1).max(1));
    let batch = *wishes.batch.get_or_insert(paper_batch(blocks / span));
    // A request for each operation leaves less of the machine to the batches.
    let micros_a_slot = if is_bulk { 12 } else { 16 };
    let micros = u64::from(batch) * micros_a_slot * block_size.div_ceil(2048);
    wishes
        .interval
        .get_or_insert(Duration::from_millis((micros / 1000).max(5)));
}
