//! Places every request between the appends of the log.

use std::collections::BTreeMap;
use std::rc::Rc;

use crate::finding::Spot;
use crate::growth::{Pieces, Signs};
use crate::log::{Op, Part, Request, Source, Tick};
use crate::stats::mode;
use crate::store::Store;
use crate::visits::Visit;

/// S3 may lose a line now and then. One in this many, of any kind, is put down to that.
const LINES_PER_LOSS: usize = 1000;
/// More than twice the pieces that a restart uploads anew, at any usual depth.
const NEAR: Tick = 32;

/// The newest record that had arrived before a request. Times that tie leave a range.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seen {
    pub(crate) least: Tick,
    pub(crate) most: Tick,
}

/// A recovery.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Restart {
    /// The last record before it.
    pub(crate) head: Tick,
    /// When it began to read the log.
    pub(crate) began: i64,
    /// It read every record from this one to the head.
    pub(crate) read_from: Tick,
    /// A piece was uploaded anew. Without that, it may be a standby that read the log in a stall.
    pub(crate) certain: bool,
}

/// The longest run of ticks without a missing record.
pub(crate) struct Timeline<'a> {
    pub(crate) store: &'a Store<'a>,
    pub(crate) source: Source,
    /// The requests from append `base` to append `last`.
    pub(crate) requests: &'a [&'a Request],
    /// When each record arrived, from `base` on.
    appends: Vec<Spot>,
    pub(crate) base: Tick,
    /// The log holds every request from append `first` to append `last`.
    pub(crate) first: Tick,
    pub(crate) last: Tick,
    /// Records that are missing between two that are there: the append before, and their ticks.
    pub(crate) missing_records: Option<(Spot, [Tick; 2])>,
    /// Appends whose lines are taken to be lost.
    pub(crate) lost_appends: usize,
    /// Empty until `restarts::find` has filled it.
    pub(crate) restarts: Vec<Restart>,
    pub(crate) pieces: Rc<Pieces>,
    /// The usual number of a piece's objects.
    objects: usize,
    pub(crate) growths: Rc<Signs>,
    pub(crate) record_bytes: u64,
    pub(crate) slot_bytes: Option<u64>,
}

impl<'a> Timeline<'a> {
    /// `None` if the log holds no append.
    pub(crate) fn new(store: &'a Store<'a>, grown_at: Option<Tick>) -> Option<Self> {
        let source = store.log.source;
        // Near a cut, lines that are out of order may be missing.
        let whole_from = store.requests.first()?.time + store.log.ragged[0];
        let whole_to = store.requests.last()?.time - store.log.ragged[1];
        let inside = |spot: Spot| (whole_from..=whole_to).contains(&spot.time);
        let holes = |arrivals: &[(Tick, Spot)]| -> Vec<_> {
            let pairs = arrivals.windows(2).map(|pair| (pair[0], pair[1]));
            let holes = pairs.filter(|(a, b)| a.0 + 1 < b.0 && inside(a.1) && inside(b.1));
            holes.map(|(a, b)| (a.1, [a.0 + 1, b.0 - 1])).collect()
        };

        let mut arrivals = arrivals(&store.requests);
        let mut holes = holes(&arrivals);
        let lost: Tick = holes.iter().map(|(_, [from, to])| to + 1 - from).sum();
        let mut lost_appends = 0;
        if lost <= may_lose(source, arrivals.len()) as Tick {
            lost_appends = lost as usize;
            for (before, [from, to]) in holes.drain(..) {
                arrivals.extend((from..=to).map(|tick| (tick, before)));
            }
            arrivals.sort_by_key(|(tick, _)| *tick);
        }
        let runs = arrivals.chunk_by(|a, b| a.0 + 1 == b.0);
        let run = runs.max_by_key(|run| run.len())?;
        let base = run[0].0;
        let running_max = |latest: &mut i64, &(_, spot): &(Tick, Spot)| {
            *latest = spot.time.max(*latest);
            let time = *latest;
            Some(Spot { time, ..spot })
        };
        let appends: Vec<_> = run.iter().scan(i64::MIN, running_max).collect();

        let count_before = |time| appends.partition_point(|append| append.time < time) as Tick;
        let last = (base + count_before(whole_to) - 1).max(base);
        let first = if base <= 1 {
            base
        } else {
            (base + count_before(whole_from)).min(last)
        };
        let sizes = |wanted: fn(&Request) -> bool| {
            let all = store.requests.iter();
            mode(all.filter(|r| r.succeeded() && wanted(r)).map(|r| r.bytes))
        };
        let pieces = pieces(&store.requests);
        let ended = appends[(last - base) as usize].time;
        Some(Self {
            store,
            source,
            requests: between(&store.requests, appends[0].time, ended + 1),
            appends,
            base,
            first,
            last,
            missing_records: holes.first().copied(),
            lost_appends,
            restarts: Vec::new(),
            objects: mode(pieces.values()).map_or(0, Vec::len),
            growths: Signs::find(&store.requests, grown_at.map(|it| it.clamp(1, 1 << 54))).into(),
            pieces: Rc::new(pieces),
            record_bytes: sizes(|r| r.record(Op::Put).is_some()).unwrap_or(0),
            slot_bytes: sizes(|r| r.slot_read().is_some()).filter(|&bytes| bytes > 0),
        })
    }

