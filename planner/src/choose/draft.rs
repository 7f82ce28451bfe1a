//! The settings that need no search, and the whole shape for one batch and span.

use std::{iter, time::Duration};

use cloak_protocol::{Shape, ShapeSpec, budgets as zipf};

use crate::{PlanError, Preset, StoreKind, Wishes, budgets, units::Size};

const MAX_BATCH: u32 = 1 << 20;
const MAX_SPAN: u32 = 1 << 16;
const MAX_BLOCKS: u64 = 1 << 31;
const BLOCK_SIZES: (u64, u64) = (16, 16 << 20);
/// The block sizes that are chosen unasked, and the counts of blocks that they aim between.
const USUAL_BLOCK_SIZES: (u64, u64) = (1 << 10, 1 << 20);
const USUAL_BLOCKS: (u64, u64) = (1 << 12, 1 << 23);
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
const SLOW_STORE: f64 = 4.0;

pub(super) struct Draft<'a> {
    pub(super) wishes: &'a Wishes,
    /// The wished limit, or one that suits the capacity.
    pub(super) memory: u64,
    store: StoreKind,
    paper: bool,
    /// In blocks.
    capacity: u64,
    block_size: u32,
    interval: Duration,
    batch: Option<u32>,
    pub(super) span: Option<u32>,
}

