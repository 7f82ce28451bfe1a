//! Within a stretch of one pace, ticks keep to it.
//!
//! A slow server or a busy host delays a tick by any amount, and that is no leak. A gateway that
//! skips ticks differs from both: it comes back exactly on a beat.

use std::f64::consts::TAU;

use statrs::distribution::{Binomial, DiscreteCDF};

use crate::finding::{Check, Fault, Judgement, Outcome};
use crate::log::{Op, Source, Tick};
use crate::paces::Stretch;
use crate::stats::{SIGNIFICANCE, chance, median, quantile};
use crate::timeline::{Timeline, between};

const LEAST_TICKS: usize = 20;
/// If the usual error is this share of the interval, any gap lies near some beat. The gateway's own
/// random delays give up to 9%.
const RAGGED: f64 = 0.13;
/// How far the delays of a slow host may favour the beat, as a mean cosine of their phase.
const BIAS: f64 = 0.2;
/// A gap of this many intervals, and of at least two seconds, is a standstill.
const STANDSTILL: f64 = 10.0;

pub(crate) fn clock(timeline: &Timeline, stretches: &[Stretch]) -> Judgement {
    if timeline.gaps().iter().all(|run| run.len() < LEAST_TICKS) {
        let reason = format!("it needs {LEAST_TICKS} ticks in a row");
        return Check::Clock.ends(Outcome::Skipped, reason);
    }
    let coarse = timeline.source == Source::Aws;
    let mut fine = stretches.iter().filter(|_| !coarse);
    if let Some(fault) = fine.find_map(|stretch| skipped_beats(timeline, stretch)) {
        return Check::Clock.fails(Outcome::Leak, fault);
    }
    if let Some(fault) = standstills(timeline, stretches) {
        return Check::Clock.fails(Outcome::Doubt, fault);
    }
    if coarse {
        let reason =
            "this log has whole seconds: it shows the pace and long standstills, and nothing finer";
        return Check::Clock.ends(Outcome::Skipped, reason);
    }
    let errors = || {
        stretches.iter().flat_map(|stretch| {
            gaps(timeline, stretch).map(|(_, gap)| ((gap - stretch.pace).abs(), stretch.pace))
        })
    };
    let within = |share| quantile(errors().map(|(error, _)| error / 1e3), share).unwrap_or(0.0);
    let [half, most] = [0.5, 0.99].map(within);
    let detail =
        format!("half of the ticks are within {half:.2} ms of the beat, 99% within {most:.2} ms");
    if median(errors().map(|(error, pace)| error / pace)).is_some_and(|share| share > RAGGED) {
        let reason = format!("delays are too large to tell from skipped ticks: only {detail}");
        return Check::Clock.ends(Outcome::Skipped, reason);
    }
    Check::Clock.ends(Outcome::Pass, detail)
}

fn gaps(timeline: &Timeline, stretch: &Stretch) -> impl Iterator<Item = (Tick, f64)> {
    let gap = |tick| timeline.gap_after(tick) as f64;
    stretch.ticks().map(move |tick| (tick, gap(tick)))
}

fn skipped_beats(timeline: &Timeline, stretch: &Stretch) -> Option<Fault> {
    let all = || gaps(timeline, stretch).map(|(_, gap)| gap);
    // If most beats are skipped, the true interval is among the shorter gaps.
    let short = quantile(all(), 0.15).filter(|_| all().count() >= LEAST_TICKS)?;
    let near = || all().filter(|gap| (short * 0.6..short * 1.6).contains(gap));
    let interval = median(near())?;
    let jitter = median(near().map(|gap| (gap - interval).abs()))?;
    let window = (4.0 * jitter / interval).max(0.01);

    let beats = gaps(timeline, stretch).map(|(tick, gap)| (tick, gap / interval));
    let is_pause = |&(tick, beats): &_| beats >= 1.5 && !waited(timeline, tick + 1, interval);
    let long: Vec<_> = beats.filter(is_pause).collect();
    let on_beat = long.iter().filter(|(_, n)| (n - n.round()).abs() <= window);
    let (count, &(tick, _)) = (on_beat.clone().count(), on_beat.clone().next()?);
    // Twice the window's share of a beat, because delays are not spread quite evenly.
    let by_accident = Binomial::new(4.0 * window, long.len() as u64);
    let exact = by_accident.is_ok_and(|law| law.sf(count as u64 - 1) < SIGNIFICANCE);
    // Random delays blur the beat, but the pauses still lean towards it.
    let leaning = |bias: f64| {
        let sum: f64 = long.iter().map(|(_, n)| (TAU * n).cos() - bias).sum();
        (sum / (long.len() as f64 / 2.0).sqrt()).max(0.0)
    };
    // Work that is late waits for whole guards, which now and then add up to a beat.
    (exact && leaning(0.0) > 2.0 || chance(leaning(BIAS)) < SIGNIFICANCE).then(|| {
        timeline.spot(tick).shows(format!(
            "{count} pauses last a whole number of intervals, first after tick {tick}: ticks are skipped"
        ))
    })
}

/// Whether `tick` began right after an upload. A server that is steadily slow may take a whole
/// number of intervals over a batch.
fn waited(timeline: &Timeline, tick: Tick, interval: f64) -> bool {
    let began = timeline.append_time(tick);
    let just_before = between(timeline.requests, began - (interval / 4.0) as i64, began);
    just_before.iter().any(|it| it.data(Op::Put).is_some())
}

/// A frozen host and a gateway that sleeps while idle look alike, so this is only ever a doubt.
fn standstills(timeline: &Timeline, stretches: &[Stretch]) -> Option<Fault> {
    let failed = (timeline.requests.iter()).filter(|r| !r.succeeded() && r.status != 412);
    let failures: Vec<_> = failed.map(|request| timeline.seen(request).most).collect();
    let (mut still, mut total, mut first) = (0.0, 0.0, None);
    for run in timeline
        .gaps()
        .iter()
        .filter(|run| run.len() >= LEAST_TICKS)
    {
        for (tick, gap) in run {
            // Between two paces, the slower one counts.
            let next = stretches.partition_point(|stretch| stretch.beats[0].tick <= *tick);
            let ended = |stretch: &Stretch| stretch.ticks().end() < tick;
            let before = next.checked_sub(1).map(|index| &stretches[index]);
            let after = stretches.get(next).filter(|_| before.is_none_or(ended));
            let pace = before
                .into_iter()
                .chain(after)
                .fold(0.0, |most, s| s.pace.max(most));
            total += gap / 1e6;
            if *gap >= (STANDSTILL * pace).max(2e6) && failures.binary_search(tick).is_err() {
                still += gap / 1e6;
                first.get_or_insert(*tick);
            }
        }
    }
    let first = first.filter(|_| still > total / 10.0)?;
    Some(timeline.spot(first).shows(format!(
        "the gateway stands still for {still:.0} of {total:.0} s, with no error or restart to explain it"
    )))
}
