//! Finds the recoveries of a timeline.
//!
//! A start without a disk reads the newest records, with no append between them. One with a disk may
//! read only the head, as a standby does, and then shows by the pieces that it uploads anew.

use std::collections::{HashMap, HashSet};

use crate::log::{Name, Op, Request, Tick};
use crate::timeline::{Restart, Seen, Timeline, between};

/// A recovery without a disk reads at least this many records; a standby reads only the newest.
const RECOVERY_RECORDS: Tick = 5;

pub(crate) fn find(mut timeline: Timeline) -> Timeline {
    timeline.restarts = restarts(&timeline);
    timeline
}

fn restarts(timeline: &Timeline) -> Vec<Restart> {
    let stored = || timeline.requests.iter().filter(|r| r.succeeded());
    let mut record_reads: HashMap<Tick, Vec<(Seen, i64)>> = HashMap::new();
    // A poll asks for one byte.
    for request in stored().filter(|request| request.bytes > 1) {
        if let Some(tick) = request.record(Op::Get) {
            let read = (timeline.seen(request), request.time);
            record_reads.entry(tick).or_default().push(read);
        }
    }
    let read_at = |record: Tick, head: Tick| {
        let mut reads = record_reads.get(&record)?.iter();
        reads
            .find(|(seen, _)| (seen.least..=seen.most).contains(&head))
            .map(|(_, time)| *time)
    };
    let anew = heads_with_surplus_uploads(timeline);
    let gap = |tick| timeline.gap_after(tick);

    let restart = |head: Tick| {
        let (read_head, certain) = (read_at(head, head)?, anew.contains(&head));
        let read = (0..=head).rev().take_while(|&r| read_at(r, head).is_some());
        let (read_from, oldest) = (read.last()?, (head + 1 - RECOVERY_RECORDS).max(0));
        // Within one second, a standby may read several heads as they come.
        let settled = |(seen, _): &(Seen, i64)| seen.least - read_from >= RECOVERY_RECORDS - 1;
        if read_from == 0 || read_from <= oldest && record_reads[&read_from].iter().any(settled) {
            return Some(Restart {
                head,
                began: read_at(oldest, head)?,
                read_from,
                certain,
            });
        }
        // A crash may leave no piece to upload a second time, but every new process probes.
        let probed = || {
            let (from, until) = (timeline.append_time(head), timeline.append_time(head + 1));
            let is_probe = |request: &&Request| request.name == Name::Probe;
            between(timeline.requests, from, until + 1)
                .iter()
                .any(is_probe)
        };
        let paused = gap(head) > 2 * gap(head - 1).min(gap(head + 1));
        (certain || paused && probed()).then_some(Restart {
            head,
            began: read_head,
            read_from,
            certain,
        })
    };
    let heads = timeline.base.max(1)..=timeline.last;
    let candidates: Vec<_> = heads.filter_map(restart).collect();
    // In whole seconds, several heads may fit one recovery. The true one precedes the pause.
    let pause = |restart: &&Restart| is_pause(timeline, restart.head);
    let mut restarts = Vec::new();
    for heads in candidates.chunk_by(|a, b| a.began == b.began) {
        restarts.extend(heads.iter().filter(pause));
        if !heads.iter().any(|head| pause(&head)) {
            restarts.extend(heads.iter().max_by_key(|at| at.head - at.read_from));
        }
    }
    restarts
}

/// Whether the gap after `tick` is more than whole seconds could make of a short one.
fn is_pause(timeline: &Timeline, tick: Tick) -> bool {
    timeline.gap_after(tick) > 1_000_000
}

/// The heads at which a piece gets more objects than a piece has.
fn heads_with_surplus_uploads(timeline: &Timeline) -> HashSet<Tick> {
    let (mut objects, mut counts, mut heads) = (HashSet::new(), HashMap::new(), HashSet::new());
    for request in timeline.requests.iter().filter(|r| r.succeeded()) {
        if let Some(object) = request.data(Op::Put).filter(|&o| objects.insert(o)) {
            let count = counts.entry(object.0).or_insert(0);
            *count += 1;
            if *count > 1 && *count > timeline.objects_near(object.0) {
                // The appends that follow a pause may share their second with its recovery.
                let Seen { least, most } = timeline.seen(request);
                let paused = (least..=most).rfind(|&head| is_pause(timeline, head));
                heads.extend(least..=paused.unwrap_or(most));
            }
        }
    }
    heads
}
