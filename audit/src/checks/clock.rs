//! Ticks come at one pace.
//!
//! A slow server or a busy host delays a tick by any amount, and that is no leak. A gateway that
//! skips ticks differs from both: it comes back exactly on a beat.

use statrs::distribution::{Binomial, DiscreteCDF};

use crate::log::Tick;
use crate::stats::{SIGNIFICANCE, median, quantile};
use crate::timeline::Timeline;
use crate::{Check, Finding, Outcome, Source};

const LEAST_TICKS: usize = 20;
/// So many ticks in a row, each within `STEADY` of their median, are a pace and not an accident.
const STRETCH: usize = 24;
const STEADY: f64 = 0.02;
/// If the usual delay is this share of the interval, any gap lies near some beat.
const RAGGED: f64 = 0.05;
/// A gap of this many intervals, and of at least two seconds, is a standstill.
const STANDSTILL: f64 = 10.0;

pub(crate) fn clock(timeline: &Timeline) -> Finding {
    // The interval is a setting, so a restart may change it.
    let mut runs = timeline.gaps();
    runs.retain(|run| run.len() >= LEAST_TICKS);
    if runs.is_empty() {
        return Check::Clock.ends(
            Outcome::Skipped,
            format!("it needs {LEAST_TICKS} ticks in a row"),
        );
    }
    let coarse = timeline.source == Source::Aws;
    let fault = |run: &Vec<_>| skipped_beats(run).or_else(|| two_paces(run));
    if let Some(detail) = runs.iter().filter(|_| !coarse).find_map(fault) {
        return Check::Clock.ends(Outcome::Leak, detail);
    }
    if let Some(detail) = standstills(timeline, &runs) {
        return Check::Clock.ends(Outcome::Doubt, detail);
    }
    if coarse {
        let reason = "this log has whole seconds: it shows no long standstill, and nothing finer";
        return Check::Clock.ends(Outcome::Skipped, reason);
    }
    let errors = || {
        runs.iter().flat_map(|run| {
            let interval = typical(run);
            run.iter().map(move |(_, gap)| (gap - interval).abs() / 1e3)
        })
    };
    let [half, most] = [0.5, 0.99].map(|share| quantile(errors(), share).unwrap_or(0.0));
    let detail =
        format!("half of the ticks are within {half:.2} ms of the beat, 99% within {most:.2} ms");
    if half * 1e3 > RAGGED * typical(&runs.concat()) {
        let reason = format!("delays are too large to tell from skipped ticks: only {detail}");
        return Check::Clock.ends(Outcome::Skipped, reason);
    }
    Check::Clock.ends(Outcome::Pass, detail)
}

fn typical(gaps: &[(Tick, f64)]) -> f64 {
    median(gaps.iter().map(|(_, gap)| *gap))
        .unwrap_or(0.0)
        .max(1.0)
}

fn skipped_beats(run: &[(Tick, f64)]) -> Option<String> {
    // If most beats are skipped, the true interval is among the shorter gaps.
    let short = quantile(run.iter().map(|(_, gap)| *gap), 0.1)?;
    let near: Vec<_> = run
        .iter()
        .copied()
        .filter(|(_, gap)| (gap - short).abs() < short / 4.0)
        .collect();
    let interval = typical(&near);
    let jitter = median(near.iter().map(|(_, gap)| (gap - interval).abs()))?;
    let window = (4.0 * jitter / interval).max(0.01);

    let beats = run.iter().map(|&(tick, gap)| (tick, gap / interval));
    let long: Vec<_> = beats.filter(|(_, beats)| *beats >= 1.5).collect();
    let on_beat: Vec<_> = long
        .iter()
        .filter(|(_, n)| (n - n.round()).abs() <= window)
        .collect();
    // Twice the window's share of a beat, because delays are not spread quite evenly.
    let by_accident = Binomial::new(4.0 * window, long.len() as u64).ok()?;
    let chance = by_accident.sf((on_beat.len() as u64).checked_sub(1)?);
    (chance < SIGNIFICANCE).then(|| {
        let (count, tick) = (on_beat.len(), on_beat[0].0);
        format!("{count} pauses last a whole number of intervals, first after tick {tick}: ticks are skipped")
    })
}

fn two_paces(run: &[(Tick, f64)]) -> Option<String> {
    let paces = run.chunks_exact(STRETCH).filter_map(|stretch| {
        let pace = typical(stretch);
        let steady = stretch
            .iter()
            .filter(|(_, gap)| (gap - pace).abs() <= STEADY * pace);
        (steady.count() >= STRETCH * 7 / 8).then_some((pace / 1e3, stretch[0].0))
    });
    let (fast, fast_tick) = paces.clone().min_by(|a, b| a.0.total_cmp(&b.0))?;
    let (slow, slow_tick) = paces.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (slow > fast * (1.0 + 5.0 * STEADY)).then(|| {
        format!("ticks keep a steady {fast:.2} ms at tick {fast_tick}, and {slow:.2} ms at tick {slow_tick}")
    })
}

/// A frozen host and a gateway that sleeps while idle look alike, so this is only ever a doubt.
fn standstills(timeline: &Timeline, runs: &[Vec<(Tick, f64)>]) -> Option<String> {
    let failed = timeline
        .requests
        .iter()
        .filter(|r| !r.succeeded() && r.status != 412);
    let failures: Vec<_> = failed.map(|request| timeline.seen(request).most).collect();
    let (mut still, mut total) = (0.0, 0.0);
    for run in runs {
        let limit = (STANDSTILL * typical(run)).max(2e6);
        for (tick, gap) in run {
            total += gap / 1e6;
            if *gap >= limit && failures.binary_search(tick).is_err() {
                still += gap / 1e6;
            }
        }
    }
    (still > total / 10.0).then(|| {
        format!("the gateway stands still for {still:.0} of {total:.0} s, with no error or restart to explain it")
    })
}
