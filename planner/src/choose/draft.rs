//! The settings that need no search, and the whole shape for one batch and span.

use std::{iter, time::Duration};

use cloak_protocol::{Shape, ShapeSpec, budgets as zipf};

use crate::{
    Brief, PlanError, Preset, Site, Wishes, budgets,
    estimate::Model,
    objects,
    store::Profile,
    units::{Bits, Size},
};

const MAX_BATCH: u32 = 1 << 20;
pub(super) const MAX_SPAN: u32 = 1 << 16;
const MAX_PIECE_BYTES: u32 = 1 << 30;
const MAX_BLOCKS: u64 = 1 << 31;
const BLOCK_SIZES: (u64, u64) = (16, 16 << 20);
/// The share of a shape's cold reads that a planned load may take; queues grow quickly past it.
pub(super) const LOAD_SHARE: f64 = 0.7;
/// The share of the memory limit that a plan fills; the rest is for clients and for error.
const MEMORY_SHARE: f64 = 0.9;
/// The share of the uplink that a plan fills; the rest is for headers, retries and other traffic.
const UPLINK_SHARE: f64 = 0.8;
/// The paper's batch of 4,000 for a million values, over the least batch that covers them.
const PAPER_HEADROOM: f64 = 4000.0 / 1500.0;
/// Below this batch the log's PUTs are most of the bill, and recovery grows long.
const THRIFTY_BATCH: u32 = 8;
/// The least catalog area in which an entry may have its full size.
const FULL_ENTRY_AREA: u64 = 32 << 10;
const MAX_CATALOG_AREA: u64 = 64 << 20;
const MAX_CATALOG_CAPACITY: u64 = 1 << 38;
/// Larger objects take too long to upload on one connection.
const MAX_OBJECT_BYTES: u32 = 16 << 20;
/// How many times slower than usual the store may answer without delaying a tick.
const SLOW_STORE: f64 = 3.0;

pub(super) struct Draft<'a> {
    pub(super) brief: &'a Brief,
    wishes: &'a Wishes,
    /// The wished limit, or one that suits the capacity.
    pub(super) memory: u64,
    profile: Profile,
    paper: bool,
    /// In blocks.
    pub(super) capacity: u64,
    pub(super) block_size: u32,
    interval: Duration,
    batch: Option<u32>,
    pub(super) span: Option<u32>,
}

impl<'a> Draft<'a> {
    pub(super) fn new(brief: &'a Brief, interval: Option<Duration>) -> Result<Self, PlanError> {
        let (wishes, profile) = (&brief.wishes, brief.site.profile());
        let paper = wishes.preset == Some(Preset::Paper);
        let usual_interval = if paper {
            Duration::from_millis(20)
        } else {
            profile.interval
        };
        let bytes = wishes.capacity.unwrap_or(profile.capacity);
        let block_size = block_size(wishes, &brief.site)?;
        let span = wishes.span.or(paper.then_some(1));
        within("`span`", span.unwrap_or(1).into(), (1, MAX_SPAN.into()))?;
        let batch = given_batch(wishes)?;
        let capacity = match (wishes.capacity, batch, span) {
            (None, Some(batch), Some(span)) => {
                let flat = u64::from(batch) * (u64::from(batch) + 1) / 2;
                let coverage = wishes.budgets.as_ref().map(|b| budgets::coverage(&b.0));
                let covered = (coverage.unwrap_or(flat) * u64::from(span) * 8 / 9).max(1);
                covered.min(coverage.map_or(bytes.div_ceil(block_size), |_| MAX_BLOCKS))
            }
            _ => bytes.div_ceil(block_size),
        };
        if !(1..=MAX_BLOCKS).contains(&capacity) {
            return Err(PlanError::Invalid(format!(
                "impossible shape: `capacity` is {}; with blocks of {} it must be from 1 B to {}",
                Size(bytes),
                Size(block_size),
                Size(MAX_BLOCKS * block_size),
            )));
        }
        Ok(Self {
            brief,
            wishes,
            memory: wishes
                .memory
                .unwrap_or((bytes / 8).clamp(512 << 20, 16 << 30)),
            profile,
            paper,
            capacity,
            block_size: block_size as u32,
            interval: interval.unwrap_or(usual_interval),
            batch,
            span,
        })
    }

    /// The cold reads a tick that the needed reads and writes call for.
    pub(super) fn load_per_tick(&self) -> f64 {
        let needs = &self.wishes.needs;
        let objects = needs.reads_per_s.unwrap_or(0.0) + needs.writes_per_s.unwrap_or(0.0);
        self.blocks_per_tick_of(objects) / LOAD_SHARE
    }

