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

#[derive(Clone, Copy)]
pub(crate) struct Profile {
    pub(crate) name: &'static str,
    pub(crate) capacity: u64,
    pub(crate) block_size: u64,
    pub(crate) interval: Duration,
    /// The least batch that is chosen unasked; below it sets grow large and save little.
    pub(crate) small_batch: u32,
    /// The write area is the batch divided by this.
    pub(crate) write_share: u32,
    /// Whether each object has a cost, so that fewer are better.
    pub(crate) packs: bool,
    appetite: Appetite,
    /// Median seconds for a small GET, PUT and conditional PUT.
    get_s: f64,
    put_s: f64,
    append_s: f64,
    /// The standard deviation of the logarithm of a GET's time.
    get_spread: f64,
    /// What the gateway's distance adds to each of them.
    pub(crate) distance_s: f64,
    /// The speed of one transfer, and of all together.
    pub(crate) stream_bytes_per_s: f64,
    pub(crate) link_bytes_per_s: f64,
}

/// What a default shape moves.
#[derive(Clone, Copy)]
enum Appetite {
    SlotsPerSecond(f64),
    /// As many slots as take this share of a core.
    Cores(f64),
}

impl Profile {
    pub(crate) const S3: Self = Self {
        name: "S3 Standard",
        capacity: 1 << 30,
        block_size: 32 << 10,
        interval: Duration::from_millis(250),
        small_batch: 16,
        write_share: 2,
        packs: true,
        appetite: Appetite::SlotsPerSecond(256.0),
        get_s: 0.027,
        put_s: 0.03,
        append_s: 0.065,
        get_spread: 0.615,
        distance_s: 0.0,
        stream_bytes_per_s: 70e6,
        link_bytes_per_s: 600e6,
    };

    pub(crate) const EXPRESS: Self = Self {
        name: "S3 Express One Zone",
        write_share: 8,
        get_s: 0.0025,
        put_s: 0.011,
        append_s: 0.0145,
        get_spread: 0.565,
        ..Self::S3
    };

    pub(crate) const R2: Self = Self {
        name: "Cloudflare R2",
        interval: Duration::from_millis(500),
        get_s: 0.119,
        put_s: 0.197,
        append_s: 0.197,
        get_spread: 0.4,
        ..Self::S3
    };

    pub(crate) const NODE: Self = Self {
        name: "a storage node",
        block_size: 4 << 10,
        interval: Duration::from_millis(10),
        small_batch: 32,
        write_share: 8,
        packs: false,
        appetite: Appetite::Cores(0.08),
        get_s: 0.0002,
        put_s: 0.0002,
        append_s: 0.0002,
        get_spread: 0.0,
        stream_bytes_per_s: 1e9,
        link_bytes_per_s: 1e9,
        ..Self::S3
    };

    pub(crate) const MEMORY: Self = Self {
        name: "the in-process store",
        capacity: 256 << 20,
        block_size: 16 << 10,
        interval: Duration::from_millis(50),
        // With the records, the store's own work and the ticks' wake-ups this stays under a
        // twentieth of a core.
        appetite: Appetite::Cores(0.013),
        get_s: 0.0,
        put_s: 0.0,
        append_s: 0.0,
        stream_bytes_per_s: 10e9,
        link_bytes_per_s: 10e9,
        ..Self::NODE
    };

    /// Each file is flushed, and cover traffic wears the disk, so the batch is small and packed.
    pub(crate) const FOLDER: Self = Self {
        name: "a folder on an SSD",
        appetite: Appetite::SlotsPerSecond(64.0),
        get_s: 0.0005,
        put_s: 0.005,
        append_s: 0.005,
        get_spread: 0.3,
        stream_bytes_per_s: 300e6,
        link_bytes_per_s: 300e6,
        ..Self::S3
    };

    /// The slots a second that a default shape moves.
    pub(crate) fn slots_per_s(&self, block_size: u32) -> f64 {
        match self.appetite {
            Appetite::SlotsPerSecond(slots) => slots,
            Appetite::Cores(share) => share / core_seconds(1.0, f64::from(block_size)),
        }
    }

    /// Seconds to store an object of `bytes`.
    pub(crate) fn put_time(&self, bytes: f64) -> f64 {
        self.distance_s + self.put_s + self.transfer_time(1.0, bytes)
    }

    /// Seconds to append a record of `bytes`.
    pub(crate) fn append_time(&self, bytes: f64) -> f64 {
        self.distance_s + self.append_s + self.transfer_time(1.0, bytes)
    }

    /// Seconds until the slowest of `count` GETs, of `bytes` each, has ended.
    pub(crate) fn get_time(&self, count: f64, bytes: f64) -> f64 {
        // Blom's position of the largest of `count` samples, and Tukey's normal quantile for it.
        let p = (count - 0.375) / (count + 0.25);
        let deviations = 4.91 * (p.powf(0.14) - (1.0 - p).powf(0.14));
        let first_byte = self.get_s * (self.get_spread * deviations).exp();
        self.distance_s + first_byte + self.transfer_time(count, bytes)
    }

    fn transfer_time(&self, count: f64, bytes: f64) -> f64 {
        (bytes / self.stream_bytes_per_s).max(count * bytes / self.link_bytes_per_s)
    }
}

/// The gateway's time on one core to open, seal and copy `slots` that hold `bytes` in all.
pub(crate) fn core_seconds(slots: f64, bytes: f64) -> f64 {
    slots * 1.5e-6 + bytes * 0.4e-9
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slowest_of_64_gets_on_s3_takes_about_110_ms() {
        let millis = |count| (Profile::S3.get_time(count, 0.0) * 1e3).round();
        assert_eq!(millis(1.0), 27.0);
        assert!((105.0..120.0).contains(&millis(64.0)));
    }
}
