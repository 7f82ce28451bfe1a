//! What the auditor found, for people and for scripts.

use std::fmt;

use serde::Serialize;

use crate::log::{Log, Source, Store};
use crate::plots::Series;
use crate::{Comparison, Shape};

/// The judgement of a whole log. Later variants override earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// The schedule was checked, and no check failed.
    Clean,
    /// No leak was shown, but something stands in the way of a clean verdict.
    Unjudged,
    /// A check failed.
    Leak,
}

/// The result of one check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The log is as an oblivious gateway would leave it.
    Pass,
    /// The log is too coarse or too short for this check.
    Skipped,
    /// The log shows something that a leak and an innocent cause would both explain.
    Doubt,
    /// The shape, the tick number and chance do not explain the log.
    Leak,
}

/// What is checked, in the order of a report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "`claim` describes each")]
pub enum Check {
    Names,
    Sizes,
    Uploads,
    Budgets,
    Repeats,
    Positions,
    Shuffle,
    Order,
    Deletes,
    Clock,
    Against,
}

/// One check of one log.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    /// Which check.
    pub check: Check,
    /// How it ended.
    pub outcome: Outcome,
    /// The evidence, in a sentence.
    pub detail: String,
}

/// The result of an audit.
#[derive(Debug, Serialize)]
pub struct Report {
    /// The judgement.
    pub verdict: Verdict,
    /// The kind of log.
    pub source: Source,
    /// The prefix of the store that was judged.
    pub prefix: String,
    /// Requests under that prefix. Each item of a batched request counts.
    pub requests: usize,
    /// The time that they span.
    pub seconds: f64,
    /// The first and the last tick that were judged.
    pub ticks: Option<[i64; 2]>,
    /// Recoveries after a stop, a crash or a takeover.
    pub restarts: usize,
    /// The median time between appends.
    pub interval_ms: Option<f64>,
    /// The shape, if the log is long enough to show it.
    pub shape: Option<Shape>,
    /// One for each check.
    #[serde(rename = "checks")]
    pub findings: Vec<Finding>,
    /// The second log, and how it differs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub against: Option<Box<Comparison>>,
    #[serde(skip)]
    pub(crate) series: Series,
}

impl Verdict {
    /// 0 for clean, 1 for a leak, 2 if the log could not be judged.
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Clean => 0,
            Self::Leak => 1,
            Self::Unjudged => 2,
        }
    }

    pub(crate) fn headline(self) -> &'static str {
        match self {
            Self::Clean => "No leak found",
            Self::Leak => "Leak found",
            Self::Unjudged => "Could not judge",
        }
    }
}

impl Outcome {
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Skipped => "skipped",
            Self::Doubt => "doubt",
            Self::Leak => "leak",
        }
    }
}

impl Check {
    const OF_ONE_LOG: [Self; 10] = [
        Self::Names,
        Self::Sizes,
        Self::Uploads,
        Self::Budgets,
        Self::Repeats,
        Self::Positions,
        Self::Shuffle,
        Self::Order,
        Self::Deletes,
        Self::Clock,
    ];

    /// What holds if the check passes.
    pub(crate) fn claim(self) -> &'static str {
        match self {
            Self::Names => "Object names say nothing",
            Self::Sizes => "Every record and every read has one size",
            Self::Uploads => "Every tick uploads the same",
            Self::Budgets => "Every tick reads exactly its budget from each set",
            Self::Repeats => "No slot is read twice, but for retries and restarts",
            Self::Positions => "Reads fall evenly on a set's unread slots",
            Self::Shuffle => "The order of writing does not predict the order of reading",
            Self::Order => "Requests leave together, in address order",
            Self::Deletes => "Deletes follow a fixed schedule",
            Self::Clock => "Ticks keep to the clock",
            Self::Against => "The two logs cannot be told apart",
        }
    }

    pub(crate) fn ends(self, outcome: Outcome, detail: impl Into<String>) -> Finding {
        Finding {
            check: self,
            outcome,
            detail: detail.into(),
        }
    }
}