    /// The needed write rate, in blocks a tick.
    pub(super) fn write_rate_per_tick(&self) -> f64 {
        let bytes = self.brief.write_rate.unwrap_or(0) as f64 * self.interval.as_secs_f64();
        bytes / f64::from(self.block_size)
    }

    /// The blocks a tick that the needed writes and write rate call for, if either is given.
    pub(super) fn writes_needed_per_tick(&self) -> Option<f64> {
        let objects = self.wishes.needs.writes_per_s;
        let load = self.blocks_per_tick_of(objects.unwrap_or(0.0)) / LOAD_SHARE;
        let is_given = objects.is_some() || self.brief.write_rate.is_some();
        is_given.then(|| load.max(self.write_rate_per_tick()))
    }

    pub(super) fn blocks_per_tick_of(&self, objects_per_s: f64) -> f64 {
        objects_per_s * self.object_blocks() as f64 * self.interval.as_secs_f64()
    }

    /// The batches to try, smallest first. Never empty.
    pub(super) fn batches(&self) -> impl Iterator<Item = u32> {
        let wanted = self.load_per_tick().max(self.write_rate_per_tick());
        self.batches_from(self.usual_batch().max(wanted.ceil() as u32), self.capacity)
    }

    /// The same for a mirror whose slots are laid out for `capacity`.
    pub(super) fn mirror_batches(&self, capacity: u64) -> impl Iterator<Item = u32> {
        self.batches_from(THRIFTY_BATCH, capacity)
    }

    fn batches_from(&self, least: u32, capacity: u64) -> impl Iterator<Item = u32> {
        let fills_a_piece = MAX_PIECE_BYTES / self.block_size;
        let most = self.batch.unwrap_or(MAX_BATCH.min(fills_a_piece));
        let first = self.batch.unwrap_or_else(|| {
            let floor = zipf::least_batch(capacity, self.span.unwrap_or(MAX_SPAN));
            let area = self.wishes.write_area.unwrap_or(0);
            least.max(floor).max(area).min(most)
        });
        iter::successors(Some(first), move |&batch| {
            (batch < most).then(|| (batch + 1 + batch / 64).min(most))
        })
    }

    /// The span at which the given budgets, or budgets of one slot each, cover `capacity`.
    pub(super) fn least_span(&self, capacity: u64, batch: u32) -> f64 {
        let flat = u64::from(batch) * (u64::from(batch) + 1) / 2;
        let given = self.wishes.budgets.as_ref();
        let coverage = given.map_or(flat, |given| budgets::coverage(&given.0));
        budgets::coverage_needed(capacity, 1) as f64 / coverage as f64
    }

    /// The spans to try with `batch`, best first. Never empty.
    pub(super) fn spans(&self, batch: u32) -> Vec<u32> {
        if let Some(span) = self.span {
            return vec![span];
        }
        let (given, least) = (&self.wishes.budgets, self.least_span(self.capacity, batch));
        // A span above the least lets young sets give more, so more of each batch is useful.
        let stretches: &[f64] = match (given, self.wishes.needs.has_load()) {
            (Some(_), _) => &[1.0],
            (None, true) => &[1.0, 1.25, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0],
            (None, false) => &[2.0, 1.5, 1.25, 1.0],
        };
        let stretched = |stretch: &f64| ((least * stretch).ceil() as u32).clamp(1, MAX_SPAN);
        let mut spans: Vec<u32> = stretches.iter().map(stretched).collect();
        spans.dedup();
        spans
    }

    pub(super) fn shape(&self, batch: u32, span: u32, write_area: u32) -> Result<Shape, PlanError> {
        self.with_budgets(self.budgets(batch, span)?, span, write_area)
    }

    pub(super) fn with_budgets(
        &self,
        budgets: Vec<u32>,
        span: u32,
        write_area: u32,
    ) -> Result<Shape, PlanError> {
        let (wishes, batch) = (self.wishes, budgets::total(&budgets) as u32);
        let catalog_capacity = wishes.catalog_capacity.unwrap_or(self.catalog_capacity());
        let cycle = (budgets.len() as u64 + 3) * u64::from(span);
        let catalog_area = match wishes.catalog_area {
            Some(given) => given,
            None => self.catalog_area(batch, catalog_capacity / cycle),
        };
        within("`catalog_area`", catalog_area, (1 << 10, MAX_CATALOG_AREA))?;
        let slots_per_object = wishes
            .slots_per_object
            .unwrap_or(self.slots_per_object(batch));
        Ok(Shape::new(ShapeSpec {
            capacity: self.capacity,
            block_size: self.block_size,
            budgets,
            span,
            depth: wishes
                .depth
                .unwrap_or(self.depth(batch, slots_per_object.min(batch))),
            write_area,
            catalog_area: catalog_area as u32,
            catalog_capacity,
            slots_per_object,
            interval: self.interval,
        })?)
    }

