//! What a gateway may choose anew at each start, and the defaults that follow from the shape.

use std::path::PathBuf;
use std::time::Duration;

use cloak_pace::Pace;
use cloak_protocol::{Limits, Shape};

use crate::clock::OBEYS_SEEDS;
use crate::open::OpenError;
use crate::options::Options;

const DAY: Duration = Duration::from_secs(24 * 3600);
/// Less than this is sealed before another thread is under way.
const SEALER_BYTES: usize = 4 << 20;
const MAX_SEALERS: usize = 8;

/// How a gateway runs. `None` takes the default.
///
/// For a store that outlives the process, begin with [`Settings::with_witness`].
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The time between ticks. Default: the store's.
    pub interval: Option<Duration>,
    /// When a write is acknowledged.
    pub ack: Ack,
    /// How long a gateway answers without an append, and so how long a takeover waits.
    /// Default: 40 intervals, and at least 5 s and 6 of the pace's slowest.
    pub lease: Option<Duration>,
    /// The time that load-dependent work may take before a request is due to leave.
    /// Default: by the size of a batch, and at most a fifth of the interval.
    pub guard: Option<Duration>,
    /// The memory for recently used blocks. Default: 32 MiB.
    pub cache_bytes: Option<u64>,
    /// Where the last record is noted, to catch a rolled-back bucket. Default: nowhere.
    pub witness: Witness,
    /// The operations under way at once; the next gets [`Error::Busy`](crate::Error::Busy).
    /// Default: four batches, or as many blocks as fill 64 MiB if that is more. Those are at least
    /// 128, and at most 4,096 or 16 batches, whichever is more.
    pub max_requests: Option<usize>,
    /// When a reader or upload that does nothing is dropped. Default: 60 s.
    pub idle_timeout: Option<Duration>,
    /// When an open multipart upload is aborted. Default: 7 days.
    pub multipart_timeout: Option<Duration>,
    /// For tests only: takes all randomness from this seed, which voids every secret, and runs on
    /// the caller's runtime and clock without threads. Refused without the feature `simulation`.
    #[doc(hidden)]
    pub simulation: Option<u64>,
}

impl Settings {
    /// The defaults, and a witness in `folder`, which is made if need be and may serve many stores.
    /// Keep it on a disk that outlives the process.
    pub fn with_witness(folder: impl Into<PathBuf>) -> Self {
        Self {
            witness: Witness::Folder(folder.into()),
            ..Self::default()
        }
    }
}

/// When a write is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ack {
    /// Once it is in the bucket.
    #[default]
    Durable,
    /// An unconditional PUT at once, as in the paper. A crash loses the last such writes.
    Memory,
}

/// Where the witness is kept.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Witness {
    /// Nowhere: a restart cannot tell an older copy of the bucket from the current one.
    #[default]
    None,
    /// In this file.
    File(PathBuf),
    /// In a file of this folder that is named after the store's id.
    Folder(PathBuf),
}

/// [`Settings`] with the defaults filled in and the limits checked.
pub(crate) struct Tuning {
    pub(crate) pace: Pace,
    /// The pace's fastest.
    pub(crate) interval: Duration,
    pub(crate) jitter: Option<Duration>,
    pub(crate) lease: Duration,
    pub(crate) guard: Duration,
    /// How long a plan may wait for the namespace: a guard, unless that is too short for any use.
    pub(crate) patience: Duration,
    pub(crate) multipart_timeout: Duration,
    pub(crate) lifecycle_day: Option<Duration>,
    pub(crate) max_requests: usize,
    /// The blocks that readers share for reading ahead.
    pub(crate) read_ahead: usize,
    /// A stop takes this many ticks whatever is waiting, so its length shows nothing.
    pub(crate) drain_ticks: u64,
    /// A stop is long enough that reads should be answered meanwhile.
    pub(crate) reads_while_stopping: bool,
    /// The threads that seal, and open, one batch.
    pub(crate) sealers: usize,
    pub(crate) limits: Limits,
    given: (Settings, Options),
}

