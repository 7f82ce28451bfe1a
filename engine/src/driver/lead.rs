//! One term as the gateway that writes: each order of the pipeline, carried out.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use cloak_pace::Pace;
use cloak_protocol::internal::{Event, Moment, Order, Pipeline};
use cloak_protocol::{Address, Ledger, Mark, SealedRecord};
use cloak_storage::ObjectName;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt, TryFutureExt};
use tracing::{info, warn};

use super::custody::Custody;
use super::keeper::{Findings, Keeper};
use super::pacer::Pacer;
use super::standing::Standing;
use super::station::Station;
use super::upkeep::Upkeep;
use super::worker::Seat;
use super::{slots, sweep};
use crate::health::Health;
use crate::link::{Attempts, Link, Setback};
use crate::stored_header::StoredHeader;
use crate::term::{self, Arrival, CatchUp, Planned, PreparedReads};
use crate::witness::Sighting;

const WITNESS_FLUSH_EVERY: Duration = Duration::from_secs(1);
const WARN_OF_OVERRUNS_EVERY: Duration = Duration::from_secs(60);

struct Leader<'a> {
    station: &'a Station,
    standing: &'a Standing<'a>,
    keeper: &'a Keeper<'a>,
    pacer: Pacer<'a>,
    upkeep: Upkeep<'a>,
    custody: Custody<'a>,
    /// The pipeline has a few orders out for each of at most `depth` ticks.
    tasks: FuturesUnordered<BoxFuture<'a, Result<Done, Setback>>>,
    parcels: BTreeMap<u64, Parcel>,
    /// The last tick that this term has begun.
    tick: u64,
}

/// What a tick has ready for its next orders. Each takes its part.
#[derive(Default)]
struct Parcel {
    record: Option<SealedRecord>,
    sweep: Option<Ledger>,
    reads: Option<PreparedReads>,
    arrival: Option<Arrival>,
    objects: Option<Vec<(ObjectName, Bytes)>>,
    deletes: Option<Vec<ObjectName>>,
}

enum Done {
    Event(Event),
    Planned(Box<Planned>),
    Acknowledged(u64),
    Arrived(u64, Arrival, Moment),
    Sealed(u64, Vec<(ObjectName, Bytes)>),
    Checked(Result<Findings, Setback>),
    Aged,
    /// Whether the sweep came to its end.
    Swept(bool),
}

const IN_ORDER: &str = "the pipeline orders a step only after the one before it";

/// Ticks until a stop is logged, or the log is lost. Tells why that stop is not clean, if it is not.
pub(super) async fn lead(
    station: &Station,
    header: &StoredHeader,
    head: u64,
    catch_up: CatchUp,
) -> Result<Option<String>, Setback> {
    let (shared, standing) = (&station.shared, Standing::new(station, head));
    let caught_up = slots::catch_up(&standing, catch_up.draws, catch_up.pieces);
    match shared.stopping.run_until_cancelled(caught_up).await {
        Some(caught_up) => caught_up?,
        None => return Ok(None),
    }
    let what = "the first append, and a listing that shows no later one";
    station.board.wait(what, None);
    let depth = shared.header.shape().spec().depth;
    let pipeline = Pipeline::new(station.now(), head, depth, shared.tuning.lease);
    let keeper = Keeper::new(&standing, header);
    let leader = Leader {
        station,
        standing: &standing,
        keeper: &keeper,
        pacer: Pacer::new(pipeline, &shared.clock),
        upkeep: Upkeep::new(station, head),
        tasks: FuturesUnordered::new(),
        parcels: BTreeMap::new(),
        custody: Custody::new(station, head, catch_up.overdue),
        tick: head,
    };
    let doubt = tokio::select! {
        biased;
        ended = leader.run() => ended?,
        lapsed = standing.watch_lease() => return Err(lapsed),
        never = tend(station) => match never {},
    };
    station.scribe.flush().await;
    if doubt.is_none() {
        info!(tick = standing.claimed(), "stopped cleanly");
    }
    Ok(doubt)
}

impl<'a> Leader<'a> {
    async fn run(mut self) -> Result<Option<String>, Setback> {
        let station = self.station;
        loop {
            tokio::select! {
                biased;
                order = self.pacer.next() => match order {
                    Order::Overtaken => return Err(Setback::Overtaken),
                    Order::Stopped => {
                        station.worker.run(|_| ()).await;
                        self.acknowledged(self.tick);
                        return Ok(self.upkeep.doubt());
                    }
                    order => self.obey(order),
                },
                Some(done) = self.tasks.next() => self.take(done?),
                () = station.shared.stopping.cancelled(), if !self.upkeep.is_stopping() => {
                    self.upkeep.begin_stop(self.tick);
                }
                () = station.metronome.hastened.notified() => {
                    self.pacer.feed(Event::Hasten(station.interval()));
                }
            }
            if let Some((head, suspect)) = self.upkeep.take_check() {
                // A stop takes no new work, and should not wait for a delay on every page.
                let store = match self.upkeep.is_stopping() {
                    true => &station.prompt,
                    false => &station.delayed,
                };
                let check = self.keeper.check(store, head, suspect);
                self.spawn(check.map(|outcome| Ok(Done::Checked(outcome))));
            }
        }
    }

