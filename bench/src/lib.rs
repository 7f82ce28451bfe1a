//! Cloak's load generator, the unsafe baseline that it is compared with, and their reports.
//!
//! [`run`] carries out one [`Scenario`] in a fresh prefix or bucket, and removes it afterwards.

mod baseline;
mod client;
mod floor;
mod gateways;
mod ledger;
mod measure;
mod options;
mod plan;
mod relay;
mod report;
mod rig;
mod scenarios;
mod site;
mod threads;
mod usage;
mod values;
mod workload;

use anyhow::Result;

pub use client::Endpoint;
pub use options::{DiskScenario, Extras, Options, Place, Scenario};
pub use relay::{Latency, Relay};
pub use report::Report;
pub use rig::Progress;
pub use workload::Pattern;

/// Runs a benchmark. If `interrupted` resolves first, it tidies up and returns `None`.
pub async fn run(
    options: Options,
    progress: Progress,
    interrupted: impl Future<Output = ()>,
) -> Result<Option<Report>> {
    run_with(options, Extras::default(), progress, interrupted).await
}

/// As [`run`], with [`Extras`].
pub async fn run_with(
    options: Options,
    extras: Extras,
    progress: Progress,
    interrupted: impl Future<Output = ()>,
) -> Result<Option<Report>> {
    extras.check(&options)?;
    let (mut interrupted, mut reports) = (std::pin::pin!(interrupted), Vec::new());
    for _ in 0..extras.runs.unwrap_or(1) {
        match run_once(options.clone(), &extras, progress, &mut interrupted).await? {
            Some(report) => reports.push(report),
            None => return Ok(None),
        }
    }
    Ok(Some(Report::median(reports)))
}

async fn run_once(
    mut options: Options,
    extras: &Extras,
    progress: Progress,
    interrupted: impl Future<Output = ()>,
) -> Result<Option<Report>> {
    let mut rig = rig::Rig::new(progress);
    let mut latency = extras.latency;
    if let Some(scenario) = extras.disk_scenario {
        scenarios::disk::settle_place(&mut rig, scenario, &mut options.place)?;
        if !matches!(options.place, Place::S3(_)) {
            latency.get_or_insert(Latency::Standard);
        }
    }
    if let Some(latency) = latency {
        let relay = Place::S3(latency.store_url().to_owned());
        let (behind, seed) = (std::mem::replace(&mut options.place, relay), options.seed);
        rig.detour = Some(rig::Detour {
            latency,
            seed,
            behind,
        });
    }
    let scenario = async {
        match extras.disk_scenario {
            Some(scenario) => scenarios::disk::run(&mut rig, scenario, options).await,
            None => scenarios::run(&mut rig, options, extras.valkey.as_deref()).await,
        }
    };
    let mut outcome = tokio::select! {
        report = Box::pin(scenario) => report.map(Some),
        () = interrupted => Ok(None),
    };
    rig.undo_all().await;
    if let (Ok(Some(report)), Some(latency)) = (&mut outcome, latency) {
        let line = format!("store     behind a relay with the latencies of {latency}");
        report.setup.push(line);
    }
    outcome
}
