//! Reuse distances, as the paper counts them: the requests since the same key was last asked for.

use std::fmt;

use serde::Serialize;

use crate::{Op, Trace, units::Number};

const BAR_WIDTH: f64 = 50.0;

#[derive(Clone, Debug, Serialize)]
pub(super) struct Reuse {
    pub(super) requests: usize,
    /// Also the number of requests that have no distance.
    keys: u32,
    writes: usize,
    /// Entry `i` counts the distances from `2^i` to `2^(i+1) - 1`.
    #[serde(rename = "reuse_by_power_of_two")]
    pub(super) counts: Vec<u64>,
}

impl Reuse {
    pub(super) fn of(trace: &Trace) -> Self {
        let mut last_seen = vec![None; trace.key_count() as usize];
        let mut counts = Vec::new();
        for (now, access) in trace.accesses().iter().enumerate() {
            if let Some(before) = last_seen[access.key as usize].replace(now) {
                let power = (now - before).ilog2() as usize;
                counts.resize(counts.len().max(power + 1), 0);
                counts[power] += 1;
            }
        }
        Self {
            requests: trace.accesses().len(),
            keys: trace.key_count(),
            writes: trace.accesses().iter().filter(|a| a.op != Op::Get).count(),
            counts,
        }
    }
}

impl fmt::Display for Reuse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = |count: u64| 100.0 * count as f64 / self.requests as f64;
        let (requests, keys) = (Number(self.requests as f64), Number(self.keys.into()));
        let writes = percent(self.writes as u64);
        writeln!(
            f,
            "{requests} requests for {keys} keys, {writes:.0}% of them writes\n"
        )?;
        writeln!(f, "Requests since the key was last asked for")?;
        let label = |power| match Number(f64::from(power).exp2()) {
            Number(1.0) => "1".to_owned(),
            from => format!("{from} to {}", Number(2.0 * from.0 - 1.0)),
        };
        let rows = (0_u32..).map(label).zip(self.counts.iter().copied());
        let rows: Vec<_> = rows
            .chain([("never before".to_owned(), self.keys.into())])
            .collect();
        let tallest = rows.iter().map(|row| row.1).max().unwrap_or(1) as f64;
        let width = rows.iter().map(|row| row.0.len()).max().unwrap_or(0);
        for (label, count) in rows {
            let bar = "#".repeat((BAR_WIDTH * count as f64 / tallest).round() as usize);
            let line = format!("{label:>width$} {:5.1}% {bar}", percent(count));
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