    /// The memory limit under which `shape` would be chosen.
    pub(super) fn memory_for(&self, shape: &Shape) -> u64 {
        (Model::new(shape, self.brief).memory_bytes() as f64 / MEMORY_SHARE) as u64
    }

    pub(super) fn check_uplink(&self, shape: &Shape) -> Result<(), PlanError> {
        let sent = Model::new(shape, self.brief).uplink_bits_per_s();
        let needed = sent / UPLINK_SHARE;
        if self
            .brief
            .site
            .uplink
            .is_none_or(|uplink| needed <= uplink as f64)
        {
            return Ok(());
        }
        Err(PlanError::NothingFits(format!(
            "the gateway would send {}; raise `uplink` to {}Mbit, lengthen the time between ticks, \
             or lower `block_size`",
            Bits(sent),
            (needed / 1e6).ceil(),
        )))
    }

    pub(super) fn writes_too_slowly(&self, blocks_per_tick: f64) -> PlanError {
        let bytes = blocks_per_tick * f64::from(self.block_size) / self.interval.as_secs_f64();
        let fix = match self.brief.site.uplink {
            Some(_) => "raise `uplink`",
            None => "fix less of the shape",
        };
        PlanError::NothingFits(format!(
            "the store would take in {} a second at most; lower `write_rate` and `writes_per_s` \
             to that, or {fix}",
            Size(bytes as u64)
        ))
    }

    /// The blocks of the object that a given latency is for, as far as a batch is sized for them.
    pub(super) fn blocks_for_latency(&self) -> u32 {
        let read = self
            .brief
            .objects
            .iter()
            .filter(|_| !self.brief.site.is_mirror());
        let blocks = read.map(|kind| kind.size.div_ceil(self.block_size.into()));
        let blocks = blocks.fold(self.object_blocks(), u64::max).min(256) as u32;
        self.wishes.needs.latency.map_or(0, |_| blocks)
    }

    fn object_blocks(&self) -> u64 {
        self.wishes.needs.object_blocks(self.block_size)
    }

    fn usual_batch(&self) -> u32 {
        let (needs, profile) = (&self.wishes.needs, &self.profile);
        let floor = zipf::least_batch(self.capacity, self.span.unwrap_or(1));
        let generous = (f64::from(floor) * PAPER_HEADROOM).round() as u32;
        // Room for a typical object in a tick or two keeps its latency near the interval.
        let for_object = self.blocks_for_latency();
        let has_means = self.wishes.memory.or(self.brief.site.disk_size).is_some();
        let saves = profile.packs && (has_means || self.brief.write_rate.is_some());
        let batch = if self.paper {
            if needs.has_load() { floor } else { generous }
        } else if needs.has_load() || needs.usd_per_month.is_some() {
            THRIFTY_BATCH.max(for_object)
        } else if needs.latency.is_some() || saves {
            profile.small_batch.max(for_object)
        } else {
            // A default leaves half of a given uplink alone, write areas included.
            let sendable = profile.link_bytes_per_s / 3.0 / f64::from(self.block_size);
            let sendable = self.brief.site.uplink.map_or(f64::MAX, |_| sendable);
            let slots =
                profile.slots_per_s(self.block_size).min(sendable) * self.interval.as_secs_f64();
            profile.small_batch.max(slots as u32 / 8 * 8)
        };
        // A small store has no use for a large batch.
        batch.min(generous.max(profile.small_batch))
    }

    pub(super) fn budgets(&self, batch: u32, span: u32) -> Result<Vec<u32>, PlanError> {
        if let Some(given) = &self.wishes.budgets {
            return Ok(given.0.clone());
        }
        let free_choice = !self.paper && self.batch.is_none();
        match free_choice.then(|| budgets::proportional(self.capacity, span, batch)) {
            Some(Some(proportional)) => Ok(proportional),
            _ => Ok(zipf::for_batch(self.capacity, span, batch)?),
        }
    }

    /// Twice what a store full of typical objects takes, for longer keys, parts and empty objects.
    /// Small objects that nobody has named get their room once.
    fn catalog_capacity(&self) -> u64 {
        let is_named = self.wishes.needs.object_size.is_some();
        let objects = self.brief.object_count(self.capacity, self.block_size);
        let entries = (2 * self.capacity).max(objects << u8::from(is_named));
        let bytes = entries
            .saturating_mul(self.wishes.needs.entry_bytes())
            .min(MAX_CATALOG_CAPACITY);
        bytes
            .next_multiple_of(1 << 10)
            .clamp(256 << 10, MAX_CATALOG_CAPACITY)
    }