    /// The timeline as it would be if the log began at append `from` and ended at append `to`.
    pub(crate) fn part(&self, from: Tick, to: Tick) -> Self {
        let (began, ended) = (self.append_time(from), self.append_time(to));
        Self {
            requests: between(self.requests, began, ended + 1),
            appends: self.appends[(from - self.base) as usize..].to_vec(),
            base: from,
            first: self.first.clamp(from, to),
            last: to,
            restarts: self.restarts_in(from - 1, to).to_vec(),
            pieces: self.pieces.clone(),
            growths: self.growths.clone(),
            ..*self
        }
    }

    /// The most objects that the piece of `tick` is made of, as far as that shows without a span.
    pub(crate) fn objects_near(&self, tick: Tick) -> usize {
        if self.growths.ticks.is_empty() {
            return self.objects;
        }
        let usual = |from| mode(self.pieces.range(from..from + NEAR).map(|(_, it)| it.len()));
        usual(tick - NEAR).max(usual(tick)).unwrap_or(0)
    }

    /// The append of `tick`, or the nearest one of the run.
    pub(crate) fn spot(&self, tick: Tick) -> Spot {
        self.appends[((tick - self.base).max(0) as usize).min(self.appends.len() - 1)]
    }

    pub(crate) fn append_time(&self, tick: Tick) -> i64 {
        self.spot(tick).time
    }

    /// The microseconds from the append of `tick` to the next.
    pub(crate) fn gap_after(&self, tick: Tick) -> i64 {
        self.append_time(tick + 1) - self.append_time(tick)
    }

    /// The most ticks that begin within any `micros` of each other.
    pub(crate) fn most_ticks_in(&self, micros: i64) -> Tick {
        let following = |(index, append): (usize, &Spot)| {
            self.appends[index..].partition_point(|later| later.time <= append.time + micros)
        };
        let counts = self.appends.iter().enumerate().map(following);
        counts.max().unwrap_or(0) as Tick
    }

    /// How many of so many `lines` may be missing without that saying anything of the gateway.
    pub(crate) fn may_lose(&self, lines: usize) -> usize {
        may_lose(self.source, lines)
    }

    pub(crate) fn seen(&self, request: &Request) -> Seen {
        Seen {
            least: self.newest_at(request.time - 1),
            most: self.newest_at(request.time),
        }
    }

    /// The newest record that had arrived by `time`.
    pub(crate) fn newest_at(&self, time: i64) -> Tick {
        self.base - 1 + self.appends.partition_point(|a| a.time <= time) as Tick
    }

