//! The kinds of store: how fast each is taken to answer, and the defaults that suit it.

use std::time::Duration;

/// Where the slots are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreKind {
    /// `mem:`, inside the gateway's process.
    Memory,
    /// `tcp://`, a storage node nearby.
    Node,
    /// `s3://`, with the latency of S3 Standard.
    S3,
    /// `s3://`, a directory bucket of S3 Express One Zone.
    Express,
}

pub(crate) struct Profile {
    pub(crate) name: &'static str,
    pub(crate) capacity: u64,
    pub(crate) block_size: u64,
    pub(crate) interval: Duration,
    /// The least batch that is chosen unasked; below it sets grow large and save little.
    pub(crate) small_batch: u32,
    /// The write area is the batch divided by this.
    pub(crate) write_share: u32,
    /// Seconds for a small PUT.
    pub(crate) put_s: f64,
    /// Seconds for the slowest GET of a batch.
    pub(crate) get_s: f64,
    /// The speed of one transfer.
    pub(crate) stream_bytes_per_s: f64,
}

impl StoreKind {
    /// Whether each request is billed, so that fewer are better.
    pub(crate) fn is_billed(self) -> bool {
        matches!(self, Self::S3 | Self::Express)
    }

    /// The slots a second that a default shape moves.
    pub(crate) fn slots_per_s(self, block_size: u32) -> f64 {
        let core_share = match self {
            Self::S3 | Self::Express => return 256.0,
            // With the records, the store's own work and the ticks' wake-ups this stays
            // under a twentieth of a core.
            Self::Memory => 0.013,
            Self::Node => 0.08,
        };
        core_share / core_seconds(1.0, f64::from(block_size))
    }

    pub(crate) fn profile(self) -> Profile {
        let standard = Profile {
            name: "S3 Standard",
            capacity: 1 << 30,
            block_size: 32 << 10,
            interval: Duration::from_millis(250),
            small_batch: 16,
            write_share: 2,
            put_s: 0.04,
            get_s: 0.08,
            stream_bytes_per_s: 80e6,
        };
        let node = Profile {
            name: "a storage node",
            block_size: 4 << 10,
            interval: Duration::from_millis(10),
            small_batch: 32,
            write_share: 8,
            put_s: 0.0002,
            get_s: 0.0002,
            stream_bytes_per_s: 1e9,
            ..standard
        };
        match self {
            Self::S3 => standard,
            Self::Express => Profile {
                name: "S3 Express One Zone",
                write_share: 8,
                put_s: 0.007,
                get_s: 0.01,
                ..standard
            },
            Self::Node => node,
            Self::Memory => Profile {
                name: "the in-process store",
                capacity: 256 << 20,
                block_size: 16 << 10,
                interval: Duration::from_millis(50),
                put_s: 0.0,
                get_s: 0.0,
                stream_bytes_per_s: 10e9,
                ..node
            },
        }
    }
}

impl Profile {
    /// Seconds to store an object of `bytes`.
    pub(crate) fn put_time(&self, bytes: f64) -> f64 {
        self.put_s + bytes / self.stream_bytes_per_s
    }
}

/// The gateway's time on one core to open, seal and copy `slots` that hold `bytes` in all.
pub(crate) fn core_seconds(slots: f64, bytes: f64) -> f64 {
    slots * 1.5e-6 + bytes * 0.4e-9
}
