//! The figures of one measurement. `None` is a figure that does not apply or is unknown.

use serde::Serialize;

use crate::client::{Count, Tally};
use crate::usage::Cpu;

/// The latency curve is kept from the median to this many nines, in quarters of a nine.
const NINES: u32 = 4;

#[derive(Clone, Default, Serialize)]
pub(crate) struct Figures {
    pub ops_per_s: f64,
    pub operations: u64,
    pub seconds: f64,
    pub clients: usize,
    pub mean_ms: Option<f64>,
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
    pub max_ms: Option<f64>,
    pub read_p50_ms: Option<f64>,
    pub write_p50_ms: Option<f64>,
    pub wrong_values: u64,
    /// Attempts that got 502 to 504, or 507.
    pub refused: u64,
    pub refusal_p50_ms: Option<f64>,
    pub refusal_p99_ms: Option<f64>,
    pub broken: u64,
    pub unsent: u64,
    pub cache_hits_per_read: Option<f64>,
    pub cpu_us_per_op: Cpu,
    pub ticks: Option<Ticks>,
    pub peak_memory_bytes: Option<u64>,
    pub timeline: Vec<Sample>,
    /// Nines of the percentile, and milliseconds.
    #[serde(skip)]
    pub latency_curve: Vec<(f64, f64)>,
}

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Ticks {
    pub count: u64,
    pub mean_interval_ms: f64,
    pub ops_per_tick: f64,
    /// The share of slots that served a waiting read or took a new block.
    pub batch_utilisation: f64,
    pub resident_hits_per_read: Option<f64>,
    pub overrun_share: f64,
    pub late_share: f64,
    pub cpu_ms_per_tick: Cpu,
}

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Sample {
    pub seconds: f64,
    pub ops_per_s: f64,
    pub memory_bytes: Option<u64>,
}

impl Figures {
    /// What the clients alone can tell.
    pub(crate) fn of(count: Count, tally: &Tally) -> Self {
        let seconds = count.elapsed.as_secs_f64();
        let curve = (1..=4 * NINES).filter_map(|quarters| {
            let nines = f64::from(quarters) / 4.0;
            Some((nines, tally.all.quantile_ms(1.0 - 0.1_f64.powf(nines))?))
        });
        Self {
            ops_per_s: count.operations as f64 / seconds,
            operations: count.operations,
            seconds,
            mean_ms: tally.all.mean_ms(),
            p50_ms: tally.all.quantile_ms(0.5),
            p99_ms: tally.all.quantile_ms(0.99),
            max_ms: tally.all.quantile_ms(1.0),
            read_p50_ms: tally.reads.quantile_ms(0.5),
            write_p50_ms: tally.writes.quantile_ms(0.5),
            refused: tally.refusals.count(),
            refusal_p50_ms: tally.refusals.quantile_ms(0.5),
            refusal_p99_ms: tally.refusals.quantile_ms(0.99),
            broken: tally.broken,
            unsent: tally.unsent,
            latency_curve: curve.collect(),
            ..Self::default()
        }
    }

    pub(crate) fn utilisation_percent(&self) -> Option<f64> {
        Some(100.0 * self.ticks?.batch_utilisation)
    }
}

pub(crate) fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}
