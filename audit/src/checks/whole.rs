//! The other checks see one unbroken run of ticks. This one holds if that run is all of the log,
//! but for a few ticks at each end.

use super::miscount::miscount;
use crate::finding::{Check, Fault, Judgement, Outcome, Spot};
use crate::log::{Name, Op, Request, Tick};
use crate::shape::Schedule;
use crate::timeline::{Timeline, between};

/// A record that is missing between two that are there. It needs no shape.
pub(crate) fn unbroken(timeline: &Timeline) -> Option<Judgement> {
    let (before, ticks) = timeline.missing_records?;
    Some(miscount(Check::Uploads, timeline, missing(before, ticks)))
}

pub(crate) fn ends(schedule: &Schedule) -> Judgement {
    let timeline = schedule.timeline;
    let (all, log) = (&timeline.store.requests, timeline.store.log);
    let (began, ended) = (timeline.spot(timeline.first), timeline.spot(timeline.last));
    let ends = [
        between(all, i64::MIN, began.time),
        between(all, ended.time + 1, i64::MAX),
    ];
    let mut not_covered = Vec::new();
    for (side, requests) in ends.into_iter().enumerate() {
        let few = 2 * schedule.depth + 1 + timeline.most_ticks_in(log.ragged[side]);
        let mut named = requests.iter().filter_map(|request| written(request));
        let fault = if side == 0 {
            let far = named.rfind(|(tick, _)| *tick < timeline.first - few);
            far.map(|(tick, at)| missing(at, [tick + 1, timeline.first - 1]))
        } else {
            let far = named.rfind(|(tick, _)| *tick > timeline.last + few);
            far.map(|(tick, _)| missing(ended, [timeline.last + 1, tick - 1]))
        };
        match fault.map_or_else(|| traffic(schedule, requests, few, side), Err) {
            Ok(gap) => not_covered.extend(gap),
            Err(fault) => return miscount(Check::Uploads, timeline, fault),
        }
    }
    Check::Uploads.ends(Outcome::Pass, "").but(not_covered)
}

fn missing(at: Spot, [from, to]: [Tick; 2]) -> Fault {
    at.lacks(if from == to {
        format!("tick {from} is missing: the log holds no append of its record")
    } else {
        format!("ticks {from} to {to} are missing: the log holds no unbroken run of their appends")
    })
}

/// The tick that a stored record or piece is named after.
fn written(request: &Request) -> Option<(Tick, Spot)> {
    let piece = request.data(Op::Put).map(|(tick, _)| tick);
    let tick = piece.or(request.record(Op::Put))?;
    request.succeeded().then(|| (tick, request.spot()))
}

/// Fails if one `side` of the log holds more than the `requests` of a `few` ticks and a recovery.
/// Gives what is then not covered.
fn traffic(
    schedule: &Schedule,
    requests: &[&Request],
    few: Tick,
    side: usize,
) -> Result<Option<String>, Fault> {
    let end = ["before the first", "after the last"][side];
    let (batch, objects) = (schedule.batch(), schedule.piece().len() as u64);
    // A log may begin after a recovery has read the records.
    let recovers =
        side == 0 && schedule.knows_span || requests.iter().any(|r| r.record(Op::Get).is_some());
    let sweeps = requests.iter().any(|r| r.name == Name::DataFolder);
    let mut not_covered = None;
    for (op, kind, per_tick) in [
        (Op::Put, "uploads", objects),
        (Op::Delete, "deletes", objects),
        (Op::Get, "reads", batch),
    ] {
        let sent = |request: &&&Request| request.succeeded() && request.data(op).is_some();
        let sent: Vec<_> = requests.iter().filter(sent).collect();
        // Twice as many, for retries and hedges.
        let within = |ticks: Tick| sent.len() as u64 <= per_tick.saturating_mul(2 * ticks as u64);
        if within(few) || op == Op::Delete && sweeps {
            continue;
        }
        let count = sent.len();
        if op == Op::Get && recovers && (!schedule.knows_span || within(few + 2 * schedule.span)) {
            not_covered = Some(format!("the {count} reads of a recovery {end} tick"));
            continue;
        }
        let detail = format!("{count} {kind} come {end} append, with no ticks to account for them");
        return Err(sent[0].spot().lacks(detail));
    }
    Ok(not_covered)
}
