//! A report as aligned text.

use std::fmt::{self, Display, Formatter};

use indicatif::HumanCount;

use super::figures::mebibytes;
use super::{Figures, Outcome, Report, Sweep, Target};

const RUNS_SIDE_BY_SIDE: usize = 4;

type Metric = (&'static str, fn(&Figures) -> Option<f64>);

const THROUGHPUT: Metric = ("ops/s", |f| Some(f.ops_per_s));
const MEAN: Metric = ("mean ms", |f| f.mean_ms);
const P99: Metric = ("p99 ms", |f| f.p99_ms);
const WRONG: Metric = ("wrong values", |f| Some(f.wrong_values as f64));
const UTILISATION: Metric = ("batch utilisation %", Figures::utilisation_percent);
const CACHE: Metric = ("cache hits %", |f| Some(100.0 * f.cache_hits_per_read?));
const OVERRUNS: Metric = ("overruns %", |f| Some(100.0 * f.ticks?.overrun_share));

pub(super) const PLOTTED_IN_SWEEPS: [Metric; 3] = [THROUGHPUT, MEAN, UTILISATION];
const IN_SWEEPS: [Metric; 7] = [THROUGHPUT, MEAN, P99, UTILISATION, CACHE, OVERRUNS, WRONG];

/// A row that no run has a figure for is left out.
const IN_RUNS: [Metric; 22] = [
    THROUGHPUT,
    ("p50 ms", |f| f.p50_ms),
    P99,
    WRONG,
    ("clients", |f| Some(f.clients as f64)),
    ("refused (503, 507)", |f| Some(f.refused as f64)),
    ("refusal p99 ms", |f| f.refusal_p99_ms),
    ("lost connections", |f| {
        (f.broken > 0).then_some(f.broken as f64)
    }),
    ("due but never sent", |f| {
        (f.unsent > 0).then_some(f.unsent as f64)
    }),
    CACHE,
    ("resident hits %", |f| {
        Some(100.0 * f.ticks?.resident_hits_per_read?)
    }),
    UTILISATION,
    ("ops a tick", |f| Some(f.ticks?.ops_per_tick)),
    ("ms between ticks", |f| Some(f.ticks?.mean_interval_ms)),
    OVERRUNS,
    ("late ticks %", |f| Some(100.0 * f.ticks?.late_share)),
    ("CPU µs an op: gateway", |f| f.cpu_us_per_op.gateway()),
    ("CPU µs an op: store", |f| f.cpu_us_per_op.store),
    ("CPU µs an op: client", |f| f.cpu_us_per_op.client),
    ("CPU ms a tick: engine", |f| f.ticks?.cpu_ms_per_tick.engine),
    ("CPU ms a tick: store", |f| f.ticks?.cpu_ms_per_tick.store),
    ("peak memory MiB", |f| f.peak_memory_bytes.map(mebibytes)),
];

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.setup
            .iter()
            .try_for_each(|line| writeln!(f, "{line}"))?;
        for runs in self.runs.chunks(RUNS_SIDE_BY_SIDE) {
            write_grid(f, &run_rows(runs))?;
        }
        for sweep in &self.sweeps {
            write!(f, "\n{}", sweep.setup)?;
            write_grid(f, &sweep_rows(sweep))?;
        }
        let results: Vec<_> = self.results.iter().map(result_row).collect();
        write_grid(f, &results)
    }
}

fn row(head: &str, cells: impl IntoIterator<Item = String>) -> Vec<String> {
    std::iter::once(head.to_owned()).chain(cells).collect()
}

fn run_rows(runs: &[(String, Figures)]) -> Vec<Vec<String>> {
    let mut rows = vec![row("", runs.iter().map(|(name, _)| name.clone()))];
    for (name, metric) in IN_RUNS {
        let values = runs.iter().map(|(_, figures)| metric(figures));
        if values.clone().any(|value| value.is_some()) {
            rows.push(row(name, values.map(cell)));
        }
    }
    rows
}

fn sweep_rows(sweep: &Sweep) -> Vec<Vec<String>> {
    let mut rows = vec![row(
        sweep.varied,
        IN_SWEEPS.map(|(name, _)| name.to_owned()),
    )];
    for point in &sweep.points {
        let cells = IN_SWEEPS.map(|(_, metric)| cell(metric(&point.figures)));
        rows.push(row(&point.value.to_string(), cells));
    }
    rows
}

fn result_row(outcome: &Outcome) -> Vec<String> {
    let amount = |value| {
        format!("{} {}", cell(value), outcome.unit)
            .trim()
            .to_owned()
    };
    let target = match outcome.target {
        Some(Target::AtLeast(least)) => format!("target ≥ {}", amount(Some(least))),
        Some(Target::AtMost(most)) => format!("target ≤ {}", amount(Some(most))),
        None => String::new(),
    };
    let verdict = outcome
        .met
        .map_or("", |met| if met { "met" } else { "MISSED" });
    let range = |[least, most]: [f64; 2]| format!("  ({} to {})", number(least), number(most));
    let value = amount(outcome.value) + &outcome.range.map(range).unwrap_or_default();
    row(&outcome.what, [value, target, verdict.to_owned()])
}

/// About three significant digits, and all digits before the point.
pub(super) fn number(value: f64) -> String {
    match value {
        100.0.. => HumanCount(value.round() as u64).to_string(),
        _ if value.fract() == 0.0 => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

fn cell(value: Option<f64>) -> String {
    value.map_or_else(|| "-".to_owned(), number)
}

fn write_grid(f: &mut Formatter<'_>, rows: &[Vec<String>]) -> fmt::Result {
    let Some(first) = rows.first() else {
        return Ok(());
    };
    let widest = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<usize> = (0..first.len()).filter_map(widest).collect();
    writeln!(f)?;
    for row in rows {
        let mut line = format!("{:<1$}", row[0], widths[0]);
        for (cell, width) in row.iter().zip(&widths).skip(1) {
            line.push_str(&format!("  {cell:>width$}"));
        }
        writeln!(f, "{}", line.trim_end())?;
    }
    Ok(())
}
