//! One term's ticks: what may be sent, after what, and at which moment.
//!
//! Every moment follows from the grid of beats, the server's replies and fresh random delays, by
//! sums and maxima alone. Rounding a reply's time to a grid would not do: a server could reply just
//! before a grid point, and see from the outcome whether the gateway took 10 µs longer than usual.
//! The end of a piece of work moves a send only if it misses its place, and then by whole guards.
//!
//! Say that one worker does all the work. Whatever the server holds back, no place is missed as long as a
//! plan takes at most 2/5 of a guard and its cover, a piece 3/5, and an acknowledgement 1/5 of a
//! guard; at depth 1, where nothing overlaps, the first two may take 1 and 1.5 guards.

use std::collections::VecDeque;
use std::time::Duration;

use rand::Rng;

use crate::schedule::lease::Lease;
use crate::schedule::tempo::{Moment, Tempo};

/// Something for the driver to do. Orders for one moment are done in the order given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Order {
    /// Answer with [`Event::Beat`].
    Beat,
    /// Stop answering clients.
    Resign,
    /// Plan this tick, and seal its record with this lease, or with none as a stop.
    Plan(u64, Option<Duration>),
    /// Create the record, with the same bytes until the outcome is known.
    Append(u64),
    /// List the records after this one.
    List(u64),
    /// Note the record locally: a server that hid it could otherwise draw out a second plan.
    Witness(u64),
    /// Answer the record's writers, and all clients until this moment.
    Acknowledge(u64, Moment),
    /// Read the planned slots.
    Read(u64),
    /// Take them in, and seal the tick's piece.
    Seal(u64),
    /// Upload that piece.
    Upload(u64),
    /// Delete what is due.
    Delete(u64),
    /// The end: the stop is logged.
    Stopped,
    /// The end: another gateway has appended.
    Overtaken,
}

/// What came of an [`Order`], or what the operator wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Event {
    /// The timing for the tick that begins.
    Beat(Tempo),
    /// The record is sealed.
    Planned,
    /// Whether the record under that name is ours.
    Appended(bool),
    /// Whether there is no later record, and how long the listing took.
    Listed(bool, Duration),
    /// The record is noted, or cannot be.
    Witnessed,
    /// The tick's slots are verified; the last of them came at this moment.
    Arrived(u64, Moment),
    /// The tick's piece is sealed.
    Sealed(u64),
    /// The tick's upload, or its deletes, are done.
    Stored(u64),
    /// The wait for the next beat is cut to this interval.
    Hasten(Duration),
    /// The term ends with this tick, or with the next one that has not been begun.
    StopAt(u64),
}

/// The ticks of a gateway that has recovered, and may take over.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pipeline {
    depth: u64,
    lease: Lease,
    /// The last tick that was planned.
    tick: u64,
    last_tick: u64,
    is_stopping: bool,
    phase: Phase,
    tempo: Tempo,
    /// The grid point of `tick`, and the earliest start that the server's replies allow the next.
    beat: Moment,
    ready: Moment,
    /// The logged ticks that no record has had to wait for yet, oldest first.
    flights: VecDeque<Flight>,
    /// The last place given to each of these. The next comes no earlier.
    reads: Moment,
    sealed: Moment,
    upload: Moment,
    deletes: Moment,
    /// Since [`Self::take_lapses`].
    overran: bool,
    was_late: bool,
}