    fn obey(&mut self, order: Order) {
        let (station, standing) = (self.station, self.standing);
        let (clock, worker) = (&station.shared.clock, &station.worker);
        match order {
            Order::Beat => {
                station.metronome.set_guard(station.shared.tuning.guard);
                let tempo = station.metronome.beat(clock.now(), clock.wall());
                self.pacer.feed(Event::Beat(tempo));
            }
            Order::Resign => drop(worker.run(|seat| seat.term().end_lease())),
            Order::Plan(tick, lease) => self.plan(tick, lease),
            Order::Append(tick) => {
                standing.claim(tick);
                let (bytes, hash) = (self.record(tick).bytes.clone(), self.record(tick).hash);
                *station.last_append.lock() = Some(Sighting { tick, hash });
                self.spawn(async move {
                    let is_ours = standing.link().claim(Address::Record(tick), bytes).await?;
                    Ok(Done::Event(Event::Appended(is_ours)))
                });
            }
            Order::List(tick) => self.spawn(confirm(standing, tick).map_ok(Done::Event)),
            Order::Witness(tick) => {
                let hash = self.record(tick).hash;
                let write = station.scribe.write(Sighting { tick, hash });
                self.spawn(write.map(|()| Ok(Done::Event(Event::Witnessed))));
            }
            Order::Acknowledge(tick, lease_end) => self.acknowledge(tick, lease_end),
            Order::Read(tick) => {
                let read = slots::read(standing, self.parcel(tick).reads.take().expect(IN_ORDER));
                self.spawn(read.map_ok(move |(arrival, at)| Done::Arrived(tick, arrival, at)));
            }
            Order::Seal(tick) => self.seal(tick),
            Order::Upload(tick) => {
                let objects = self.parcel(tick).objects.take().expect(IN_ORDER);
                self.store(tick, async move { standing.link().put(objects).await });
            }
            Order::Delete(tick) => {
                let names = self.parcel(tick).deletes.take().expect(IN_ORDER);
                self.store(tick, async move { standing.link().delete(names).await });
            }
            Order::Stopped | Order::Overtaken => unreachable!("those end the term"),
        }
    }

    fn take(&mut self, done: Done) {
        let event = match done {
            Done::Event(event) => event,
            Done::Planned(planned) => {
                let deletes = self.custody.deletes(planned.deletes);
                self.custody.planned(self.tick, planned.is_read);
                let parcel = Parcel {
                    record: Some(planned.record),
                    sweep: planned.sweep,
                    reads: Some(planned.reads),
                    deletes: Some(deletes),
                    ..Parcel::default()
                };
                self.parcels.insert(self.tick, parcel);
                self.count_demand();
                Event::Planned
            }
            Done::Acknowledged(tick) => return self.acknowledged(tick),
            Done::Arrived(tick, arrival, at) => {
                self.parcel(tick).arrival = Some(arrival);
                Event::Arrived(tick, at)
            }
            Done::Sealed(tick, objects) => {
                self.parcel(tick).objects = Some(objects);
                self.custody.verified(tick);
                Event::Sealed(tick)
            }
            Done::Checked(outcome) => match self.upkeep.checked(outcome) {
                Some(last_tick) => Event::StopAt(last_tick),
                None => return,
            },
            Done::Aged => return self.custody.aged(),
            Done::Swept(is_done) => return self.custody.swept(self.tick, is_done),
        };
        self.pacer.feed(event);
    }

    fn plan(&mut self, tick: u64, lease: Option<Duration>) {
        self.tick = tick;
        let (keeping, sweeps) = self.custody.plan(tick);
        let (lease, mark) = match lease {
            Some(lease) => (lease, Mark::Serving),
            None => (self.station.shared.tuning.lease, Mark::Stopped),
        };
        let sweeps = sweeps && mark == Mark::Serving;
        let due = (tick, self.pacer.pipeline.append_place().unwrap_or_default());
        let plan = move |seat: &mut Seat| seat.term().plan(due, (lease, mark), keeping, sweeps);
        let planned = self.station.worker.run(plan);
        self.spawn(planned.map_ok(|planned| Done::Planned(planned.into())));
    }

    /// The cipher runs beside the worker, or the next plan would wait for it.
    fn seal(&mut self, tick: u64) {
        let (station, arrival) = (self.station, self.parcel(tick).arrival.take());
        let piece = station.worker.run(move |seat| {
            seat.term().arrived(arrival.expect(IN_ORDER))?;
            seat.term().piece(tick)
        });
        self.spawn(async move {
            let (_turn, shared) = (station.sealing.lock().await, station.shared.clone());
            let piece = piece.await?;
            let seal = move || term::seal(&shared, piece);
            let objects = station.shared.clock.offload(seal).await;
            drop(station.worker.run(|seat| seat.term().post_arrivals()));
            Ok(Done::Sealed(tick, objects))
        });
    }

