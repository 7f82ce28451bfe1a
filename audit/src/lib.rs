//! Judges a storage server's request log for leaks.
//!
//! The auditor needs no key and shares no code with the gateway. It infers the store's shape from
//! the log, and asks whether that shape, the tick number and chance explain every request.
//!
//! ```no_run
//! let log = cloak_audit::Log::open("access.log".as_ref())?;
//! let report = cloak_audit::audit(&log, None);
//! println!("{report}");
//! # Ok::<(), cloak_audit::LogError>(())
//! ```

mod checks;
mod compare;
mod html;
mod log;
mod plots;
mod report;
mod shape;
mod stats;
mod timeline;

pub use compare::{Comparison, Shift};
pub use log::{Log, LogError, Source};
pub use report::{Check, Finding, Outcome, Report, Verdict};
pub use shape::Shape;

use plots::Series;
use shape::Schedule;
use timeline::Timeline;

/// Judges one log. `prefix` names the store to judge, in a bucket that holds other things too.
pub fn audit(log: &Log, prefix: Option<&str>) -> Report {
    let store = log.store(prefix);
    let mut report = Report::new(log, &store);
    report.findings.push(checks::names(&store));
    report.series = Series::of_traffic(&store);

    if let Some(timeline) = Timeline::new(&store) {
        report.ticks = Some([timeline.first, timeline.last]);
        report.restarts = timeline.restarts.len();
        report
            .findings
            .extend([checks::sizes(&store, &timeline), checks::clock(&timeline)]);
        report.series.add_ticks(&timeline);

        let fits = |schedule: &Schedule| {
            let findings = [checks::uploads(schedule), checks::budgets(schedule)];
            findings
                .iter()
                .all(|finding| finding.outcome == Outcome::Pass)
        };
        if let Some(schedule) = Schedule::infer(&timeline, fits) {
            report.findings.extend([
                checks::uploads(&schedule),
                checks::budgets(&schedule),
                checks::repeats(&schedule),
                checks::positions(&schedule),
                checks::shuffle(&schedule),
                checks::order(&schedule),
                checks::deletes(&schedule),
            ]);
            report.series.add_reads(&schedule);
            report.shape = Some(schedule.shape());
        }
    }
    // A bulk load keeps to no schedule, so here a broken one neither shows a leak nor rules it out.
    if store.has_whole_reads() {
        let of_schedule = report
            .findings
            .iter_mut()
            .filter(|f| f.check > Check::Sizes);
        for finding in of_schedule.filter(|finding| finding.outcome == Outcome::Leak) {
            finding.outcome = Outcome::Doubt;
        }
    }
    report.conclude();
    report
}
