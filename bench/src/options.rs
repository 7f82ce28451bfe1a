//! What a user may ask of a benchmark.

use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, ensure};
use cloak_engine::Ack;
use cloak_planner::Wishes;

use crate::client::Endpoint;
use crate::relay::Latency;
use crate::values::{MAX_OBJECT_BYTES, MAX_VALUE_BYTES, MIN_VALUE_BYTES};
use crate::workload::Pattern;

/// A named benchmark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scenario {
    /// Cloak beside the unsafe baseline, or load on a running gateway.
    #[default]
    Compare,
    /// The paper's comparison, at a million values, with both kinds of acknowledgement.
    Throughput,
    /// The paper's batch and interval, and the CPU that a tick takes.
    PaperBatch,
    /// Cloak beside direct calls to an S3 server.
    Direct,
    /// Cold reads and durable writes under light load.
    Latency,
    /// Memory and CPU with ten times the objects.
    Scale,
    /// The paper's four sweeps.
    Sweeps,
    /// Workloads without locality.
    BadCases,
    /// The time to start on a loaded store.
    Recovery,
    /// The time until a standby serves after a crash.
    Takeover,
    /// Ten times the load that a gateway can carry.
    Overload,
    /// Constant overwrites of a full store.
    Full,
}

impl Scenario {
    const NAMES: [(&str, Self); 12] = [
        ("compare", Self::Compare),
        ("throughput", Self::Throughput),
        ("paper-batch", Self::PaperBatch),
        ("direct", Self::Direct),
        ("latency", Self::Latency),
        ("scale", Self::Scale),
        ("sweeps", Self::Sweeps),
        ("bad-cases", Self::BadCases),
        ("recovery", Self::Recovery),
        ("takeover", Self::Takeover),
        ("overload", Self::Overload),
        ("full", Self::Full),
    ];
}

impl FromStr for Scenario {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut names = Self::NAMES.into_iter();
        let found = names.find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        found.map(|(_, scenario)| scenario).ok_or_else(|| {
            let names = Self::NAMES.map(|(name, _)| name).join(", ");
            format!("the scenarios are {names}")
        })
    }
}

/// A named benchmark of the gateway's disk. Unless the store is on S3, it runs behind a relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskScenario {
    /// A large object reads back at once, and after a restart.
    Fresh,
    /// The same without a disk, against the planner's worst case.
    FreshWithoutDisk,
    /// A mirror that acknowledges from its disk, beside direct calls.
    Mirror,
    /// The memory and the restarts of a large store with a small batch.
    Large,
    /// A backup and a check beside a gateway under load.
    Backup,
}

impl FromStr for DiskScenario {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().to_ascii_lowercase().as_str() {
            "fresh" => Ok(Self::Fresh),
            "fresh-no-disk" => Ok(Self::FreshWithoutDisk),
            "mirror" => Ok(Self::Mirror),
            "large" => Ok(Self::Large),
            "backup" => Ok(Self::Backup),
            _ => Err("those at S3's latency are fresh, fresh-no-disk, mirror, large and backup"),
        }
    }
}

/// What is measured.
#[derive(Clone, Default)]
pub enum Place {
    /// A storage node inside this process, reached over loopback.
    #[default]
    OwnNode,
    /// A store inside this process, with no network in between.
    Memory,
    /// A storage node by its `tcp://` URL, or a folder by its `file://` URL.
    Node(String),
    /// A bucket, by its `s3://` URL.
    S3(String),
    /// A running gateway.
    Target(Endpoint),
}

/// Whatever is `None` is chosen by the scenario.
#[derive(Clone, Default)]
pub struct Options {
    /// Which benchmark to run.
    pub scenario: Scenario,
    /// Where to run it.
    pub place: Place,
    /// A trace file, which replaces the synthetic workload.
    pub trace: Option<PathBuf>,
    /// How the synthetic workload picks keys.
    pub pattern: Option<Pattern>,
    /// The number of keys.
    pub keys: Option<u32>,
    /// The bytes in a value.
    pub value_size: Option<u64>,
    /// The Zipf exponent.
    pub skew: Option<f64>,
    /// The share of operations that write, from 0 to 1.
    pub write_share: Option<f64>,
    /// Seeds the workload.
    pub seed: u64,
    /// The number of connections.
    pub clients: Option<usize>,
    /// The requests that a connection sends before it reads their replies.
    pub pipeline: Option<usize>,
    /// The operations in a request. Above 1 they take the many-operations route.
    pub per_request: Option<usize>,
    /// Operations a second, for an open loop.
    pub rate: Option<f64>,
    /// How long each measurement lasts.
    pub duration: Option<Duration>,
    /// How long the load runs before each measurement.
    pub settle: Option<Duration>,
    /// The shape flags.
    pub shape: Wishes,
    /// When the gateway acknowledges a write.
    pub ack: Option<Ack>,
    /// The bytes of the gateway's cache.
    pub cache: Option<u64>,
    /// The gateway's lease.
    pub lease: Option<Duration>,
    /// The gateway's fixed wait before each storage request.
    pub guard: Option<Duration>,
    /// The operations that the gateway admits at once.
    pub max_requests: Option<usize>,
}