    /// On another thread, since the figures are behind the clients' lock.
    fn count_demand(&self) {
        let (shared, metronome) = (&self.station.shared, &self.station.metronome);
        if let Pace::Auto(_) = metronome.pace() {
            let (counted, metronome) = (shared.clone(), metronome.clone());
            shared.clock.detach(move || {
                let stats = counted.stats();
                metronome.count(
                    stats.real_reads + stats.blocks_written,
                    stats.waiting_changes > 0,
                );
            });
        }
    }

    fn acknowledge(&mut self, tick: u64, lease_end: Moment) {
        let (station, parcel) = (self.station, self.parcel(tick));
        let (record, ledger) = (parcel.record.take().expect(IN_ORDER), parcel.sweep.take());
        let logged = move |seat: &mut Seat| seat.term().logged(record.hash, lease_end);
        let logged = station.worker.run(logged);
        self.spawn(logged.map(move |()| Ok(Done::Acknowledged(tick))));
        self.standing.renew(lease_end);
        self.keeper.keep(tick, record.bytes);
        self.upkeep.logged(tick);
        let hash = record.hash;
        station.shared.keep.logged(Sighting { tick, hash });
        if let Some(ledger) = ledger {
            self.spawn(sweep::sweep(station, ledger).map(|is_done| Ok(Done::Swept(is_done))));
        }
        if let Some(search) = self.custody.search(tick) {
            self.spawn(search.map(|()| Ok(Done::Aged)));
        }
    }

    /// The worker has applied the record.
    fn acknowledged(&mut self, tick: u64) {
        let (station, shared) = (self.station, &self.station.shared);
        let (overran, was_late) = self.pacer.pipeline.take_lapses();
        shared.adapt_to(overran);
        let mut counters = shared.counters.lock();
        (counters.tick, counters.ticks) = (tick, counters.ticks + 1);
        counters.overruns += u64::from(overran);
        counters.late_ticks += u64::from(was_late);
        drop(counters);
        station.board.appended(station.now(), station.interval());
        if !self.standing.has_lapsed() && shared.report(Health::Serving) {
            info!(tick, "serving");
        }
    }

    fn store(&mut self, tick: u64, call: impl Future<Output = Result<(), Setback>> + Send + 'a) {
        let parcel = self.parcel(tick);
        if parcel.objects.is_none() && parcel.deletes.is_none() {
            self.parcels.remove(&tick);
        }
        self.spawn(call.map_ok(move |()| Done::Event(Event::Stored(tick))));
    }

    fn spawn(&mut self, task: impl Future<Output = Result<Done, Setback>> + Send + 'a) {
        self.tasks.push(task.boxed());
    }

    fn record(&mut self, tick: u64) -> &SealedRecord {
        self.parcel(tick).record.as_ref().expect(IN_ORDER)
    }

    fn parcel(&mut self, tick: u64) -> &mut Parcel {
        self.parcels.get_mut(&tick).expect(IN_ORDER)
    }
}

/// Lists the records after `tick`. Only the attempt that succeeds tells how slow a listing is.
async fn confirm(standing: &Standing<'_>, tick: u64) -> Result<Event, Setback> {
    let (station, mut failures) = (standing.station, 0);
    loop {
        let (start, link) = (station.now(), Link::new(&station.prompt, Attempts(1)));
        match link.ticks(Some(tick)).await {
            Ok(later) => return Ok(Event::Listed(later.is_empty(), station.now() - start)),
            Err(setback) => standing.link().retry(setback, &mut failures).await?,
        }
    }
}

/// The chores that need not keep time with the ticks.
async fn tend(station: &Station) -> Infallible {
    let shared = &station.shared;
    let nap = match station.scribe.witness.has_file() {
        true => WITNESS_FLUSH_EVERY,
        false => WARN_OF_OVERRUNS_EVERY,
    };
    let (mut warned_at, mut warned_of) = (station.now(), shared.counters.lock().clone());
    loop {
        tokio::time::sleep(nap).await;
        station.scribe.flush().await;
        if station.now() < warned_at + WARN_OF_OVERRUNS_EVERY {
            continue;
        }
        let counters = shared.counters.lock().clone();
        let overruns = counters.overruns - warned_of.overruns;
        let ticks = counters.ticks - warned_of.ticks;
        if overruns * 100 > ticks {
            warn!(
                overruns,
                ticks,
                "requests left late, which may show the server how busy this gateway is; raise \
                 its guard or its interval, or give it more CPU"
            );
        }
        (warned_at, warned_of) = (station.now(), counters);
    }
}
