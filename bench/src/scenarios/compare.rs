//! Cloak beside the unsafe baseline, and load on a running gateway.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cloak_engine::{Ack, budgets};
use cloak_planner::{Op, Wishes};

use crate::baseline::{Baseline, Cache};
use crate::client::{Client, Destination, Endpoint, Traffic};
use crate::gateways::{Embedded, serve_backend};
use crate::measure::{Counters, System, Until};
use crate::options::{Options, Place};
use crate::plan::{self, Plan, Window};
use crate::report::{Figures, Report, Target};
use crate::rig::Rig;
use crate::site::{Site, fresh_name};
use crate::threads::Priority;
use crate::usage::Meter;
use crate::workload::Workload;

const TRIAL: Window = Window {
    settle: Duration::from_millis(200),
    duration: Duration::from_millis(500),
};

/// Its queues take some ticks to fill.
const CLOAK_TRIAL: Window = Window {
    settle: Duration::from_millis(600),
    duration: Duration::from_millis(800),
};

pub(super) async fn compare(rig: &mut Rig, options: Options) -> Result<Report> {
    let plan = Plan::new(&options)?;
    let mut report = Report::new(plan.describe());
    report.add_run("cloak", on_a_new_store(rig, &options, &plan).await?);
    let is_bulk = plan.traffic.per_request.is_some() && plan.settings.ack == Ack::Memory;
    let target = is_bulk.then_some(Target::AtLeast(60.0));
    add_baselines(rig, &options, &plan, &mut report, target).await?;
    Ok(report)
}

pub(super) async fn bad_cases(rig: &mut Rig, mut options: Options) -> Result<Report> {
    options.per_request.get_or_insert(64);
    if options.shape == Wishes::default() && !matches!(options.place, Place::S3(_)) {
        shape_for_scans(&mut options)?;
    }
    let mut plan = Plan::new(&options)?;
    plan.workload = plan.workload.uniform(plan.workload.write_share);
    let mut report = Report::new(plan.describe());

    let site = Site::open(rig, &options.place).await?;
    let cloak = Embedded::start(rig, &site, &plan, plan.settings.clone())
        .await?
        .system;
    cloak.warm_up(rig, plan.shape.warm_up_ticks()).await?;
    let protected = without_locality(rig, &cloak, &plan).await?;
    drop((cloak, site));
    rig.undo_all().await;

    let site = Site::for_baseline(rig, &options.place).await?;
    let baseline = baseline(rig, &site, &plan.workload).await?;
    let plain = without_locality(rig, &baseline, &plan).await?;
    for ((case, protected), (_, plain)) in protected.into_iter().zip(plain) {
        let baseline = format!("{case}_baseline");
        report.add_run(case, protected);
        report.add_run(&baseline, plain);
        let target = matches!(case, "import" | "read_back").then_some(Target::AtLeast(30.0));
        report.add_share(case, &baseline, target);
    }
    Ok(report)
}

/// A scan lasts until the oldest set is spent, so even budgets suit it, and packs of four values.
fn shape_for_scans(options: &mut Options) -> Result<()> {
    let workload = plan::workload(options)?;
    let block_size = (4 * u64::from(workload.value_size)).min(64 << 10);
    let needed = workload.packed_blocks(block_size);
    let blocks = needed + needed / 32 + 16;
    let budget = (blocks.isqrt() as u32).div_ceil(20);
    let sets = budgets::least_batch(blocks, budget);
    let batch = u64::from(budget * sets);
    options.shape.block_size = Some(block_size);
    options.shape.capacity = Some(blocks * block_size);
    options.shape.budgets = Some(format!("{budget}x{sets}").parse()?);
    options.shape.catalog_area = Some((640 * batch).clamp(32 << 10, 64 << 20));
    // What is under way must reach over many sets, since each gives only its budget.
    let under_way = (40 * batch as usize).min((128 << 20) / workload.value_size as usize);
    let requests = under_way / options.per_request.unwrap_or(1);
    options
        .clients
        .get_or_insert(requests.clamp(1, plan::USUAL_CLIENTS));
    options
        .max_requests
        .get_or_insert((2 * under_way).max(4096));
    Ok(())
}

