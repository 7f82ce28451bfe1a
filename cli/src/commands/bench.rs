//! `cloak bench`.

use std::fs::{self, OpenOptions};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cloak_bench::{
    DiskScenario, Endpoint, Extras, Latency, Options, Pattern, Place, Report, Scenario,
};
use cloak_engine::Ack;
use tokio_util::sync::CancellationToken;

use crate::args::{AckArg, ShapeArgs};
use crate::exit::Exit;
use crate::runtime::{self, StopSignals};
use crate::store_url::StoreUrl;
use crate::{client, progress, settings, units};

/// Measure Cloak beside an unprotected store, or put load on a running gateway
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cloak bench
  cloak bench --trace accesses.csv.gz --store s3://BUCKET/PREFIX
  cloak bench --target https://gateway:8443 --token-file token --rate 500
  cloak bench direct --latency s3
  cloak bench sweeps --svg sweeps.svg

Scenarios:
  compare      Cloak beside the unsafe baseline, with and without a cache
  throughput   The paper's comparison, at a million values
  paper-batch  A batch of 4,000 every 20 ms, and its CPU against the floor
  direct       Cloak beside direct calls to an S3 server; needs --store s3://... or --latency
  latency      Cold reads and durable writes under light load
  scale        Memory an object, and CPU a slot with ten times the objects
  sweeps       The paper's sweeps of skew, batch, value size and cache
  bad-cases    Bulk import, reading everything back, uniform keys and cold reads
  recovery     The time to start on a million objects
  takeover     The time until a standby serves after a crash
  overload     Ten times the load that a gateway can carry
  full         Constant overwrites of a full store

Those measure a gateway without a disk. These measure its disk and its backups, at S3's latency:
  fresh          A 100 MiB object reads back at once, and after a restart
  fresh-no-disk  A 16 MiB object does so without a disk, against the planned worst case
  mirror         A mirror with --ack disk, beside direct calls
  large          The memory and the restarts of an 8 GiB store with a batch of 16
  backup         A backup and a check beside a gateway under steady load

It works in a fresh prefix or bucket, and removes it afterwards. A wrong value gives exit code 1.")]
pub(crate) struct Args {
    /// What to measure; see the list below
    #[arg(default_value = "compare")]
    scenario: Choice,

    /// The store: s3://BUCKET/PREFIX, file:///FOLDER, tcp://HOST:PORT or mem:
    /// [default: a node in this process]
    #[arg(long, value_name = "URL", conflicts_with = "target")]
    store: Option<StoreUrl>,

    /// Reach the store through a relay with the latencies of `s3` or `express`
    #[arg(long, value_name = "CLASS", conflicts_with = "target")]
    latency: Option<Latency>,

    /// With `throughput`, also measure this Valkey or Redis server, as the ceiling
    #[arg(long, value_name = "URL", conflicts_with = "target")]
    valkey: Option<String>,

    /// Load this running gateway instead of starting one
    #[arg(long, value_name = "URL")]
    target: Option<String>,

    /// Show the target the first token of this file; or set CLOAK_TOKEN
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Trust the target's certificate by the PEM certificates in this file
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,

    /// Run the scenario this often, and report the median of each result [default: 1]
    #[arg(long, value_name = "N")]
    runs: Option<usize>,

    /// Print the results as one JSON object
    #[arg(long)]
    json: bool,

    /// Also draw the results in this SVG file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,

    #[command(flatten)]
    workload: WorkloadArgs,

    #[command(flatten)]
    load: LoadArgs,

    #[command(flatten)]
    gateway: GatewayArgs,
}

/// A scenario, and the one of the disk that replaces it.
#[derive(Clone, Copy)]
struct Choice(Scenario, Option<DiskScenario>);

impl FromStr for Choice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text.parse(), text.parse()) {
            (Ok(scenario), _) => Ok(Self(scenario, None)),
            (_, Ok(of_disk)) => Ok(Self(Scenario::default(), Some(of_disk))),
            (Err(these), Err(those)) => Err(format!("{these}; {those}")),
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Workload (a scenario may have other defaults)")]
struct WorkloadArgs {
    /// Replay this CSV file, once or for --duration
    #[arg(long, value_name = "FILE", conflicts_with_all = ["workload", "keys", "skew", "write_share"])]
    trace: Option<PathBuf>,

    /// `recency` (Zipf over reuse distance), `popularity` (Zipf over keys) or `uniform`
    /// [default: recency]
    #[arg(long, value_name = "NAME")]
    workload: Option<Pattern>,

    /// The number of keys [default: 100000; 2000 on s3:// or with --target]
    #[arg(long, value_name = "N")]
    keys: Option<u32>,

    /// The size of a value, and by default of a block [default: 1KiB]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    value_size: Option<u64>,

    /// The Zipf exponent [default: 1]
    #[arg(long, value_name = "S")]
    skew: Option<f64>,

    /// The share of operations that write, from 0 to 1 [default: 0.5]
    #[arg(long, value_name = "SHARE")]
    write_share: Option<f64>,

    /// The same seed gives the same operations
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Load")]
struct LoadArgs {
    /// Connections [default: enough to fill the batches, at most 4000]
    #[arg(long, value_name = "N")]
    clients: Option<usize>,