/// What goes beyond [`Options`].
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Extras {
    /// Puts a relay with these latencies before the store, for Cloak and the baselines alike.
    pub latency: Option<Latency>,
    /// Runs in place of [`Options::scenario`].
    pub disk_scenario: Option<DiskScenario>,
    /// The `redis://` URL of a Valkey or Redis server, which [`Scenario::Throughput`] measures too.
    pub valkey: Option<String>,
    /// Runs the whole scenario this often, and reports the median of each result.
    pub runs: Option<usize>,
}

impl Extras {
    /// As [`Options::check`], for `options` with these extras.
    pub fn check(&self, options: &Options) -> Result<()> {
        within("--runs", self.runs, 1..=99)?;
        let is_ours = !matches!(options.place, Place::Target(_));
        ensure!(
            is_ours || self.latency.is_none(),
            "no relay can be put behind a running gateway"
        );
        ensure!(
            self.valkey.is_none()
                || (options.scenario == Scenario::Throughput && self.disk_scenario.is_none()),
            "only the scenario `throughput` takes --valkey"
        );
        if self.disk_scenario.is_none() {
            return options.check();
        }
        within(
            "--value-size",
            options.value_size,
            MIN_VALUE_BYTES..=MAX_OBJECT_BYTES,
        )?;
        let Options {
            ack,
            cache,
            lease,
            guard,
            max_requests,
            shape,
            ..
        } = options;
        let is_tuned = ack.is_some() || cache.is_some() || max_requests.is_some();
        let is_tuned = is_tuned || lease.or(*guard).is_some();
        ensure!(
            !is_tuned && shape.preset.is_none() && shape.budgets.is_none(),
            "this scenario sets up its own gateway, and takes no preset or budgets"
        );
        // It is bound by the same rules as any scenario with a gateway and a workload of its own.
        let alike = Options {
            scenario: Scenario::Recovery,
            value_size: None,
            ..options.clone()
        };
        alike.check()
    }
}

impl Options {
    /// Refuses a value past its limit, and options that do not go together.
    pub fn check(&self) -> Result<()> {
        let hour = Duration::from_secs(3600);
        let sizes = MIN_VALUE_BYTES..=MAX_VALUE_BYTES;
        let operations = 1..=cloak_gateway::wire::MAX_OPERATIONS;
        within("--keys", self.keys, 1..=100_000_000)?;
        within("--value-size", self.value_size, sizes)?;
        within("--skew", self.skew, 0.0..=10.0)?;
        within("--write-share", self.write_share, 0.0..=1.0)?;
        within("--clients", self.clients, 1..=60_000)?;
        within("--pipeline", self.pipeline, 1..=1024)?;
        within("--per-request", self.per_request, operations)?;
        within("--max-requests", self.max_requests, 1..=1 << 24)?;
        within("--rate", self.rate, 1.0..=10_000_000.0)?;
        within(
            "--duration",
            self.duration,
            Duration::from_millis(100)..=hour,
        )?;
        within("--settle", self.settle, Duration::ZERO..=hour)?;

        let compares = self.scenario == Scenario::Compare;
        ensure!(
            compares || !matches!(self.place, Place::Target(_)),
            "a scenario starts its own gateway; leave out the scenario or --target"
        );
        let replays = matches!(
            self.scenario,
            Scenario::Compare | Scenario::Throughput | Scenario::PaperBatch | Scenario::Direct
        );
        ensure!(
            replays || self.trace.is_none(),
            "this scenario has a workload of its own; leave out --trace"
        );
        Ok(())
    }
}

fn within<T: PartialOrd + Debug>(
    flag: &str,
    value: Option<T>,
    range: RangeInclusive<T>,
) -> Result<()> {
    let (least, most) = (range.start(), range.end());
    ensure!(
        value.is_none_or(|value| range.contains(&value)),
        "{flag} must be from {least:?} to {most:?}"
    );
    Ok(())
}
