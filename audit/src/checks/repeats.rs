//! A slot is read once. A retry, a hedge and a recovery may repeat a read, each within its bounds.

use std::collections::HashMap;

use super::miscount::{MOST_HEDGES, miscount};
use crate::finding::{Check, Fault, Judgement, Outcome, Spot};
use crate::log::Source;
use crate::log::{Request, Tick};
use crate::shape::{BEFORE_THE_LOG, Draw, Schedule};
use crate::timeline::Restart;

/// An attempt that its sender gave up may still arrive this long after the one that replaced it.
const STRAGGLER_MICROS: i64 = 30_000_000;
/// Beyond this share of all reads, faults of the network are not a credible cause.
const MOST_STRAGGLERS: f64 = 0.005;

#[derive(Default)]
struct Tally {
    retries: usize,
    hedges: usize,
    stragglers: usize,
    rereads: usize,
    first_hedge: Option<Spot>,
    first_straggler: Option<Spot>,
}

pub(crate) fn repeats(schedule: &Schedule) -> Judgement {
    if !schedule.has_offsets {
        let reason = "this log has no ranges, so it does not tell the slots of an object apart";
        return Check::Repeats.ends(Outcome::Skipped, reason);
    }
    let tally = match tally(schedule) {
        Ok(tally) => tally,
        Err(fault) => return Check::Repeats.fails(Outcome::Leak, fault),
    };
    if let Some(fault) = selective_recovery(schedule) {
        return miscount(Check::Repeats, schedule.timeline, fault);
    }
    let Tally {
        retries,
        hedges,
        stragglers,
        rereads,
        ..
    } = tally;
    let slots = schedule.draws().count();
    // One lost connection can cost the batches in flight, however short the log.
    let in_flight = schedule.batch() as f64 * schedule.depth as f64;
    let credible = |count: usize, share: f64| count as f64 <= in_flight.max(share * slots as f64);
    if let Some(first) = tally.first_straggler
        && !credible(stragglers, MOST_STRAGGLERS)
    {
        let detail = format!("{stragglers} of {slots} slots are read again in a later tick");
        return Check::Repeats.fails(Outcome::Leak, first.shows(detail));
    }
    if let Some(first) = tally.first_hedge
        && !credible(hedges, MOST_HEDGES)
    {
        let detail =
            format!("{hedges} repeats of {slots} reads follow no error: too many for hedges");
        return Check::Repeats.fails(Outcome::Doubt, first.shows(detail));
    }
    let hedges = hedges + stragglers;
    let causes = format!("{retries} after an error, {hedges} as hedges, {rereads} in recoveries");
    Check::Repeats.ends(
        Outcome::Pass,
        format!("{slots} slots read; repeats: {causes}"),
    )
}

fn tally(schedule: &Schedule) -> Result<Tally, Fault> {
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
            let recovered = (timeline.recovery_of(repeat)).is_some_and(|at| {
                schedule.mirrored || draw.latest >= schedule.first_reread(at.head, schedule.depth)
            });
            if recovered {
                tally.rereads += 1;
            } else if in_flight && !previous.succeeded() {
                tally.retries += 1;
            } else if in_flight {
                tally.hedges += 1;
                tally.first_hedge.get_or_insert(repeat.spot());
            } else if abandoned(repeat) && repeat.time - previous.time <= STRAGGLER_MICROS {
                tally.stragglers += 1;
                tally.first_straggler.get_or_insert(repeat.spot());
            } else {
                let (piece, first, again) = (draw.object.0, draw.latest, seen.most);
                return Err(repeat.spot().shows(format!(
                    "a slot of piece {piece} is read at tick {first} and again at tick {again}"
                )));
            }
            previous = repeat;
        }
    }
    Ok(tally)
}

/// A recovery reads again all the uncommitted draws from some tick on, and at least those of the
/// records that it reads. Leaving one out would mark it as a dummy.
fn selective_recovery(schedule: &Schedule) -> Option<Fault> {
    let timeline = schedule.timeline;
    // Whole seconds overstate the depth, and so would overstate what must be read.
    let depth = if timeline.source == Source::Aws {
        1
    } else {
        schedule.depth
    };
    let judged = |restart: &&Restart| restart.head < timeline.last;
    let mut restarts = timeline.restarts.iter().filter(judged).peekable();
    restarts.peek().filter(|_| !schedule.mirrored)?;
    let mut draws: Vec<_> = schedule.draws().collect();
    draws.retain(|draw| draw.earliest != BEFORE_THE_LOG);
    draws.sort_by_key(|draw| draw.latest);

    restarts.find_map(|restart| {
        let uncommitted = schedule.first_reread(restart.head, depth);
        let index = |tick| draws.partition_point(|draw| draw.latest < tick);
        let before = &draws[index(uncommitted.min(restart.head))..index(restart.head + 1)];
        let during = restart.began..=timeline.append_time(restart.head + 1);
        // A retry of the dying gateway's may fall into this time too, but only for its last ticks.
        let repeated = |draw: &Draw| {
            draw.repeats
                .iter()
                .any(|again| during.contains(&again.time))
        };
        let reread = before.iter().filter(|draw| repeated(draw));
        let mut reread =
            (reread.map(|draw| draw.latest)).filter(|tick| tick + schedule.depth <= restart.head);
        let from = (restart.read_from + 1).min(reread.next().unwrap_or(Tick::MAX));
        // A crash may leave no piece to upload anew. But a standby reads no slot, and more than
        // one of these is no straggler.
        if !restart.certain && reread.next().is_none() {
            return None;
        }
        let skipped = before.iter().find(|draw| {
            draw.earliest >= from.max(uncommitted)
                && draw.request.time < restart.began
                && !repeated(draw)
        })?;
        Some(timeline.spot(restart.head + 1).lacks(format!(
            "the restart after tick {} does not repeat a read of tick {}: it follows a new plan",
            restart.head, skipped.latest
        )))
    })
}