impl Tuning {
    pub(crate) fn new(
        settings: &Settings,
        options: &Options,
        shape: &Shape,
    ) -> Result<Self, OpenError> {
        if settings.simulation.is_some() && !OBEYS_SEEDS {
            return Err(OpenError::Settings(
                "this build takes no seed for a simulation".into(),
            ));
        }
        let spec = shape.spec();
        let (batch, block_size) = (shape.batch() as usize, spec.block_size as usize);
        let pace = match (&options.pace, settings.interval) {
            (Some(_), Some(_)) => {
                return Err(OpenError::Settings(
                    "give a `pace` or an `interval`, not both".into(),
                ));
            }
            (Some(pace), None) => pace.clone(),
            (None, interval) => Pace::Fixed(interval.unwrap_or(spec.interval)),
        };
        let (interval, slowest) = (pace.fastest(), pace.slowest());
        check(
            "interval",
            interval,
            Duration::from_millis(1),
            Duration::from_secs(3600),
        )?;
        let lease = settings
            .lease
            .unwrap_or((interval * 40).max(slowest * 6).max(Duration::from_secs(5)));
        check("lease", lease, slowest * 4, DAY * 2)?;
        let guard = settings.guard.unwrap_or(shape.default_guard(interval));
        check("guard", guard, Duration::ZERO, interval / 2)?;
        check(
            "jitter",
            options.jitter.unwrap_or_default(),
            Duration::ZERO,
            slowest / 2,
        )?;
        let idle_timeout = settings.idle_timeout.unwrap_or(Duration::from_secs(60));
        check("idle_timeout", idle_timeout, Duration::from_millis(1), DAY)?;
        let multipart_timeout = settings.multipart_timeout.unwrap_or(DAY * 7);
        check(
            "multipart_timeout",
            multipart_timeout,
            Duration::from_millis(1),
            DAY * 3650,
        )?;
        let lifecycle_day = options.lifecycle_day.unwrap_or(DAY);
        check(
            "lifecycle_day",
            lifecycle_day,
            Duration::from_millis(1),
            DAY,
        )?;
        let retain = options.retain.unwrap_or_default();
        check("retain", retain, Duration::ZERO, DAY * 366)?;
        let by_memory = ((64 << 20) / block_size).clamp(128, (16 * batch).max(4096));
        let max_requests = settings.max_requests.unwrap_or(by_memory.max(4 * batch));
        check("max_requests", max_requests, 1, 1 << 24)?;
        let cache_bytes = settings.cache_bytes.unwrap_or(32 << 20);
        check("cache_bytes", cache_bytes, 0, 1 << 40)?;

        let (span, depth) = (u64::from(spec.span), u64::from(spec.depth));
        if settings.ack == Ack::Memory && options.disk.as_ref().is_some_and(|it| it.acknowledges) {
            let problem = "writes are acknowledged from memory or from the disk, not from both";
            return Err(OpenError::Settings(problem.into()));
        }
        let (early_acks, drain_ticks) = match settings.ack {
            Ack::Durable => (0, 2 * depth + 4),
            Ack::Memory => (
                max_requests.div_ceil(2),
                shape.early_ack_ticks() + 2 * depth + 4,
            ),
        };
        Ok(Self {
            given: (settings.clone(), options.clone()),
            pace,
            jitter: options.jitter,
            interval,
            lease,
            guard,
            patience: guard.max(shape.default_guard(interval) / 2),
            multipart_timeout,
            lifecycle_day: options.lifecycle_day,
            max_requests,
            // A large object lies all over the sets, so only a wide window uses all their budgets.
            read_ahead: ((32 << 20) / block_size)
                .min(1 << 15)
                .max(2 * batch * (span as usize + 1)),
            drain_ticks,
            reads_while_stopping: settings.ack == Ack::Memory,
            sealers: (batch * block_size / SEALER_BYTES).clamp(1, cores().min(MAX_SEALERS)),
            limits: Limits {
                cache_blocks: (cache_bytes / block_size as u64) as usize,
                upload_window: batch,
                upload_pool: 2 * batch,
                early_acks,
                readers_per_set: max_requests.div_ceil(2),
                // The engine counts in milliseconds, since its ticks differ in length.
                idle_ticks: idle_timeout.as_millis() as u64,
            },
        })
    }

    /// The same settings for a store that has grown.
    pub(crate) fn for_shape(&self, shape: &Shape) -> Self {
        let tuning = Self::new(&self.given.0, &self.given.1, shape);
        tuning.expect("the defaults of any shape are within the limits")
    }
}

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub(crate) fn check<N>(setting: &str, value: N, least: N, most: N) -> Result<(), OpenError>
where
    N: PartialOrd + std::fmt::Debug,
{
    if least <= value && value <= most {
        return Ok(());
    }
    Err(OpenError::Settings(format!(
        "`{setting}` is {value:?}; here it must be from {least:?} to {most:?}"
    )))
}