    /// Half the area takes a change for every slot of a batch. The other half logs the whole
    /// catalog again in one cycle, `refresh` bytes a record, so the catalog does not lengthen the log.
    fn catalog_area(&self, batch: u32, refresh: u64) -> u64 {
        let changes = u64::from(batch) * self.wishes.needs.entry_bytes();
        let refresh = refresh.saturating_add(refresh / 8 + FULL_ENTRY_AREA / 4);
        let half = changes
            .max(refresh)
            .clamp(FULL_ENTRY_AREA / 2, MAX_CATALOG_AREA / 2);
        2 * half.next_multiple_of(1 << 10)
    }

    /// The given write area, or the batch divided by `share` if that serves the needs.
    pub(super) fn write_area(&self, batch: u32, share: Option<u32>) -> u32 {
        if let Some(given) = self.wishes.write_area.or(self.paper.then_some(0)) {
            return given;
        }
        let load = self.blocks_per_tick_of(self.wishes.needs.writes_per_s.unwrap_or(0.0));
        let needed = (2.0 * load).max(self.write_rate_per_tick());
        let needed = needed.max(self.object_blocks() as f64).ceil() as u32;
        let usual = batch.div_ceil(share.unwrap_or(1).max(self.profile.write_share));
        usual
            .max(needed)
            .min(self.appendable_blocks())
            .clamp(1, batch)
    }

    /// Each append has to end within its tick, and the piece shares the link with it.
    pub(super) fn appendable_blocks(&self) -> u32 {
        let speed =
            (self.profile.stream_bytes_per_s / 4.0).min(self.profile.link_bytes_per_s / 2.0);
        let bytes = speed * self.interval.as_secs_f64();
        (bytes.min(64e6) / f64::from(self.block_size)) as u32
    }

    /// A node charges nothing for a request and frees a lone slot at once, so it does not pack.
    fn slots_per_object(&self, batch: u32) -> u32 {
        if self.paper || !self.profile.packs {
            return 1;
        }
        let most = (MAX_OBJECT_BYTES / self.block_size).max(2);
        batch.div_ceil(batch.div_ceil(most))
    }

    /// The ticks that an append, the reads and the upload take together on a slow day.
    fn depth(&self, batch: u32, slots_per_object: u32) -> u32 {
        if self.paper {
            return 1;
        }
        let profile = &self.profile;
        let upload_s = profile.put_time(f64::from(slots_per_object) * f64::from(self.block_size));
        let read_s = profile.get_time(batch.into(), 0.0);
        let batch_s = SLOW_STORE * (profile.append_time(0.0) + read_s + upload_s);
        let tick_s = self.interval.as_secs_f64();
        // The guards, and the random delays before a tick's three sends.
        let paced_s = 6.0 * (tick_s / 5.0).min(0.01) + 1.5 * (tick_s / 2.0).min(0.125);
        (((batch_s + paced_s) / tick_s).ceil() as u32).clamp(2, 32)
    }
}

/// The block size, which depends on none of the planner's other choices.
pub(crate) fn block_size(wishes: &Wishes, site: &Site) -> Result<u64, PlanError> {
    let profile = site.profile();
    let size = match (wishes.block_size, wishes.preset, wishes.needs.object_size) {
        (Some(given), ..) => given,
        (None, Some(Preset::Paper), _) => 1 << 10,
        (None, None, Some(object_size)) => objects::block_size_for_one(object_size),
        (None, None, None) => objects::block_size_for_capacity(
            wishes.capacity.unwrap_or(profile.capacity),
            profile.block_size,
        ),
    };
    within("`block_size`", size, BLOCK_SIZES).map(|()| size)
}

fn given_batch(wishes: &Wishes) -> Result<Option<u32>, PlanError> {
    let sum = wishes
        .budgets
        .as_ref()
        .map(|given| budgets::total(&given.0));
    let batch = wishes.batch.map(u64::from);
    if let (Some(sum), Some(batch)) = (sum, batch)
        && sum != batch
    {
        return Err(PlanError::Invalid(format!(
            "impossible shape: `budgets` add up to {sum} and `batch` is {batch}; leave out `batch`"
        )));
    }
    let batch = sum.or(batch);
    within("`batch`", batch.unwrap_or(1), (1, MAX_BATCH.into()))?;
    Ok(batch.map(|batch| batch as u32))
}

/// The search needs these limits to hold before the protocol gets to check them.
fn within(name: &str, value: u64, (least, most): (u64, u64)) -> Result<(), PlanError> {
    if (least..=most).contains(&value) {
        return Ok(());
    }
    Err(PlanError::Invalid(format!(
        "impossible shape: {name} is {value}; it must be from {least} to {most}"
    )))
}
