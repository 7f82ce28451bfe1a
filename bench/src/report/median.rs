//! One report from several runs of a scenario.

use super::{Figures, Outcome, Report, Target};

impl Report {
    /// Each result's median, and of each system the run with the median throughput. Wrong values
    /// and refusals count from all runs. `reports` is not empty.
    pub(crate) fn median(mut reports: Vec<Self>) -> Self {
        if reports.len() == 1 {
            return reports.remove(0);
        }
        let mut median = Self::new(reports[0].setup.clone());
        let count = reports.len();
        let line = format!("runs      the median of {count}; wrong values and refusals of all");
        median.setup.push(line);
        for (name, _) in reports.iter().flat_map(|report| &report.runs) {
            if median.runs.iter().all(|(known, _)| known != name) {
                let all = reports.iter().flat_map(|report| &report.runs);
                let alike = all.filter(|(other, _)| other == name);
                median.add_run(name, middle_run(alike.map(|(_, it)| it).collect()));
            }
        }
        for Outcome { what, .. } in reports.iter().flat_map(|report| &report.results) {
            if median.results.iter().all(|known| known.what != *what) {
                let all = reports.iter().flat_map(|report| &report.results);
                median.add_middle(all.filter(|other| other.what == *what).collect());
            }
        }
        median.sweeps = std::mem::take(&mut reports[0].sweeps);
        for (at, sweep) in median.sweeps.iter_mut().enumerate() {
            for (index, point) in sweep.points.iter_mut().enumerate() {
                let others = reports[1..].iter().map(|it| &it.sweeps[at].points[index]);
                let alike = others.map(|it| &it.figures).chain([&point.figures]);
                point.figures = middle_run(alike.collect());
            }
        }
        median
    }

    /// A target may follow from a run's own figures, so it comes from the same run as the value.
    fn add_middle(&mut self, mut outcomes: Vec<&Outcome>) {
        let worst_first = |outcome: &Outcome| match (outcome.value, outcome.target) {
            (None, _) => f64::MIN,
            (Some(value), Some(Target::AtMost(_))) => -value,
            (Some(value), _) => value,
        };
        outcomes.sort_by(|a, b| worst_first(a).total_cmp(&worst_first(b)));
        let values = outcomes.iter().filter_map(|outcome| outcome.value);
        let range = values.clone().reduce(f64::min).zip(values.reduce(f64::max));
        let middle = middle(&outcomes);
        self.results.push(Outcome {
            what: middle.what.clone(),
            range: range.map(Into::into),
            ..**middle
        });
    }
}

/// Of an even number, the worse of the two.
fn middle<T>(worst_first: &[T]) -> &T {
    &worst_first[(worst_first.len() - 1) / 2]
}

fn middle_run(mut runs: Vec<&Figures>) -> Figures {
    runs.sort_by(|a, b| a.ops_per_s.total_cmp(&b.ops_per_s));
    Figures {
        wrong_values: runs.iter().map(|run| run.wrong_values).sum(),
        refused: runs.iter().map(|run| run.refused).sum(),
        ..(*middle(&runs)).clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report((ops_per_s, wrong_values, late): (f64, u64, Option<f64>)) -> Report {
        let mut report = Report::default();
        let figures = Figures {
            ops_per_s,
            wrong_values,
            ..Figures::default()
        };
        report.add_run("cloak", figures);
        report.add_result("late", late, "%", Target::AtMost(2.0));
        report
    }

    #[test]
    fn takes_the_middle_run_and_hides_no_wrong_value_or_missing_figure() {
        let runs = [(30.0, 1, Some(1.0)), (10.0, 2, None), (20.0, 0, Some(3.0))];
        let median = Report::median(runs.map(report).into());
        assert_eq!(
            (median.runs[0].1.ops_per_s, median.wrong_values()),
            (20.0, 3)
        );
        let late = &median.results[0];
        let expected = (Some(3.0), Some(false), Some([1.0, 3.0]));
        assert_eq!((late.value, late.met, late.range), expected);

        let even = Report::median([runs[0], runs[2]].map(report).into());
        assert_eq!(
            (even.runs[0].1.ops_per_s, even.results[0].value),
            (20.0, Some(3.0))
        );
    }
}
