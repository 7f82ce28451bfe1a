//! Cloak's load generator, the unsafe baseline that it is compared with, and their reports.
//!
//! [`run`] carries out one [`Scenario`] in a fresh prefix or bucket, and removes it afterwards.

mod baseline;
mod client;
mod floor;
mod ledger;
mod measure;
mod options;
mod plan;
mod report;
mod rig;
mod scenarios;
mod usage;
mod values;
mod workload;

use anyhow::Result;

pub use client::Endpoint;
pub use options::{Options, Place, Scenario};
pub use report::Report;
pub use rig::Progress;
pub use workload::Pattern;

/// Runs a benchmark. If `interrupted` resolves first, it tidies up and returns `None`.
pub async fn run(
    options: Options,
    progress: Progress,
    interrupted: impl Future<Output = ()>,
) -> Result<Option<Report>> {
    options.check()?;
    let mut rig = rig::Rig::new(progress);
    let outcome = tokio::select! {
        report = Box::pin(scenarios::run(&mut rig, options)) => report.map(Some),
        () = interrupted => Ok(None),
    };
    rig.undo_all().await;
    outcome
}
