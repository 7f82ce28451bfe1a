//! A slot is read once. A retry, a hedge and a recovery may repeat a read, each within its bounds.

use std::collections::HashMap;

use super::miscount;
use crate::log::Request;
use crate::shape::{BEFORE_THE_LOG, Draw, Schedule};
use crate::{Check, Finding, Outcome, Source};

/// An attempt that its sender gave up may still arrive this long after the one that replaced it.
const STRAGGLER_MICROS: i64 = 30_000_000;
/// Beyond these shares of all reads, faults of the network are not a credible cause.
const MOST_STRAGGLERS: f64 = 0.005;
const MOST_HEDGES: f64 = 0.1;

#[derive(Default)]
struct Tally {
    retries: usize,
    hedges: usize,
    stragglers: usize,
    rereads: usize,
}

pub(crate) fn repeats(schedule: &Schedule) -> Finding {
    if !schedule.has_offsets {
        let reason = "this log has no ranges, so it does not tell the slots of an object apart";
        return Check::Repeats.ends(Outcome::Skipped, reason);
    }
    let tally = match tally(schedule) {
        Ok(tally) => tally,
        Err(detail) => return Check::Repeats.ends(Outcome::Leak, detail),
    };
    if let Some(detail) = selective_recovery(schedule) {
        return miscount(Check::Repeats, schedule.timeline.source, detail);
    }
    let Tally {
        retries,
        hedges,
        stragglers,
        rereads,
    } = tally;
    let slots = schedule.draws().count();
    // One lost connection can cost the batches in flight, however short the log.
    let in_flight = schedule.batch() as f64 * schedule.depth as f64;
    let credible = |count: usize, share: f64| count as f64 <= in_flight.max(share * slots as f64);
    if !credible(stragglers, MOST_STRAGGLERS) {
        let detail = format!("{stragglers} of {slots} slots are read again in a later tick");
        return Check::Repeats.ends(Outcome::Leak, detail);
    }
    if !credible(hedges, MOST_HEDGES) {
        let detail =
            format!("{hedges} repeats of {slots} reads follow no error: too many for hedges");
        return Check::Repeats.ends(Outcome::Doubt, detail);
    }
    let hedges = hedges + stragglers;
    let causes = format!("{retries} after an error, {hedges} as hedges, {rereads} in recoveries");
    Check::Repeats.ends(
        Outcome::Pass,
        format!("{slots} slots read; repeats: {causes}"),
    )
}

fn tally(schedule: &Schedule) -> Result<Tally, String> {
    let timeline = schedule.timeline;
    let mut last_use = HashMap::new();
    for Draw { request, .. } in schedule.draws() {
        let time = last_use.entry(request.connection).or_insert(request.time);
        *time = request.time.max(*time);
    }
    // The node's client closes a connection whose request it gives up. Other logs name none.
    let abandoned = |request: &Request| {
        timeline.source != Source::Node
            || last_use
                .get(&request.connection)
                .is_none_or(|&time| time < request.time)
    };

    // Nobody waits for the loser of a hedge, so it may arrive after its tick has ended.
    let twin_ticks = if timeline.source == Source::Node {
        0
    } else {
        2
    };

    let mut tally = Tally::default();
    for draw in schedule.draws() {
        let mut previous = draw.request;
        for &repeat in &draw.repeats {
            let seen = timeline.seen(repeat);
            let in_flight = schedule.earliest(seen) <= draw.latest + twin_ticks;
            let recovered = (timeline.recovery_of(repeat))
                .is_some_and(|at| draw.latest >= schedule.first_reread(at.head, schedule.depth));
            if recovered {
                tally.rereads += 1;
            } else if in_flight && !previous.succeeded() {
                tally.retries += 1;
            } else if in_flight {
                tally.hedges += 1;
            } else if abandoned(repeat) && repeat.time - previous.time <= STRAGGLER_MICROS {
                tally.stragglers += 1;
            } else {
                let (piece, first, again) = (draw.object.0, draw.latest, seen.most);
                return Err(format!(
                    "a slot of piece {piece} is read at tick {first} and again at tick {again}"
                ));
            }
            previous = repeat;
        }
    }
    Ok(tally)
}

/// A recovery reads every uncommitted draw again. Leaving one out would mark it as a dummy.
fn selective_recovery(schedule: &Schedule) -> Option<String> {
    let timeline = schedule.timeline;
    // Whole seconds overstate the depth, and so would overstate what must be read.
    let depth = if timeline.source == Source::Aws {
        1
    } else {
        schedule.depth
    };
    schedule.draws().filter(|draw| draw.earliest != BEFORE_THE_LOG).find_map(|draw| {
        let reach = (draw.earliest + 2 * schedule.span + depth).min(timeline.last - 1);
        let skipped = timeline.restarts_in(draw.latest, reach).iter().find(|restart| {
            let during = |request: &&Request| {
                request.time >= restart.began && request.time <= timeline.append_time(restart.head + 1)
            };
            restart.certain && draw.earliest >= schedule.first_reread(restart.head, depth)
                && draw.request.time < restart.began
                && !draw.repeats.iter().any(during)
        })?;
        Some(format!(
            "the restart after tick {} does not repeat a read of tick {}: it follows a new plan",
            skipped.head, draw.latest
        ))
    })
}
