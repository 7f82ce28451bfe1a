//! Scenarios that hold one figure of speed or size against its target.

use anyhow::{Result, ensure};
use cloak_engine::Ack;

use super::compare::{at_its_best, on_a_new_store};
use crate::client::Destination;
use crate::floor::{Floor, round_trip_ms};
use crate::gateways::{Embedded, Installation};
use crate::measure::System;
use crate::options::{Options, Place};
use crate::plan::{self, Plan};
use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Figures, Report};
use crate::rig::Rig;
use crate::site::Site;
use crate::workload::Pattern;

pub(super) async fn paper_batch(rig: &mut Rig, mut options: Options) -> Result<Report> {
    options.keys.get_or_insert(1_000_000);
    options.ack.get_or_insert(Ack::Memory);
    options.per_request.get_or_insert(64);
    options.beat(4000, 20);
    options.times(3, 10);
    if options.rate.is_none() && options.per_request == Some(64) {
        options.clients.get_or_insert(160);
    }
    let plan = Plan::new(&options)?;
    let figures = on_a_new_store(rig, &options, &plan).await?;
    let floor = Floor::measure(&plan.shape)?;
    let [cipher, loopback] = [floor.cipher, floor.loopback].map(|time| 1e3 * time.as_secs_f64());

    let mut report = Report::new(plan.describe());
    let (ticks, cpu) = (figures.ticks, figures.cpu_us_per_op);
    report.add_result(
        "operations a second",
        figures.ops_per_s,
        "",
        AtLeast(150_000.0),
    );
    let per_tick = ticks.map(|t| t.ops_per_tick);
    report.add_result("operations a tick", per_tick, "", None);
    let overruns = ticks.map(|t| 100.0 * t.overrun_share);
    report.add_result("overruns", overruns, "%", AtMost(1.0));
    // Without this, a gateway could carry more in each tick by ticking less often.
    let (pace, interval) = (ticks.map(|t| t.mean_interval_ms), interval_ms(&plan));
    report.add_result("time between ticks", pace, "ms", AtMost(1.01 * interval));
    report.add_result("floor: sealing and opening a batch", cipher, "ms", None);
    report.add_result(
        "floor: a batch over loopback and back",
        loopback,
        "ms",
        None,
    );
    let batches = ticks.and_then(|t| t.cpu_ms_per_tick.batches());
    let twice = AtMost(2.0 * (cipher + loopback));
    report.add_result("CPU a tick, engine and store", batches, "ms", twice);
    let floors = batches.map(|ms| ms / (cipher + loopback));
    report.add_result("the same, in floors", floors, "×", None);
    let front_end = ticks.and_then(|t| t.cpu_ms_per_tick.front_end);
    report.add_result("CPU a tick, front end", front_end, "ms", None);
    let servers = cpu.gateway().map(|us| us + cpu.store.unwrap_or(0.0));
    report.add_result(
        "CPU an operation, gateway and store",
        servers,
        "µs",
        AtMost(7.0),
    );
    report.add_run("cloak", figures);
    Ok(report)
}

pub(super) async fn direct(rig: &mut Rig, mut options: Options) -> Result<Report> {
    ensure!(
        matches!(options.place, Place::S3(_)),
        "this scenario measures an S3 server; give --store s3://BUCKET/PREFIX or --latency s3"
    );
    options.keys.get_or_insert(5000);
    // The usual cache would hold a fifth of so few keys.
    options.cache.get_or_insert(100 << 10);
    options.clients.get_or_insert(2000);
    options.shape.span.get_or_insert(1);
    options.shape.depth.get_or_insert(2);
    options.shape.slots_per_object.get_or_insert(64);
    options.beat(400, 250);
    options.times(2, 8);
    let plan = Plan::new(&options)?;
    let mut report = Report::new(plan.describe());
    report.add_run("cloak", on_a_new_store(rig, &options, &plan).await?);

    let store = Site::for_baseline(rig, &options.place).await?.store;
    let sdk = System::unprotected("direct calls", &plan.workload, Destination::Direct(store))?;
    sdk.preload(rig, &plan.workload, plan.shape.batch()).await?;
    // A client sends the operations of a round one after another, which would inflate latency.
    let mut single = plan.clone();
    (single.traffic.per_request, single.traffic.pipeline) = (None, 1);
    single.traffic.clients = 256;
    report.add_run("baseline", at_its_best(rig, &sdk, &options, &single).await?);
    report.add_share("cloak", "baseline", Some(AtLeast(200.0)));
    Ok(report)
}