/// Where the tick at the front stands. Appends are serial.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Phase {
    /// For an earlier tick's piece.
    Waiting,
    /// Until this beat.
    Resting(Moment),
    /// With the place of its append.
    Planning(Moment),
    Appending,
    /// With the end of the lease that it has won.
    Witnessing(Moment),
    Ended,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Flight {
    tick: u64,
    /// No earlier than this can its slots be taken in.
    start: Moment,
    stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Stage {
    Reading,
    Arrived,
    /// With the places of its upload and of its deletes.
    Sealing(Moment, Moment),
    Storing,
    HalfStored,
    Stored(Moment),
}

/// Orders, each with the moment before which it must not be done.
pub type Orders = Vec<(Moment, Order)>;

impl Pipeline {
    /// A term that follows record `head`. Its first [`Order::Beat`] is due at once.
    pub fn new(now: Moment, head: u64, depth: u32, lease: Duration) -> Self {
        Self {
            depth: depth.into(),
            lease: Lease::new(lease),
            tick: head,
            last_tick: u64::MAX,
            is_stopping: false,
            phase: Phase::Resting(now),
            tempo: Tempo::default(),
            beat: now,
            ready: now,
            flights: VecDeque::new(),
            reads: now,
            sealed: now,
            upload: now,
            deletes: now,
            overran: false,
            was_late: false,
        }
    }

    /// Whether, since the last call, work has missed a place, and the server has moved the grid.
    pub fn take_lapses(&mut self) -> (bool, bool) {
        let lapses = (self.overran, self.was_late);
        (self.overran, self.was_late) = (false, false);
        lapses
    }

    /// When the record that is being planned is to leave.
    pub fn append_place(&self) -> Option<Moment> {
        match self.phase {
            Phase::Planning(place) => Some(place),
            _ => None,
        }
    }

    /// Takes in what has happened by `now`. `rng` gives the delays.
    pub fn step(&mut self, now: Moment, event: Event, rng: &mut impl Rng) -> Orders {
        let (tick, mut orders) = (self.tick, Orders::new());
        match (event, self.phase) {
            (_, Phase::Ended) => {}
            (Event::Beat(tempo), Phase::Resting(until)) if now >= until => {
                self.begin(tempo, rng, &mut orders);
            }
            // One that was ordered before the wait was cut.
            (Event::Beat(_), _) => {}
            (Event::Planned, Phase::Planning(place)) => {
                let leaves = self.leave(place, now);
                self.lease.begin(leaves);
                self.phase = Phase::Appending;
                orders.push((leaves, Order::Append(tick)));
            }
            (Event::Appended(false) | Event::Listed(false, _), Phase::Appending) => {
                self.phase = Phase::Ended;
                orders.push((now, Order::Overtaken));
            }
            (Event::Appended(true), Phase::Appending) if !self.lease.is_fenced(now) => {
                orders.push((now, Order::List(tick)));
            }
            (Event::Appended(true), Phase::Appending) => {
                orders.push(self.logged(now, Duration::ZERO, rng));
            }
            (Event::Listed(true, took), Phase::Appending) => {
                orders.push(self.logged(now, took, rng));
            }
            (Event::Witnessed, Phase::Witnessing(_)) if self.is_stopping => {
                self.phase = Phase::Ended;
                orders.push((now, Order::Acknowledge(tick, Moment::ZERO)));
                orders.push((now, Order::Stopped));
            }
            (Event::Witnessed, Phase::Witnessing(lease_end)) => {
                self.phase = Phase::Waiting;
                self.flights.push_back(Flight {
                    tick,
                    start: self.ready,
                    stage: Stage::Reading,
                });
                orders.push((now, Order::Acknowledge(tick, lease_end)));
                orders.push((self.leave(self.reads, now), Order::Read(tick)));
            }
            (Event::Arrived(tick, at), _) => {
                let flight = self.flight(tick);
                (flight.start, flight.stage) = (flight.start.max(at), Stage::Arrived);
                self.seal(rng, &mut orders);
            }
            (Event::Sealed(tick), _) => {
                let stage = std::mem::replace(&mut self.flight(tick).stage, Stage::Storing);
                let Stage::Sealing(upload, deletes) = stage else {
                    panic!("nobody was to seal tick {tick}");
                };
                orders.push((self.leave(upload, now), Order::Upload(tick)));
                orders.push((self.leave(deletes, now), Order::Delete(tick)));
            }
            (Event::Stored(tick), _) => {
                let flight = self.flight(tick);
                flight.stage = match flight.stage {
                    Stage::Storing => Stage::HalfStored,
                    _ => Stage::Stored(now),
                };
            }
            (Event::Hasten(interval), phase) => {
                let next = (self.beat + interval).max(now);
                self.tempo.interval = self.tempo.interval.min(next - self.beat);
                if let Phase::Resting(_) = phase {
                    self.phase = Phase::Waiting;
                }
            }
            (Event::StopAt(last), _) => self.last_tick = last,
            (event, phase) => panic!("nothing was ordered that gives {event:?} in {phase:?}"),
        }
        if self.phase == Phase::Waiting {
            self.await_pieces(&mut orders);
        }
        orders
    }

    /// The next record names the piece of `depth` ticks before it. A stop waits for all pieces.
    fn await_pieces(&mut self, orders: &mut Orders) {
        self.is_stopping = self.tick + 1 >= self.last_tick;
        let may_fly = if self.is_stopping { 0 } else { self.depth - 1 };
        while let Some(flight) = self.flights.front()
            && flight.tick + may_fly <= self.tick
        {
            let Stage::Stored(at) = flight.stage else {
                return;
            };
            self.ready = self.ready.max(at);
            self.flights.pop_front();
        }
        let until = self.ready.max(self.beat + self.tempo.interval);
        self.phase = Phase::Resting(until);
        orders.push((until, Order::Beat));
    }

    fn begin(&mut self, tempo: Tempo, rng: &mut impl Rng, orders: &mut Orders) {
        // As much lateness as the delays can cause leaves the grid in place, so that they do not
        // add up. More pulls it along: nothing is skipped, and no burst follows.
        let on_grid = self.beat + self.tempo.interval;
        self.beat = on_grid.max(self.ready.saturating_sub(tempo.jitter * 2));
        self.was_late |= self.beat > on_grid;
        // The delay comes before the plan, so that no client waits for it.
        let start = self.beat.max(self.ready) + tempo.delay(rng);
        (self.tick, self.tempo) = (self.tick + 1, tempo);
        self.phase = Phase::Planning(start + tempo.guard + tempo.cover);
        if self.is_stopping {
            // The next gateway may serve the moment that this record lands.
            orders.push((start, Order::Resign));
        }
        let lease = (!self.is_stopping).then(|| self.lease.promise());
        orders.push((start, Order::Plan(self.tick, lease)));
    }

    /// The record is known to be in the log. Its reads have their place, whatever the witness takes.
    fn logged(&mut self, now: Moment, listing: Duration, rng: &mut impl Rng) -> (Moment, Order) {
        self.phase = Phase::Witnessing(self.lease.renew(listing));
        self.reads = self.reads.max(now + self.tempo.settle()) + self.tempo.delay(rng);
        self.ready = now + self.tempo.settle() * 2;
        (now, Order::Witness(self.tick))
    }

    /// Slots are taken in tick by tick, each within a guard of its own, however they arrive.
    fn seal(&mut self, rng: &mut impl Rng, orders: &mut Orders) {
        let tempo = self.tempo;
        let flights = self.flights.iter_mut();
        for flight in flights.take_while(|flight| flight.stage != Stage::Reading) {
            if flight.stage == Stage::Arrived {
                let start = flight.start.max(self.sealed);
                self.sealed = start + tempo.guard * 3 / 2 + tempo.cover;
                self.upload = self.upload.max(self.sealed) + tempo.delay(rng);
                self.deletes = self.deletes.max(self.sealed) + tempo.delay(rng);
                flight.stage = Stage::Sealing(self.upload, self.deletes);
                orders.push((start, Order::Seal(flight.tick)));
            }
        }
    }

    fn leave(&mut self, place: Moment, now: Moment) -> Moment {
        self.overran |= now > place;
        self.tempo.leave(place, now)
    }

    fn flight(&mut self, tick: u64) -> &mut Flight {
        let flight = self.flights.iter_mut().find(|flight| flight.tick == tick);
        flight.expect("only a tick in flight has events")
    }
}
