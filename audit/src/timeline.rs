//! Places every request between the appends of the log, and finds the restarts.

use std::collections::{BTreeMap, HashMap};

use crate::log::{Op, Part, Request, Source, Store, Tick};
use crate::stats::mode;

/// Every recovery reads at least this many records; a standby reads only the newest.
const RECOVERY_RECORDS: Tick = 5;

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
    /// A piece was uploaded anew. Without that, it may be a standby that read the log in a stall.
    pub(crate) certain: bool,
}

/// The longest run of ticks without a missing record.
pub(crate) struct Timeline<'a> {
    pub(crate) source: Source,
    /// The requests from append `base` to append `last`.
    pub(crate) requests: &'a [&'a Request],
    /// When each record arrived, from `base` on.
    appends: Vec<i64>,
    pub(crate) base: Tick,
    /// The log holds every request from append `first` to append `last`.
    pub(crate) first: Tick,
    pub(crate) last: Tick,
    /// A record that is missing between two that are there.
    pub(crate) missing_record: Option<Tick>,
    pub(crate) restarts: Vec<Restart>,
    /// The sizes of the objects uploaded under each tick's number.
    pub(crate) pieces: BTreeMap<Tick, Vec<u64>>,
    pub(crate) record_bytes: u64,
    pub(crate) slot_bytes: Option<u64>,
}

impl<'a> Timeline<'a> {
    /// `None` if the log holds no append.
    pub(crate) fn new(store: &'a Store<'a>) -> Option<Self> {
        let source = store.log.source;
        let arrivals = arrivals(&store.requests);
        let runs: Vec<_> = arrivals.chunk_by(|a, b| a.0 + 1 == b.0).collect();
        let run = *runs.iter().max_by_key(|run| run.len())?;
        let (base, began) = run[0];
        let running_max = |latest: &mut i64, &(_, time): &(Tick, i64)| {
            *latest = time.max(*latest);
            Some(*latest)
        };
        let appends: Vec<_> = run.iter().scan(began, running_max).collect();

        // Near a cut, lines that are out of order may be missing.
        let whole_from = store.requests[0].time + source.ragged_edge();
        let whole_to = store.requests[store.requests.len() - 1].time - source.ragged_edge();
        let missing_record = runs.windows(2).find_map(|pair| {
            let (before, after) = (pair[0][pair[0].len() - 1], pair[1][0]);
            let inside = before.1.min(after.1) >= whole_from && before.1.max(after.1) <= whole_to;
            inside.then_some(before.0 + 1)
        });
        let count_before = |time| appends.partition_point(|&append| append < time) as Tick;
        let last = (base + count_before(whole_to) - 1).max(base);
        let first = if base <= 1 {
            base
        } else {
            (base + count_before(whole_from)).min(last)
        };

        let ended = appends[(last - base) as usize] + 1;
        let index = |time| {
            store
                .requests
                .partition_point(|request| request.time < time)
        };
        let requests = &store.requests[index(began)..index(ended)];
        let sizes = |wanted: fn(&Request) -> bool| {
            let all = store.requests.iter();
            mode(all.filter(|r| r.succeeded() && wanted(r)).map(|r| r.bytes))
        };
        let mut timeline = Self {
            source,
            requests,
            appends,
            base,
            first,
            last,
            missing_record,
            restarts: Vec::new(),
            pieces: pieces(&store.requests),
            record_bytes: sizes(|r| r.record(Op::Put).is_some()).unwrap_or(0),
            slot_bytes: sizes(|r| r.slot_read().is_some()).filter(|&bytes| bytes > 0),
        };
        timeline.restarts = timeline.find_restarts();
        Some(timeline)
    }

    /// When the record of a tick of the run arrived.
    pub(crate) fn append_time(&self, tick: Tick) -> i64 {
        self.appends[(tick - self.base) as usize]
    }

    pub(crate) fn seen(&self, request: &Request) -> Seen {
        let newest = |time| self.base - 1 + self.appends.partition_point(|&t| t <= time) as Tick;
        Seen {
            least: newest(request.time - 1),
            most: newest(request.time),
        }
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
            let gap = (self.append_time(tick + 1) - self.append_time(tick)) as f64;
            if !self.restarts_in(tick, tick).is_empty() {
                runs.push(Vec::new());
            } else if let Some(run) = runs.last_mut() {
                run.push((tick, gap));
            }
        }
        runs
    }

    /// The usual sizes of a piece's objects.
    pub(crate) fn piece(&self) -> &[u64] {
        mode(self.pieces.values()).map_or(&[], Vec::as_slice)
    }

    /// Whether the log tells the slots of an object apart.
    pub(crate) fn has_offsets(&self) -> bool {
        let blind =
            |r: &&Request| r.succeeded() && r.slot_read().is_some() && r.part == Part::Unknown;
        !self.requests.iter().any(blind)
    }

    /// A restart shows as reads of the newest few records, with no append between them.
    fn find_restarts(&self) -> Vec<Restart> {
        let mut record_reads: HashMap<Tick, Vec<(Seen, i64)>> = HashMap::new();
        for request in self.requests.iter().filter(|request| request.succeeded()) {
            if let Some(tick) = request.record(Op::Get) {
                record_reads
                    .entry(tick)
                    .or_default()
                    .push((self.seen(request), request.time));
            }
        }
        let read_at = |record: Tick, head: Tick| {
            let mut reads = record_reads.get(&record)?.iter();
            reads
                .find(|(seen, _)| (seen.least..=seen.most).contains(&head))
                .map(|(_, time)| *time)
        };
        let objects = self.piece().len();
        let restart = |head: Tick| {
            let oldest = (head + 1 - RECOVERY_RECORDS).max(0);
            let all_read = (oldest..=head).all(|record| read_at(record, head).is_some());
            let began = read_at(oldest, head)?;
            let mut last_pieces = self.pieces.range(oldest..=head);
            let certain = last_pieces.any(|(_, sizes)| sizes.len() > objects);
            all_read.then_some(Restart {
                head,
                began,
                certain,
            })
        };
        let candidates: Vec<_> = (self.base.max(1)..=self.last).filter_map(restart).collect();
        // In whole seconds, several heads may fit one recovery. The true one precedes the pause.
        let pause = |restart: &&Restart| {
            self.append_time((restart.head + 1).min(self.last)) - self.append_time(restart.head)
                > 1_000_000
        };
        let mut restarts = Vec::new();
        for heads in candidates.chunk_by(|a, b| a.began == b.began) {
            restarts.extend(heads.iter().filter(pause));
            if !heads.iter().any(|head| pause(&head)) {
                restarts.extend(heads.last());
            }
        }
        restarts
    }
}

/// When each record arrived, by tick. An attempt that broke off may have landed all the same.
fn arrivals(requests: &[&Request]) -> Vec<(Tick, i64)> {
    let mut arrivals = BTreeMap::new();
    for request in requests
        .iter()
        .filter(|request| !matches!(request.status, 403 | 412))
    {
        if let Some(tick) = request.record(Op::Put) {
            let attempt = (request.time, request.succeeded());
            let known = arrivals.entry(tick).or_insert(attempt);
            if !known.1 {
                *known = attempt;
            }
        }
    }
    arrivals
        .into_iter()
        .map(|(tick, (time, _))| (tick, time))
        .collect()
}

fn pieces(requests: &[&Request]) -> BTreeMap<Tick, Vec<u64>> {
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
