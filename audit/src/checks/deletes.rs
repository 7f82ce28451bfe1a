//! Each kind of object is deleted a fixed number of ticks after a public event.

use std::collections::{BTreeMap, BTreeSet};

use super::miscount;
use crate::log::{Name, Op, Tick};
use crate::shape::{BEFORE_THE_LOG, Schedule};
use crate::{Check, Finding, Outcome};

/// An event lies in one of these ticks.
type Ticks = (Tick, Tick);

pub(crate) fn deletes(schedule: &Schedule) -> Finding {
    let timeline = schedule.timeline;
    let deleted = first_deletes(schedule);
    let exactly = |tick| (tick, tick);

    // The deletes themselves name the objects from before the log began.
    let mut records = BTreeMap::new();
    let mut objects = BTreeMap::new();
    let one_slot = timeline.piece().last().copied() == timeline.slot_bytes;
    let stored = timeline
        .requests
        .iter()
        .filter(|r| r.op == Op::Put && r.succeeded());
    let read: BTreeSet<_> = schedule.draws().map(|draw| draw.object).collect();
    let sweeps = sweeps(schedule);
    let swept = |name: &Name| {
        let near = |&(from, to): &Ticks| {
            sweeps
                .range(from - 2 * schedule.depth..=to)
                .next()
                .is_some()
        };
        deleted.get(name).is_some_and(near)
    };
    for name in stored
        .map(|request| request.name)
        .chain(deleted.keys().copied())
    {
        match name {
            Name::Record(tick) if !swept(&name) => drop(records.insert(name, exactly(tick))),
            Name::Data(object) if !one_slot => {
                // What a crash left of a piece is never read, and goes with a sweep.
                let remade = !timeline
                    .restarts_in(object.0, object.0 + schedule.depth - 1)
                    .is_empty();
                if read.contains(&object) || !(remade || swept(&name)) {
                    objects.insert(name, exactly(object.0));
                }
            }
            _ => {}
        }
    }
    if one_slot {
        let placed = schedule
            .draws()
            .filter(|draw| draw.earliest != BEFORE_THE_LOG);
        objects.extend(placed.map(|draw| (Name::Data(draw.object), (draw.earliest, draw.latest))));
    }

    let event = if one_slot { "read" } else { "upload" };
    let mut lags = Vec::new();
    for (kind, event, events) in [
        ("record", "append", records),
        ("data object", event, objects),
    ] {
        match fixed_lag(schedule, &events, &deleted) {
            Ok(Some(lag)) => lags.push(format!("a {kind} goes {lag} ticks after its {event}")),
            Ok(None) => {}
            Err((tick, lag)) => {
                let detail = format!(
                    "one {kind} goes {lag} ticks after its {event}, but one of tick {tick} stays longer"
                );
                return miscount(Check::Deletes, timeline.source, detail);
            }
        }
    }
    if lags.is_empty() {
        return Check::Deletes.ends(Outcome::Skipped, "nothing is old enough to be deleted yet");
    }
    Check::Deletes.ends(Outcome::Pass, lags.join("; "))
}

/// The ticks at which the store was listed.
fn sweeps(schedule: &Schedule) -> BTreeSet<Tick> {
    let timeline = schedule.timeline;
    let lists = timeline
        .requests
        .iter()
        .filter(|request| request.op == Op::List);
    lists.map(|request| timeline.seen(request).most).collect()
}

fn first_deletes(schedule: &Schedule) -> BTreeMap<Name, Ticks> {
    let timeline = schedule.timeline;
    let mut deleted = BTreeMap::new();
    for request in timeline
        .requests
        .iter()
        .filter(|request| request.op == Op::Delete)
    {
        let seen = timeline.seen(request);
        let mut earliest = schedule.earliest(seen);
        // After its first append, a recovery repeats the deletes of the last ticks.
        if let Some(restart) = timeline.restarts_in(earliest - 1, seen.most).first() {
            earliest = earliest.min(restart.head + 1 - schedule.depth);
        }
        // Several restarts in a row pass that duty on.
        while let Some(restart) = timeline
            .restarts_in(earliest - 1, earliest + schedule.depth)
            .first()
            && restart.head + 1 - schedule.depth < earliest
        {
            earliest = restart.head + 1 - schedule.depth;
        }
        let near_cut = seen.least <= timeline.first + 2 * schedule.depth && timeline.base > 1;
        let earliest = if near_cut { BEFORE_THE_LOG } else { earliest };
        deleted.entry(request.name).or_insert((earliest, seen.most));
    }
    deleted
}

/// The shortest lag from an event to its delete; or an event whose delete came later, and that lag.
fn fixed_lag(
    schedule: &Schedule,
    events: &BTreeMap<Name, Ticks>,
    deleted: &BTreeMap<Name, Ticks>,
) -> Result<Option<Tick>, (Tick, Tick)> {
    let lags = events.iter().filter_map(|(name, event)| {
        let delete = deleted
            .get(name)
            .filter(|delete| delete.0 != BEFORE_THE_LOG)?;
        Some(delete.1 - event.0)
    });
    let Some(lag) = lags.min() else {
        return Ok(None);
    };
    let overdue = events.iter().find(|(name, event)| match deleted.get(name) {
        Some(delete) => delete.0 > event.1 + lag,
        None => {
            let due = event.1 + lag;
            let judged =
                schedule.timeline.first + schedule.depth..schedule.settled - schedule.depth;
            judged.contains(&due)
                && schedule
                    .timeline
                    .restarts_in(due, due + schedule.depth)
                    .is_empty()
        }
    });
    overdue.map_or(Ok(Some(lag)), |(_, event)| Err((event.1, lag)))
}