    /// Operations in a request; above 1, by the binary many-operations route [default: 1]
    #[arg(long, value_name = "N")]
    per_request: Option<usize>,

    /// Requests that a connection sends before it reads their replies [default: 1]
    #[arg(long, value_name = "N")]
    pipeline: Option<usize>,

    /// Offer this many operations a second, in an open loop [default: as many as are answered]
    #[arg(long, value_name = "N")]
    rate: Option<f64>,

    /// The length of each measurement [default: 3s]
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    duration: Option<Duration>,

    /// Time under load before each measurement [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    settle: Option<Duration>,
}

/// The flags of a gateway that the benchmark starts itself.
#[derive(clap::Args)]
#[command(next_help_heading = "Gateway (as for `cloak serve`)")]
struct GatewayArgs {
    /// When a write is acknowledged [default: durable]
    #[arg(long, value_name = "WHEN", ignore_case = true)]
    ack: Option<AckArg>,

    /// The cache, also of the baseline that has one [default: 1000 values]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    cache: Option<u64>,

    /// The lease
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    lease: Option<Duration>,

    /// The fixed wait before each storage request
    #[arg(long, value_name = "TIME", value_parser = units::duration_or_zero)]
    guard: Option<Duration>,

    /// The most operations at work at once
    #[arg(long, value_name = "N")]
    max_requests: Option<usize>,

    #[command(flatten)]
    shape: ShapeArgs,
}

pub(super) fn run(args: Args) -> Result<()> {
    let options = args.options()?;
    args.extras()
        .check(&options)
        .map_err(|error| Exit::Usage.error(error))?;
    args.svg.as_deref().map(check_writable).transpose()?;
    if cfg!(debug_assertions) {
        tracing::warn!("this is a debug build, so its figures say little");
    }
    runtime::serve(async {
        let report = measure(options, args.extras()).await?;
        match args.json {
            true => println!("{}", serde_json::to_string_pretty(&report)?),
            false => print!("{report}"),
        }
        if let Some(path) = &args.svg {
            fs::write(path, report.to_svg()?).with_context(|| cannot_write(path))?;
        }
        let wrong = report.wrong_values();
        ensure!(wrong == 0, "{wrong} reads returned a wrong value");
        Ok(())
    })
}

/// The first stop signal ends the load and leaves time to tidy up; a second one does not.
async fn measure(options: Options, extras: Extras) -> Result<Report> {
    let mut signals = StopSignals::new()?;
    let stop = CancellationToken::new();
    let second_signal = async {
        signals.next().await;
        tracing::info!("removing what the benchmark made; a second signal exits at once");
        stop.cancel();
        signals.next().await;
    };
    let report = tokio::select! {
        report = cloak_bench::run_with(options, extras, progress::items, stop.cancelled()) => report?,
        () = second_signal => None,
    };
    report.ok_or_else(|| Exit::Interrupted.error("interrupted"))
}

impl Args {
    fn options(&self) -> Result<Options> {
        let (workload, load, gateway) = (&self.workload, &self.load, &self.gateway);
        Ok(Options {
            scenario: self.scenario.0,
            place: self.place()?,
            trace: workload.trace.clone(),
            pattern: workload.workload,
            keys: workload.keys,
            value_size: workload.value_size,
            skew: workload.skew,
            write_share: workload.write_share,
            seed: workload.seed,
            clients: load.clients,
            pipeline: load.pipeline,
            per_request: load.per_request,
            rate: load.rate,
            duration: load.duration,
            settle: load.settle,
            shape: gateway.shape.wishes(),
            ack: gateway.ack.map(Ack::from),
            cache: gateway.cache,
            lease: gateway.lease,
            guard: gateway.guard,
            max_requests: gateway.max_requests,
        })
    }

    fn extras(&self) -> Extras {
        let mut extras = Extras::default();
        extras.latency = self.latency;
        extras.disk_scenario = self.scenario.1;
        extras.runs = self.runs;
        extras.valkey = self.valkey.clone();
        extras
    }

    fn place(&self) -> Result<Place> {
        let Some(url) = &self.target else {
            return Ok(match self.store.clone() {
                None => Place::OwnNode,
                Some(StoreUrl::Memory) => Place::Memory,
                Some(StoreUrl::Node(url) | StoreUrl::Folder(url)) => Place::Node(url),
                Some(StoreUrl::S3(url)) => Place::S3(url),
            });
        };
        if let Some(flag) = settings::typed_flags::<GatewayArgs>().first() {
            let cause = format!("--{flag} cannot change a running gateway; leave it out");
            return Err(Exit::Usage.error(cause));
        }
        let token = client::token(self.token_file.as_deref())?;
        let tls = || client::tls_config(true, self.ca_file.as_deref());
        let endpoint = Endpoint::new(url, token.as_deref(), tls);
        endpoint
            .map(Place::Target)
            .map_err(|error| Exit::Usage.error(error))
    }
}

/// Finds a bad path before the minutes of measuring, and leaves the file as it was.
fn check_writable(path: &Path) -> Result<()> {
    let existed = path.symlink_metadata().is_ok();
    let opened = OpenOptions::new().append(true).create(true).open(path);
    opened.with_context(|| cannot_write(path))?;
    if !existed {
        fs::remove_file(path).with_context(|| cannot_write(path))?;
    }
    Ok(())
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}