impl<'a> Draft<'a> {
    pub(super) fn new(
        wishes: &'a Wishes,
        store: StoreKind,
        interval: Option<Duration>,
    ) -> Result<Self, PlanError> {
        let profile = store.profile();
        let paper = wishes.preset == Some(Preset::Paper);
        let usual_interval = if paper {
            Duration::from_millis(20)
        } else {
            profile.interval
        };
        let bytes = wishes.capacity.unwrap_or(profile.capacity);
        let block_size = block_size(wishes, store)?;
        let span = wishes.span.or(paper.then_some(1));
        within("--span", span.unwrap_or(1).into(), (1, MAX_SPAN.into()))?;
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
                "impossible shape: --capacity is {}; with blocks of {} it must be from 1 B to {}",
                Size(bytes),
                Size(block_size),
                Size(MAX_BLOCKS * block_size),
            )));
        }
        Ok(Self {
            wishes,
            memory: wishes
                .memory
                .unwrap_or((bytes / 8).clamp(512 << 20, 16 << 30)),
            store,
            paper,
            capacity,
            block_size: block_size as u32,
            interval: interval.unwrap_or(usual_interval),
            batch,
            span,
        })
    }

    /// The blocks that the needed reads and writes move in a tick.
    pub(super) fn blocks_per_tick(&self) -> f64 {
        let needs = &self.wishes.needs;
        self.blocks_per_tick_of(
            needs.reads_per_s.unwrap_or(0.0) + needs.writes_per_s.unwrap_or(0.0),
        )
    }

    pub(super) fn blocks_per_tick_of(&self, objects_per_s: f64) -> f64 {
        objects_per_s * self.object_blocks() as f64 * self.interval.as_secs_f64()
    }

    /// The batches to try, smallest first, for `wanted` real blocks a tick. Never empty.
    pub(super) fn batches(&self, wanted: f64) -> impl Iterator<Item = u32> {
        let most = self.batch.unwrap_or(MAX_BATCH);
        let first = self.batch.unwrap_or_else(|| {
            let floor = zipf::least_batch(self.capacity, self.span.unwrap_or(MAX_SPAN));
            let demanded = self
                .wishes
                .write_area
                .unwrap_or(0)
                .max(wanted.ceil() as u32);
            self.usual_batch().max(floor).max(demanded).min(most)
        });
        iter::successors(Some(first), move |&batch| {
            (batch < most).then(|| (batch + 1 + batch / 64).min(most))
        })
    }

    /// The spans to try with `batch`, best first. Never empty.
    pub(super) fn spans(&self, batch: u32) -> Vec<u32> {
        if let Some(span) = self.span {
            return vec![span];
        }
        let flat = u64::from(batch) * (u64::from(batch) + 1) / 2;
        let given = self.wishes.budgets.as_ref();
        let coverage = given.map_or(flat, |given| budgets::coverage(&given.0));
        let least = budgets::coverage_needed(self.capacity, 1) as f64 / coverage as f64;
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

    pub(super) fn shape(&self, batch: u32, span: u32) -> Result<Shape, PlanError> {
        let wishes = self.wishes;
        let budgets = self.budgets(batch, span)?;
        let catalog_capacity = wishes.catalog_capacity.unwrap_or(self.catalog_capacity());
        let cycle = (budgets.len() as u64 + 3) * u64::from(span);
        let catalog_area = match wishes.catalog_area {
            Some(given) => given,
            None => self.catalog_area(batch, catalog_capacity / cycle),
        };
        within("--catalog-area", catalog_area, (1 << 10, MAX_CATALOG_AREA))?;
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
                .unwrap_or(self.depth(slots_per_object.min(batch))),
            write_area: wishes.write_area.unwrap_or(self.write_area(batch)),
            catalog_area: catalog_area as u32,
            catalog_capacity,
            slots_per_object,
            interval: self.interval,
        })?)
    }

    fn object_blocks(&self) -> u64 {
        self.wishes.needs.object_blocks(self.block_size)
    }

    fn usual_batch(&self) -> u32 {
        let (needs, profile) = (&self.wishes.needs, self.store.profile());
        let floor = zipf::least_batch(self.capacity, self.span.unwrap_or(1));
        let generous = (f64::from(floor) * PAPER_HEADROOM).round() as u32;
        // Room for a typical object in a tick or two keeps its latency near the interval.
        let for_object = needs
            .latency
            .map_or(0, |_| self.object_blocks().min(256) as u32);
        let saves = self.store.is_billed() && self.wishes.memory.is_some();
        let batch = if self.paper {
            if needs.has_load() { floor } else { generous }
        } else if needs.has_load() || needs.usd_per_month.is_some() {
            THRIFTY_BATCH.max(for_object)
        } else if needs.latency.is_some() || saves {
            profile.small_batch.max(for_object)
        } else {
            let slots = self.store.slots_per_s(self.block_size) * self.interval.as_secs_f64();
            profile.small_batch.max(slots as u32 / 8 * 8)
        };
        // A small store has no use for a large batch.
        batch.min(generous.max(profile.small_batch))
    }

    fn budgets(&self, batch: u32, span: u32) -> Result<Vec<u32>, PlanError> {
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
    fn catalog_capacity(&self) -> u64 {
        let bytes = 2 * self.capacity * self.wishes.needs.entry_bytes();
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

    fn write_area(&self, batch: u32) -> u32 {
        if self.paper {
            return 0;
        }
        let (needs, profile) = (&self.wishes.needs, self.store.profile());
        let load = self.blocks_per_tick_of(needs.writes_per_s.unwrap_or(0.0));
        let needed = (2.0 * load).max(self.object_blocks() as f64).ceil() as u32;
        // Each append has to end within its tick.
        let appendable = profile.stream_bytes_per_s * self.interval.as_secs_f64() / 4.0;
        let most = (appendable.min(64e6) / f64::from(self.block_size)) as u32;
        let usual = batch.div_ceil(profile.write_share);
        usual.max(needed).min(most).clamp(1, batch)
    }

    /// A node charges nothing for a request and frees a lone slot at once, so only S3 packs.
    fn slots_per_object(&self, batch: u32) -> u32 {
        if self.paper || !self.store.is_billed() {
            return 1;
        }
        let most = (MAX_OBJECT_BYTES / self.block_size).max(2);
        batch.div_ceil(batch.div_ceil(most))
    }

    /// The ticks that an append, the reads and the upload take together on a slow day.
    fn depth(&self, slots_per_object: u32) -> u32 {
        if self.paper {
            return 1;
        }
        let profile = self.store.profile();
        let upload_s = profile.put_time(f64::from(slots_per_object) * f64::from(self.block_size));
        let batch_s = SLOW_STORE * (profile.put_s + profile.get_s + upload_s);
        ((batch_s / self.interval.as_secs_f64()).ceil() as u32).clamp(2, 32)
    }
}

/// The block size, which depends on none of the planner's other choices.
pub(crate) fn block_size(wishes: &Wishes, store: StoreKind) -> Result<u64, PlanError> {
    let profile = store.profile();
    let size = match (wishes.block_size, wishes.preset, wishes.needs.object_size) {
        (Some(given), ..) => given,
        (None, Some(Preset::Paper), _) => 1 << 10,
        (None, None, Some(object_size)) => block_size_for_objects(object_size),
        (None, None, None) => block_size_for_capacity(
            wishes.capacity.unwrap_or(profile.capacity),
            profile.block_size,
        ),
    };
    within("--block-size", size, BLOCK_SIZES).map(|()| size)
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
            "impossible shape: --budgets add up to {sum} and --batch is {batch}; leave out --batch"
        )));
    }
    let batch = sum.or(batch);
    within("--batch", batch.unwrap_or(1), (1, MAX_BATCH.into()))?;
    Ok(batch.map(|batch| batch as u32))
}

/// The largest usual block that a typical object fills evenly: each block costs a request.
fn block_size_for_objects(object_size: u64) -> u64 {
    let size = object_size.max(1);
    let block = size.div_ceil(size.div_ceil(USUAL_BLOCK_SIZES.1));
    block.next_multiple_of(if block < 1 << 10 { 64 } else { 1 << 10 })
}

/// The store's usual block, unless that gives very few objects or a very large catalog.
fn block_size_for_capacity(bytes: u64, usual: u64) -> u64 {
    let for_blocks = |blocks| bytes.div_ceil(blocks).next_power_of_two();
    let size = usual.clamp(for_blocks(USUAL_BLOCKS.1), for_blocks(USUAL_BLOCKS.0));
    size.clamp(USUAL_BLOCK_SIZES.0, USUAL_BLOCK_SIZES.1)
}

/// The search needs these limits to hold before the protocol gets to check them.
fn within(flag: &str, value: u64, (least, most): (u64, u64)) -> Result<(), PlanError> {
    if (least..=most).contains(&value) {
        return Ok(());
    }
    Err(PlanError::Invalid(format!(
        "impossible shape: {flag} is {value}; it must be from {least} to {most}"
    )))
}