pub(super) async fn latency(rig: &mut Rig, mut options: Options) -> Result<Report> {
    options.pattern.get_or_insert(Pattern::Uniform);
    options.cache.get_or_insert(0);
    options.rate.get_or_insert(100.0);
    if !matches!(options.place, Place::S3(_)) {
        options.keys.get_or_insert(50_000);
        // Without a write area, a write is durable only once its whole set is.
        options.shape.write_area.get_or_insert(32);
        options.shape.span.get_or_insert(1);
        options.beat(600, 20);
    }
    options.times(1, 10);
    let plan = Plan::new(&options)?;
    let store = Site::open(rig, &options.place).await?.store;
    let trip = round_trip_ms(store.as_ref(), &plan.shape).await?;
    rig.undo_all().await;
    let cloak = Embedded::loaded(rig, &options.place, &plan).await?.system;
    let figures = cloak
        .timed(rig, &plan.workload, plan.traffic, plan.window)
        .await?;

    let mut report = Report::new(plan.describe());
    let within = |trips: f64| AtMost(interval_ms(&plan) + trips * trip);
    report.add_result("storage round trip, one slot", trip, "ms", None);
    report.add_result("median cold read", figures.read_p50_ms, "ms", within(2.0));
    report.add_result("median write", figures.write_p50_ms, "ms", within(1.0));
    report.add_run("cloak", figures);
    Ok(report)
}

/// Two stores that differ only in their number of objects. Their resident sets, caches and buffers
/// are alike, so the difference in memory is what the added objects take.
pub(super) async fn scale(rig: &mut Rig, mut options: Options) -> Result<Report> {
    let many = *options.keys.get_or_insert(1_000_000);
    ensure!(many >= 100, "this scenario needs --keys of at least 100");
    options.value_size.get_or_insert(64);
    options.rate.get_or_insert(1000.0);
    options.clients.get_or_insert(500);
    options.beat(plan::paper_batch(many.into()), 15);
    options.times(2, 5);
    let large = Plan::new(&options)?;
    options.keys = Some(many / 10);
    let small = Plan::new(&options)?;

    let mut report = Report::new(large.describe());
    let before = in_a_process(rig, &options.place, &small).await?;
    let after = in_a_process(rig, &options.place, &large).await?;
    let memory = |figures: &Figures| figures.peak_memory_bytes.map(|bytes| bytes as f64);
    let added = f64::from(many - many / 10);
    let per_object = memory(&after)
        .zip(memory(&before))
        .map(|(a, b)| (a - b) / added);
    report.add_result(
        "gateway memory an object",
        per_object,
        "bytes",
        AtMost(200.0),
    );
    let per_slot = |figures: &Figures| {
        Some(1e3 * figures.ticks?.cpu_ms_per_tick.gateway()? / f64::from(large.shape.batch()))
    };
    let (was, is) = (per_slot(&before), per_slot(&after));
    report.add_result(
        "gateway CPU a slot, a tenth of the objects",
        was,
        "µs",
        None,
    );
    report.add_result("gateway CPU a slot, all objects", is, "µs", None);
    let growth = is.zip(was).map(|(is, was)| 100.0 * (is / was - 1.0));
    report.add_result("growth of CPU a slot", growth, "%", AtMost(50.0));
    report.add_run("cloak_tenth", before);
    report.add_run("cloak", after);
    Ok(report)
}

async fn in_a_process(rig: &mut Rig, place: &Place, plan: &Plan) -> Result<Figures> {
    let installation = Installation::create(rig, place, plan).await?;
    let (gateway, cloak) = installation.load(rig, plan).await?;
    let figures = cloak
        .timed(rig, &plan.workload, plan.traffic, plan.window)
        .await?;
    drop(gateway);
    rig.undo_all().await;
    Ok(figures)
}

fn interval_ms(plan: &Plan) -> f64 {
    1e3 * plan.shape.spec().interval.as_secs_f64()
}
