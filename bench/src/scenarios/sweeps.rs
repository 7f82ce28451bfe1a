//! The paper's four sweeps. Its batch and cache sizes are scaled to the number of keys.

use anyhow::Result;
use cloak_engine::{Ack, Settings};

use super::compare::on_a_new_store;
use crate::client::Traffic;
use crate::gateways::Embedded;
use crate::options::{Options, Place};
use crate::plan::{self, Plan};
use crate::report::{Point, Report, Sweep};
use crate::rig::Rig;
use crate::workload::Workload;

const SKEWS: [f64; 7] = [0.0, 0.4, 0.8, 1.0, 1.2, 1.6, 2.0];
/// The paper's batches run from about half of its usual one to 11,000.
const BATCH_FACTORS: [f64; 5] = [0.5, 0.75, 1.0, 1.75, 2.75];
const SIZES: [u64; 7] = [512, 1 << 10, 2 << 10, 4 << 10, 8 << 10, 16 << 10, 32 << 10];
const CACHE_FACTORS: [u64; 5] = [1, 4, 16, 64, 256];
/// The paper offers 115,000 ops/s to a gateway that can carry 147,620.
const CACHE_SWEEP_LOAD: f64 = 0.78;

pub(super) async fn sweeps(rig: &mut Rig, mut options: Options) -> Result<Report> {
    let keys = *options.keys.get_or_insert(100_000);
    let value_size = *options.value_size.get_or_insert(1024);
    options
        .cache
        .get_or_insert(u64::from(keys).div_ceil(1000) * value_size);
    options.ack.get_or_insert(Ack::Memory);
    options.per_request.get_or_insert(16);
    options.shape.budgets = None;
    if !matches!(options.place, Place::S3(_)) {
        plan::prefer_the_paper(&mut options.shape);
    }
    options.times(1, 3);
    let plan = Plan::new(&options)?;
    options.shape.interval = Some(plan.shape.spec().interval);

    let mut report = Report::new(plan.describe());
    let mut cloak = Embedded::loaded(rig, &options.place, &plan).await?;
    let (skew, peak) = by_skew(rig, &mut cloak, &plan).await?;
    let cache = by_cache(rig, &mut cloak, &plan, CACHE_SWEEP_LOAD * peak).await?;
    drop(cloak);
    rig.undo_all().await;
    let batch = by_batch(rig, &options, &plan).await?;
    let size = by_size(rig, &options, &plan).await?;
    report.sweeps = vec![skew, batch, size, cache];
    Ok(report)
}

/// Also returns the throughput at the skew that is nearest to the plan's own.
async fn by_skew(rig: &Rig, cloak: &mut Embedded, plan: &Plan) -> Result<(Sweep, f64)> {
    let mut points = Vec::new();
    for skew in SKEWS {
        cloak.system.label = format!("skew {skew}");
        let workload = Workload {
            skew,
            ..plan.workload.clone()
        };
        let figures = cloak
            .system
            .timed(rig, &workload, plan.traffic, plan.window)
            .await?;
        points.push(Point {
            value: skew,
            figures,
        });
    }
    let distance = |point: &Point| (point.value - plan.workload.skew).abs();
    let nearest = points
        .iter()
        .min_by(|a, b| distance(a).total_cmp(&distance(b)));
    let peak = nearest.map_or(0.0, |point| point.figures.ops_per_s);
    let sweep = Sweep {
        varied: "skew",
        setup: "Skew".to_owned(),
        logarithmic: false,
        points,
    };
    Ok((sweep, peak))
}

async fn by_cache(rig: &mut Rig, cloak: &mut Embedded, plan: &Plan, rate: f64) -> Result<Sweep> {
    let value_size = u64::from(plan.workload.value_size);
    let least = plan
        .settings
        .cache_bytes
        .unwrap_or_default()
        .max(value_size);
    let traffic = Traffic {
        rate: Some(rate.max(1.0)),
        ..plan.traffic
    };
    let mut points = Vec::new();
    for bytes in CACHE_FACTORS.map(|factor| least.saturating_mul(factor)) {
        let settings = Settings {
            cache_bytes: Some(bytes),
            ..plan.settings.clone()
        };
        cloak.restart(rig, settings).await?;
        let value = (bytes / value_size) as f64;
        cloak.system.label = format!("cache of {value}");
        let figures = cloak
            .system
            .timed(rig, &plan.workload, traffic, plan.window)
            .await?;
        points.push(Point { value, figures });
    }
    Ok(Sweep {
        varied: "cached values",
        setup: format!("Cache size, in an open loop at {rate:.0} ops/s"),
        logarithmic: true,
        points,
    })
}

async fn by_batch(rig: &mut Rig, options: &Options, plan: &Plan) -> Result<Sweep> {
    let mut options = options.clone();
    let least =
        cloak_engine::budgets::least_batch(plan.shape.spec().capacity, plan.shape.spec().span);
    let mut points = Vec::new();
    for factor in BATCH_FACTORS {
        let batch = least.max((factor * f64::from(plan.shape.batch())) as u32);
        options.shape.batch = Some(batch);
        points.push(point(rig, &options, batch.into()).await?);
    }
    Ok(Sweep {
        varied: "batch",
        setup: "Batch size".to_owned(),
        logarithmic: false,
        points,
    })
}

/// With a tenth of the keys, or the largest values would take minutes to load.
async fn by_size(rig: &mut Rig, options: &Options, plan: &Plan) -> Result<Sweep> {
    let mut options = options.clone();
    let keys = plan.workload.keys.div_ceil(10);
    let batch = plan::paper_batch(keys.into());
    let cached = options.cache.unwrap_or_default() / u64::from(plan.workload.value_size) / 10;
    let interval = plan.shape.spec().interval;
    (options.keys, options.shape.batch) = (Some(keys), Some(batch));
    (options.shape.capacity, options.shape.block_size) = (None, None);
    let mut points = Vec::new();
    for size in SIZES {
        (options.value_size, options.cache) = (Some(size), Some(cached * size));
        points.push(point(rig, &options, size as f64).await?);
    }
    Ok(Sweep {
        varied: "value bytes",
        setup: format!("Value size, with {keys} keys and a batch of {batch} every {interval:?}"),
        logarithmic: true,
        points,
    })
}

async fn point(rig: &mut Rig, options: &Options, value: f64) -> Result<Point> {
    let figures = on_a_new_store(rig, options, &Plan::new(options)?).await?;
    Ok(Point { value, figures })
}