    /// The first and the last tick of a tool's reads.
    pub(crate) fn ticks_of(&self, visit: &Visit) -> (Tick, Tick) {
        let first = self.newest_at(visit.began - 1);
        (first, self.newest_at(visit.ended) + 1)
    }

    /// The restarts whose head lies in `from..=to`.
    pub(crate) fn restarts_in(&self, from: Tick, to: Tick) -> &[Restart] {
        let count_below = |tick| self.restarts.partition_point(|restart| restart.head < tick);
        &self.restarts[count_below(from)..count_below((to + 1).max(from))]
    }

    /// The recovery that `request` may be part of.
    pub(crate) fn recovery_of(&self, request: &Request) -> Option<Restart> {
        let seen = self.seen(request);
        let restarts = self.restarts_in(seen.least, seen.most);
        restarts
            .iter()
            .find(|restart| restart.began <= request.time)
            .copied()
    }

    /// The time from each append to the next, in microseconds, for each run between restarts.
    pub(crate) fn gaps(&self) -> Vec<Vec<(Tick, f64)>> {
        let mut runs = vec![Vec::new()];
        for tick in self.base.max(1)..self.last {
            let gap = self.gap_after(tick) as f64;
            if !self.restarts_in(tick, tick).is_empty() {
                runs.push(Vec::new());
            } else if let Some(run) = runs.last_mut() {
                run.push((tick, gap));
            }
        }
        runs
    }

    /// Whether the log tells the slots of an object apart.
    pub(crate) fn has_offsets(&self) -> bool {
        let blind =
            |r: &&Request| r.succeeded() && r.slot_read().is_some() && r.part == Part::Unknown;
        !self.requests.iter().any(blind)
    }
}

/// The requests that arrived from `from` on and before `until`.
pub(crate) fn between<'a>(requests: &'a [&'a Request], from: i64, until: i64) -> &'a [&'a Request] {
    let index = |time| requests.partition_point(|request| request.time < time);
    &requests[index(from)..index(until.max(from))]
}

fn may_lose(source: Source, lines: usize) -> usize {
    match source {
        Source::Aws => lines / LINES_PER_LOSS,
        Source::Node | Source::Minio => 0,
    }
}

/// When each record arrived, by tick. An attempt that broke off may have landed all the same.
fn arrivals(requests: &[&Request]) -> Vec<(Tick, Spot)> {
    let mut arrivals = BTreeMap::<Tick, (Spot, bool)>::new();
    for request in requests
        .iter()
        .filter(|request| !matches!(request.status, 403 | 412))
    {
        if let Some(tick) = request.record(Op::Put) {
            // An old record that is put back after damage is no append.
            let mut newer = arrivals.range(tick + 1..).map(|(_, (spot, _))| spot.time);
            if newer.next().is_some_and(|time| time < request.time)
                && request.succeeded()
                && !arrivals.contains_key(&tick)
            {
                continue;
            }
            let attempt = (request.spot(), request.succeeded());
            let known = arrivals.entry(tick).or_insert(attempt);
            if !known.1 {
                *known = attempt;
            }
        }
    }
    arrivals
        .into_iter()
        .map(|(tick, (spot, _))| (tick, spot))
        .collect()
}

fn pieces(requests: &[&Request]) -> Pieces {
    let stored = requests.iter().filter(|request| request.succeeded());
    let mut objects: Vec<_> = stored
        .filter_map(|r| Some((r.data(Op::Put)?, r.bytes)))
        .collect();
    objects.sort_unstable();
    objects.dedup();
    let mut pieces = BTreeMap::<_, Vec<_>>::new();
    for ((tick, _), bytes) in objects {
        pieces.entry(tick).or_default().push(bytes);
    }
    pieces.values_mut().for_each(|sizes| sizes.sort_unstable());
    pieces
}
