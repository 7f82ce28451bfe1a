//! The paper's comparison: Cloak beside each baseline, and beside a real in-memory server.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use cloak_engine::Ack;

use super::compare::{add_baselines, at_its_best, on_a_new_store_at_its_best};
use crate::baseline::{Baseline, Batches, Cache};
use crate::client::{Destination, Valkey};
use crate::gateways::serve_backend;
use crate::measure::{Counters, System};
use crate::options::Options;
use crate::plan::{self, Plan};
use crate::report::Target::AtLeast;
use crate::report::{Figures, Report};
use crate::rig::Rig;
use crate::site::{Site, fresh_name};
use crate::threads::{Priority, Threads};

const PAPER_BATCH: usize = 4000;
const PAPER_INTERVAL: Duration = Duration::from_millis(20);

pub(super) async fn throughput(
    rig: &mut Rig,
    mut options: Options,
    valkey: Option<&str>,
) -> Result<Report> {
    options.keys.get_or_insert(1_000_000);
    options.ack.get_or_insert(Ack::Memory);
    options.times(2, 5);
    let plan = Plan::new(&options)?;
    // First, so that a wrong address is found at once.
    let ceiling = match valkey {
        Some(url) => Some(on_valkey(rig, &options, &plan, url).await?),
        None => None,
    };

    let mut report = Report::new(plan.describe());
    report.add_run(
        "cloak",
        on_a_new_store_at_its_best(rig, &options, &plan).await?,
    );
    let also_durable = plan.settings.ack == Ack::Memory;
    if also_durable {
        let mut durable = plan.clone();
        durable.settings.ack = Ack::Durable;
        options.ack = Some(Ack::Durable);
        durable.traffic = plan::traffic(&options, &plan.workload, plan.shape.batch())?;
        let figures = on_a_new_store_at_its_best(rig, &options, &durable).await?;
        report.add_run("cloak_durable", figures);
    }
    let [target, durable_target] = match (&options.trace, also_durable) {
        (Some(_), _) => [90.0; 2],
        (None, true) => [100.0, 80.0],
        (None, false) => [80.0; 2],
    };
    add_baselines(rig, &options, &plan, &mut report, Some(AtLeast(target))).await?;
    rig.undo_all().await;
    report.add_run("baseline_paper", in_batches(rig, &options, &plan).await?);
    report.add_share("cloak", "baseline_paper", None);
    if let Some(figures) = ceiling {
        report.add_run("valkey", figures);
        report.add_share("cloak", "valkey", None);
    }
    if also_durable {
        report.add_share("cloak_durable", "baseline", Some(AtLeast(durable_target)));
    }
    Ok(report)
}

/// The baseline of the authors' code.
async fn in_batches(rig: &mut Rig, options: &Options, plan: &Plan) -> Result<Figures> {
    let store = Site::for_baseline(rig, &options.place).await?.store;
    let batches = Arc::new(Batches::new(PAPER_BATCH));
    let threads = Threads::new("cloak-batches", 1, Priority::Normal)?;
    let run = batches.clone().run(store.clone(), PAPER_INTERVAL);
    threads.handle().spawn(run);
    rig.keep(threads);

    let cache = Arc::new(Cache::new(plan.settings.cache_bytes.unwrap_or_default()));
    let baseline = Baseline {
        store,
        cache: Some(cache.clone()),
        batches: Some(batches),
    };
    let destination = serve_backend(rig, baseline).await?;
    let mut system = System::unprotected("the paper's baseline", &plan.workload, destination)?;
    system.counters = Counters::Cache(cache);
    loaded_at_its_best(rig, system, options, plan).await
}

async fn on_valkey(rig: &mut Rig, options: &Options, plan: &Plan, url: &str) -> Result<Figures> {
    let valkey = Arc::new(Valkey::new(url, fresh_name())?);
    let reached = valkey.connect().await;
    reached.context("cannot reach the server of --valkey")?;
    let (used, keys) = (valkey.clone(), plan.workload.keys);
    rig.defer(async move { used.remove(keys).await });
    let system = System::unprotected("valkey", &plan.workload, Destination::Valkey(valkey))?;
    loaded_at_its_best(rig, system, options, plan).await
}

async fn loaded_at_its_best(
    rig: &mut Rig,
    system: System,
    options: &Options,
    plan: &Plan,
) -> Result<Figures> {
    system.preload(rig, &plan.workload, 0).await?;
    let figures = at_its_best(rig, &system, options, plan).await?;
    drop(system);
    rig.undo_all().await;
    Ok(figures)
}