async fn without_locality(
    rig: &Rig,
    system: &System,
    plan: &Plan,
) -> Result<[(&'static str, Figures); 4]> {
    let (keys, traffic, window) = (&plan.workload, plan.traffic, plan.window);
    let reads = keys.uniform(0.0);
    Ok([
        (
            "import",
            system.each_key(rig, keys, Op::Put, traffic).await?,
        ),
        (
            "read_back",
            system.each_key(rig, keys, Op::Get, traffic).await?,
        ),
        ("uniform", system.timed(rig, keys, traffic, window).await?),
        (
            "cold_reads",
            system.timed(rig, &reads, traffic, window).await?,
        ),
    ])
}

pub(super) async fn running_gateway(
    rig: &mut Rig,
    options: &Options,
    endpoint: &Endpoint,
) -> Result<Report> {
    let workload = plan::workload(options)?;
    let status = endpoint.status().await?;
    let traffic = plan::traffic(options, &workload, status.batch)?;
    let needed = workload.blocks(status.block_size.into());
    let free = status
        .capacity_blocks
        .saturating_sub(status.engine.used_blocks);
    ensure!(
        needed <= free,
        "the keys fill {needed} blocks and the gateway has {free} free; use fewer keys"
    );
    endpoint.ready().await?;

    let path = format!("/v1/{}", fresh_name());
    let system = || -> Result<System> {
        let client = Client::new(&workload, Priority::Normal)?;
        let mut system = System::of_gateway(client, endpoint.clone(), Meter::default());
        let (endpoint, path) = (endpoint.clone(), path.clone());
        system.destination = Destination::Rest { endpoint, path };
        Ok(system)
    };
    let (cloak, cleaner) = (system()?, system()?);
    endpoint.demand("PUT", &path).await?;
    let bulk = plan::bulk_traffic(&workload, status.batch);
    let (display, keys, gateway) = (rig.display(), workload.clone(), endpoint.clone());
    rig.defer(async move {
        let remove = async || {
            cleaner.each_key(&display, &keys, Op::Delete, bulk).await?;
            gateway.demand("DELETE", &path).await
        };
        // The writes of an interrupted load may land after the first round of deletes.
        if remove().await.is_err() {
            remove()
                .await
                .with_context(|| format!("the bucket {path} is left; delete it"))?;
        }
        Ok(())
    });

    cloak.preload(rig, &workload, status.batch).await?;
    cloak.warm_up(rig, status.warm_up_ticks).await?;
    let (batch, interval) = (status.batch, status.interval_ms);
    let mut report = Report::new(vec![
        format!("workload  {}", workload.describe()),
        format!("load      {}", traffic.describe()),
        format!("gateway   {endpoint}, a batch of {batch} every {interval} ms"),
    ]);
    report.add_run(
        "cloak",
        replay(rig, &cloak, options, &workload, traffic).await?,
    );
    Ok(report)
}

/// As [`on_a_new_store`], with as many clients as suit it best, unless their number is given.
pub(super) async fn on_a_new_store_at_its_best(
    rig: &mut Rig,
    options: &Options,
    plan: &Plan,
) -> Result<Figures> {
    if options.clients.is_some() {
        return on_a_new_store(rig, options, plan).await;
    }
    let cloak = Embedded::loaded(rig, &options.place, plan).await?.system;
    let usual = plan.traffic.clients;
    let counts = [usual / 2, usual, (2 * usual).min(plan::USUAL_CLIENTS)];
    let figures = with_the_best(rig, &cloak, (options, plan), (&counts, CLOAK_TRIAL)).await?;
    drop(cloak);
    rig.undo_all().await;
    Ok(figures)
}

/// Loads a store, measures the plan's workload on it, and removes it again.
pub(super) async fn on_a_new_store(
    rig: &mut Rig,
    options: &Options,
    plan: &Plan,
) -> Result<Figures> {
    let cloak = Embedded::loaded(rig, &options.place, plan).await?.system;
    let figures = replay(rig, &cloak, options, &plan.workload, plan.traffic).await?;
    drop(cloak);
    rig.undo_all().await;
    Ok(figures)
}

/// A trace runs once from start to end, unless a duration is given.
async fn replay(
    rig: &Rig,
    system: &System,
    options: &Options,
    workload: &Workload,
    traffic: Traffic,
) -> Result<Figures> {
    let Some(pass) = workload.trace_pass().filter(|_| options.duration.is_none()) else {
        return system
            .timed(rig, workload, traffic, plan::window(options))
            .await;
    };
    let until = Until::Done(pass.len() as u64);
    system
        .measure(rig, "replaying the trace", Box::new(pass), traffic, until)
        .await
}

/// Cloak needs thousands of clients to fill its batches, and the baseline may do better with few.
/// Short trials find the count at which `system` is fastest; then it is measured there.
pub(super) async fn at_its_best(
    rig: &Rig,
    system: &System,
    options: &Options,
    plan: &Plan,
) -> Result<Figures> {
    let counts = [1, 4, 16, 64].map(|part| plan.traffic.clients / part);
    with_the_best(rig, system, (options, plan), (&counts, TRIAL)).await
}

async fn with_the_best(
    rig: &Rig,
    system: &System,
    (options, plan): (&Options, &Plan),
    (counts, window): (&[usize], Window),
) -> Result<Figures> {
    let (mut best, mut wrong_values) = ((0.0, plan.traffic), 0);
    for &clients in counts.iter().filter(|&&n| n > 0 && options.rate.is_none()) {
        let traffic = Traffic {
            clients,
            ..plan.traffic
        };
        let trial = system.timed(rig, &plan.workload, traffic, window).await?;
        wrong_values += trial.wrong_values;
        if trial.ops_per_s > best.0 {
            best = (trial.ops_per_s, traffic);
        }
    }
    let mut figures = replay(rig, system, options, &plan.workload, best.1).await?;
    figures.wrong_values += wrong_values;
    Ok(figures)
}

async fn baseline(rig: &mut Rig, site: &Site, workload: &Workload) -> Result<System> {
    let store = site.store.clone();
    let destination = serve_backend(rig, Baseline::plain(store)).await?;
    System::unprotected("baseline", workload, destination)
}

pub(super) async fn add_baselines(
    rig: &mut Rig,
    options: &Options,
    plan: &Plan,
    report: &mut Report,
    target: Option<Target>,
) -> Result<()> {
    let site = Site::for_baseline(rig, &options.place).await?;
    let mut system = baseline(rig, &site, &plan.workload).await?;
    system.preload(rig, &plan.workload, 0).await?;
    let plain = at_its_best(rig, &system, options, plan).await?;
    let clients = plain.clients;
    report.add_run("baseline", plain);
    let shows_crowding = clients != plan.traffic.clients;
    if shows_crowding {
        let crowded = replay(rig, &system, options, &plan.workload, plan.traffic).await?;
        report.add_run("baseline_crowded", crowded);
    }

    rig.undo_last().await?;
    let cache = Arc::new(Cache::new(plan.settings.cache_bytes.unwrap_or_default()));
    system.label = "baseline with a cache".to_owned();
    system.counters = Counters::Cache(cache.clone());
    let cached = Baseline {
        cache: Some(cache),
        ..Baseline::plain(site.store)
    };
    system.destination = serve_backend(rig, cached).await?;
    let traffic = Traffic {
        clients,
        ..plan.traffic
    };
    let cached = replay(rig, &system, options, &plan.workload, traffic).await?;
    report.add_run("baseline_cached", cached);

    // In an open loop the clients set the throughput, so there is nothing to compare.
    if options.rate.is_none() {
        report.add_share("cloak", "baseline", target);
        report.add_share("cloak", "baseline_cached", None);
        if shows_crowding {
            report.add_share("cloak", "baseline_crowded", None);
        }
    }
    Ok(())
}