impl Report {
    pub(crate) fn new(log: &Log, store: &Store) -> Self {
        let ends = store.requests.first().zip(store.requests.last());
        Self {
            verdict: Verdict::Unjudged,
            source: log.source,
            prefix: store.prefix.clone(),
            requests: store.requests.len(),
            seconds: ends.map_or(0.0, |(first, last)| (last.time - first.time) as f64 / 1e6),
            ticks: None,
            restarts: 0,
            interval_ms: None,
            shape: None,
            findings: Vec::new(),
            against: None,
            series: Series::default(),
        }
    }

    /// The finding of `check`, if it was asked for.
    pub fn finding(&self, check: Check) -> Option<&Finding> {
        self.findings.iter().find(|finding| finding.check == check)
    }

    /// Accounts for the checks that did not run, and gives the verdict.
    pub(crate) fn conclude(&mut self) {
        let reason = match self.ticks {
            None => "the log holds no tick of a Cloak gateway",
            Some(_) => "the log is too short to show the shape: it needs up to four spans of ticks",
        };
        for check in Check::OF_ONE_LOG {
            if self.finding(check).is_none() {
                self.findings.push(check.ends(Outcome::Skipped, reason));
            }
        }
        self.findings.sort_by_key(|finding| finding.check);
        self.interval_ms = self.series.interval().map(|micros| micros / 1e3);
        let verdicts = self
            .findings
            .iter()
            .map(|finding| match (finding.outcome, finding.check) {
                (Outcome::Leak, _) => Verdict::Leak,
                (Outcome::Doubt, _) | (Outcome::Skipped, Check::Budgets) => Verdict::Unjudged,
                (Outcome::Pass | Outcome::Skipped, _) => Verdict::Clean,
            });
        self.verdict = verdicts.max().unwrap_or(Verdict::Unjudged);
    }

    /// What was judged, as labelled lines.
    pub(crate) fn facts(&self) -> Vec<(&'static str, String)> {
        let (source, requests) = (self.source.label(), self.requests);
        let mut log = format!("{source}, {requests} requests in {:.1} s", self.seconds);
        if !self.prefix.is_empty() {
            log += &format!(", under {:?}", self.prefix);
        }
        let mut facts = vec![("Log", log)];
        if let (Some([first, last]), Some(interval)) = (self.ticks, self.interval_ms) {
            let restarts = self.restarts;
            let ticks = format!("{first} to {last}, {interval:.2} ms apart; restarts: {restarts}");
            facts.push(("Ticks", ticks));
        }
        if let Some(shape) = &self.shape {
            let Shape {
                batch,
                span,
                depth,
                objects_per_piece: objects,
                ..
            } = shape;
            let sets = shape.budgets.len();
            facts.push((
                "Shape",
                format!("batch {batch}, span {span}, depth {depth}; sets read: {sets}; objects a piece: {objects}"),
            ));
        }
        facts
    }

    /// The verdict in a sentence.
    pub(crate) fn summary(&self) -> String {
        let count = |outcome| {
            self.findings
                .iter()
                .filter(|f| f.outcome == outcome)
                .count()
        };
        let all = self.findings.len();
        match (self.verdict, count(Outcome::Skipped)) {
            (Verdict::Clean, 0) => format!("All {all} checks passed."),
            (Verdict::Clean, skipped) => format!(
                "{} of {all} checks passed; the log is too coarse or too short for the rest.",
                all - skipped
            ),
            (Verdict::Leak, _) => format!("{} of {all} checks failed.", count(Outcome::Leak)),
            (Verdict::Unjudged, _) if count(Outcome::Doubt) == 0 => {
                "The log holds too few ticks to check the schedule.".to_owned()
            }
            (Verdict::Unjudged, _) => {
                format!("{} of {all} checks left a doubt.", count(Outcome::Doubt))
            }
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (label, fact) in self.facts() {
            writeln!(f, "{label:<8} {fact}")?;
        }
        writeln!(f)?;
        for Finding {
            check,
            outcome,
            detail,
        } in &self.findings
        {
            writeln!(
                f,
                "{:<8} {}\n{:8}   {detail}",
                outcome.label(),
                check.claim(),
                ""
            )?;
        }
        for shift in self.against.iter().flat_map(|against| &against.shifts) {
            writeln!(f, "{:8}   {shift}", "")?;
        }
        write!(f, "\n{}. {}", self.verdict.headline(), self.summary())
    }
}
