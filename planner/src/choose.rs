//! Fills in the shape flags that were left out.
//!
//! The batch is the bill, and memory buys a smaller one: a set of `span * batch` blocks waits in the
//! gateway, and about `2 * slots / set` sets are read in each tick. So the search starts from the
//! batch that the store or the load calls for, and raises it until a span fits the memory.

mod draft;
#[cfg(test)]
mod tests;

use std::time::Duration;

use cloak_protocol::Shape;

use crate::{
    Estimate, PlanError, StoreKind, Wishes,
    estimate::memory_bytes,
    units::{Number, Size, Time},
};
use draft::Draft;
pub(crate) use draft::block_size;

/// The share of a shape's cold reads that a planned load may take; queues grow quickly past it.
const LOAD_SHARE: f64 = 0.7;
/// The share of the memory limit that a plan fills; the rest is for clients and for error.
const MEMORY_SHARE: f64 = 0.9;
/// The intervals tried for a latency, in milliseconds.
const INTERVALS_MS: [u64; 30] = [
    10_000, 7500, 5000, 4000, 3000, 2500, 2000, 1500, 1250, 1000, 800, 600, 500, 400, 350, 300,
    250, 200, 150, 125, 100, 75, 50, 40, 30, 20, 15, 10, 5, 2,
];

/// The shape that keeps all of `wishes` and otherwise suits `store`.
///
/// With a load or a latency among the needs, it is the one with the fewest requests that serves them.
pub fn choose(wishes: &Wishes, store: StoreKind) -> Result<Shape, PlanError> {
    wishes.needs.check()?;
    let Some(latency) = wishes.needs.latency else {
        return search(&Draft::new(wishes, store, wishes.interval)?);
    };
    // A longer interval never costs more, so the first that is quick enough is the cheapest.
    let intervals: Vec<Duration> = match wishes.interval {
        Some(interval) => vec![interval],
        None => intervals(store).collect(),
    };
    let mut quickest = Err(PlanError::NothingFits("no interval suits the store".into()));
    for interval in intervals {
        let shape = Draft::new(wishes, store, Some(interval)).and_then(|draft| search(&draft));
        match shape.map(|shape| (slowest_request(&shape, wishes, store), shape)) {
            Ok((wait, shape)) if wait <= latency => return Ok(shape),
            Ok((wait, _)) => quickest = Ok(quickest.map_or(wait, |best: Duration| best.min(wait))),
            Err(error) => quickest = quickest.or(Err(error)),
        }
    }
    let quickest = quickest?;
    let other_fix = match (wishes.interval, store) {
        (Some(_), _) => "leave out --interval",
        (None, StoreKind::S3) => "use S3 Express One Zone or a storage node",
        (None, _) => "fix fewer shape flags",
    };
    Err(PlanError::NothingFits(format!(
        "on {} a request can take longer than {}; raise --latency to {}, or {other_fix}",
        store.profile().name,
        Time(latency),
        Time(quickest).flag(),
    )))
}

/// The intervals in which `store` can take an append, longest first.
pub(crate) fn intervals(store: StoreKind) -> impl DoubleEndedIterator<Item = Duration> {
    let shortest = 2.0 * store.profile().put_s;
    let all = INTERVALS_MS.into_iter().map(Duration::from_millis);
    all.filter(move |interval| interval.as_secs_f64() >= shortest)
}

/// The wait of a request that has just missed a tick, in whole milliseconds.
pub(crate) fn slowest_request(shape: &Shape, wishes: &Wishes, store: StoreKind) -> Duration {
    let interval = shape.spec().interval;
    let estimate = Estimate::for_needs(shape, interval, store, &wishes.needs);
    let median_ms = estimate.read_latency_ms.max(estimate.write_latency_ms);
    Duration::from_millis((median_ms + interval.as_secs_f64() * 500.0).ceil() as u64)
}

fn search(draft: &Draft<'_>) -> Result<Shape, PlanError> {
    let wishes = draft.wishes;
    let wanted = draft.blocks_per_tick() / LOAD_SHARE;
    let mut error = None;
    let mut most_carried: Option<f64> = None;
    let mut smallest: Option<(u64, Shape)> = None;
    for batch in draft.batches(wanted) {
        let spans = draft.spans(batch);
        let mut fitted = false;
        for &span in &spans {
            let shape = match draft.shape(batch, span) {
                Ok(shape) => shape,
                Err(cause) => {
                    error.get_or_insert(cause);
                    continue;
                }
            };
            let carried = crate::budgets::cold_reads_per_tick(&shape.spec().budgets);
            let memory = (memory_bytes(&shape, &wishes.needs) as f64 / MEMORY_SHARE) as u64;
            fitted |= memory <= draft.memory;
            if carried < wanted {
                most_carried = Some(most_carried.map_or(carried, |most| most.max(carried)));
            } else if memory <= draft.memory {
                return Ok(shape);
            } else if smallest.as_ref().is_none_or(|(least, _)| memory < *least) {
                smallest = Some((memory, shape));
            }
        }
        // Once the span can shrink no further, a larger batch only takes more memory.
        let at_least_span = draft.span.is_some() || spans.contains(&1);
        if at_least_span && !fitted && (smallest.is_some() || most_carried.is_none()) {
            break;
        }
    }
    match (smallest, most_carried, error) {
        (Some((_, shape)), ..) if wishes.memory.is_none() => Ok(shape),
        (Some((least, _)), ..) => Err(PlanError::NothingFits(format!(
            "the gateway needs more than {}; raise --memory to {}MiB, or lower --capacity",
            Size(draft.memory),
            least.div_ceil(1 << 20),
        ))),
        (None, Some(carried), _) => Err(PlanError::NothingFits(format!(
            "these flags serve {} objects a second; lower --reads and --writes to that in all, \
             or allow a larger --batch or a shorter --interval",
            Number(carried * LOAD_SHARE / draft.blocks_per_tick_of(1.0)),
        ))),
        (None, None, error) => Err(error.expect("the search tries at least one shape")),
    }
}
