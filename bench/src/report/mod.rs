//! A benchmark's results, and their forms: a table, JSON and SVG.

mod figures;
mod median;
mod plot;
mod table;

use serde::{Serialize, Serializer};

pub(crate) use figures::{Figures, Sample, Ticks, mebibytes};

/// What a benchmark found. It displays as a table, and serialises to one JSON object.
#[derive(Default, Serialize)]
pub struct Report {
    /// What was run, a line for each aspect.
    pub(crate) setup: Vec<String>,
    #[serde(flatten, serialize_with = "by_name")]
    pub(crate) runs: Vec<(String, Figures)>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) sweeps: Vec<Sweep>,
    pub(crate) results: Vec<Outcome>,
}

/// One setting varied, and all others kept.
#[derive(Serialize)]
pub(crate) struct Sweep {
    pub varied: &'static str,
    pub setup: String,
    #[serde(skip)]
    pub logarithmic: bool,
    pub points: Vec<Point>,
}

#[derive(Serialize)]
pub(crate) struct Point {
    pub value: f64,
    #[serde(flatten)]
    pub figures: Figures,
}

/// A figure that a scenario exists to find.
#[derive(Serialize)]
pub(crate) struct Outcome {
    what: String,
    /// `None` if it could not be measured, which misses any target.
    value: Option<f64>,
    unit: &'static str,
    target: Option<Target>,
    met: Option<bool>,
    /// The least and the most of several runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    range: Option<[f64; 2]>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl Report {
    /// The wrong values that were read, in all runs together.
    pub fn wrong_values(&self) -> u64 {
        let points = self.sweeps.iter().flat_map(|sweep| &sweep.points);
        let runs = self.runs.iter().map(|(_, figures)| figures);
        let all = runs.chain(points.map(|point| &point.figures));
        all.map(|figures| figures.wrong_values).sum()
    }

    pub(crate) fn new(setup: Vec<String>) -> Self {
        Self {
            setup,
            ..Self::default()
        }
    }

    pub(crate) fn add_run(&mut self, name: &str, figures: Figures) {
        self.runs.push((name.to_owned(), figures));
    }

    pub(crate) fn add_result(
        &mut self,
        what: &str,
        value: impl Into<Option<f64>>,
        unit: &'static str,
        target: impl Into<Option<Target>>,
    ) {
        let value = value.into().filter(|value| value.is_finite());
        let target = target.into();
        let met = target.map(|target| {
            value.is_some_and(|value| match target {
                Target::AtLeast(least) => value >= least,
                Target::AtMost(most) => value <= most,
            })
        });
        self.results.push(Outcome {
            what: what.to_owned(),
            value,
            unit,
            target,
            met,
            range: None,
        });
    }

    /// Adds the throughput of one run as a percentage of another's.
    pub(crate) fn add_share(&mut self, run: &str, of: &str, target: Option<Target>) {
        let rate = |wanted| {
            let found = self.runs.iter().find(|(name, _)| name == wanted);
            found.map(|(_, figures)| figures.ops_per_s)
        };
        let share = rate(run).zip(rate(of)).map(|(a, b)| 100.0 * a / b);
        self.add_result(&format!("ops/s of {run} against {of}"), share, "%", target);
    }
}

fn by_name<S: Serializer>(runs: &[(String, Figures)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(runs.iter().map(|(name, figures)| (name, figures)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_met_only_by_a_measured_figure_on_its_side() {
        let mut report = Report::default();
        for (name, ops_per_s) in [("fast", 200.0), ("slow", 100.0), ("dead", 0.0)] {
            let figures = Figures {
                ops_per_s,
                ..Figures::default()
            };
            report.add_run(name, figures);
        }
        for (run, of) in [("fast", "slow"), ("slow", "fast"), ("fast", "dead")] {
            report.add_share(run, of, Some(Target::AtLeast(94.0)));
        }
        report.add_result("late", 3.0, "s", Target::AtMost(2.0));
        let met: Vec<_> = report.results.iter().map(|r| r.met.unwrap()).collect();
        assert_eq!(met, [true, false, false, false]);
        assert_eq!(report.to_string().matches("MISSED").count(), 3);
    }
}
