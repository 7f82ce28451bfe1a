//! What the clients have seen since a measurement began.

use std::time::Duration;

use hdrhistogram::Histogram;

/// Latencies, kept to three significant digits.
#[derive(Clone)]
pub(crate) struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        const HOUR_IN_MICROS: u64 = 3_600_000_000;
        Self(Histogram::new_with_max(HOUR_IN_MICROS, 3).expect("the bounds are valid"))
    }
}

impl Latencies {
    pub(crate) fn record(&mut self, latency: Duration) {
        self.0.saturating_record(latency.as_micros() as u64);
    }

    pub(crate) fn count(&self) -> u64 {
        self.0.len()
    }

    /// `None` if nothing was recorded.
    pub(crate) fn quantile_ms(&self, quantile: f64) -> Option<f64> {
        (!self.0.is_empty()).then(|| self.0.value_at_quantile(quantile) as f64 / 1e3)
    }

    pub(crate) fn mean_ms(&self) -> Option<f64> {
        (!self.0.is_empty()).then(|| self.0.mean() / 1e3)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Tally {
    pub completed: u64,
    /// From when each operation was due until its last attempt succeeded.
    pub all: Latencies,
    pub reads: Latencies,
    pub writes: Latencies,
    /// From sending an attempt until its 503 or 507.
    pub refusals: Latencies,
    /// Attempts whose connection failed.
    pub broken: u64,
    /// Open loop: operations that were due before the end, and found no free client.
    pub unsent: u64,
}
