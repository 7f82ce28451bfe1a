//! One term's core, as the driver sees it: from a recovery until the log is lost or given up.
//!
//! It owns the schedule, and reaches the namespace only by mail. Every method blocks, for a time
//! that depends on the load and is bounded by the batch. The driver calls them from one worker
//! thread. For each tick the order is `plan`, `logged`, `arrived`, `piece`; the next `plan` needs
//! only `logged`, and the piece of `depth` ticks before it.

mod mailbox;
mod parcels;
mod scribe;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cloak_protocol::internal::mail::{Arrivals, Orders};
use cloak_protocol::internal::{BlockName, Cell as _, Halves, Keeping, Progress, Schedule, Stamp};
use cloak_protocol::{Draws, Due, Mark, PieceDraft, RecordHash, Replay};
use cloak_storage::ObjectName;
use rand::RngExt;

use self::mailbox::{Answer, Mailbox, Notice};
pub(crate) use self::parcels::{Arrival, CatchUp, Planned, PreparedReads};
use self::scribe::Scribe;
use crate::cell::Cell;
use crate::clock::Moment;
use crate::depot::{Restart, Source, Tenancy};
use crate::journal;
use crate::link::Setback;
use crate::open::object_name;
use crate::shared::Shared;

pub(crate) struct Term {
    shared: Arc<Shared>,
    schedule: Box<Schedule<Cell>>,
    tenancy: Option<Box<Tenancy>>,
    /// The last tick that was planned, and the bytes of its record.
    planned: (u64, Bytes),
    mailbox: Mailbox,
    inbox: Box<Inbox>,
    scribe: Option<Box<Scribe>>,
    /// How far in the journal the last record with a catalog area has come.
    progress: Progress,
    /// Whether the record under way has a catalog area, and if so, whether that holds changes.
    area: Option<bool>,
    /// Whether it announces a growth.
    announces: bool,
    /// Held back until the piece is sealed, or the clients that wake would compete with that.
    arrivals: Option<Arrivals<Cell>>,
}

/// What the namespace has answered, and no record has taken yet.
#[derive(Default)]
struct Inbox {
    is_polled: bool,
    orders: Option<Orders<Cell>>,
    refresh: Option<Vec<u8>>,
    changes: Option<Vec<u8>>,
    /// With those changes.
    progress: Progress,
    /// The last tick whose outcome it has heard.
    heard: u64,
}

impl Term {
    /// Begins a term, which answers nobody until [`Self::logged`]. The last one must have ended.
    pub(crate) fn recover(
        shared: Arc<Shared>,
        replay: Replay,
        restart: Option<&Restart>,
    ) -> Result<(Self, CatchUp), Setback> {
        let (limits, rng) = (shared.tuning.limits, &mut shared.clock.fresh_rng());
        let (mut is_intact, stamp) = (true, replay.stamp());
        let cell = |name, data: &Bytes| {
            let Some(restart) = restart else {
                return Cell::Memory(data.detach());
            };
            let cell = restart.cell(name, data);
            is_intact &= cell.is_some();
            cell.unwrap_or(Cell::Memory(Bytes::new()))
        };
        let Halves {
            schedule,
            mut namespace,
            catch_up,
        } = replay.into_halves(limits, rng, cell)?;
        // Before the disk forgets whatever is neither alive nor pinned.
        let journal = shared.journal.as_ref();
        let journal = journal::replay(journal, stamp, &mut namespace, &shared.clock);
        let writer = journal.as_ref().map_or_else(|| rng.random(), |it| it.1);
        let begin = |restart| {
            let (head, living) = ((catch_up.head, schedule.head()), schedule.living());
            let tenancy = Tenancy::begin(restart, schedule.shape(), head, writer, living);
            let lack = || Setback::Refused("the gateway's disk lacks what it had flushed".into());
            tenancy.filter(|_| is_intact).map(Box::new).ok_or_else(lack)
        };
        let tenancy = restart.map(begin).transpose()?;
        let progress = namespace.progress();
        let inbox = Inbox {
            progress,
            refresh: Some(namespace.refresh()),
            ..Inbox::default()
        };
        let number = shared.install(namespace);
        let mailbox = Mailbox::open(shared.clone(), number);
        let term = Self {
            scribe: journal
                .map(|(journal, _)| Scribe::start(shared.clone(), journal, number).into()),
            progress,
            shared,
            schedule: schedule.into(),
            tenancy,
            planned: (catch_up.head, Bytes::new()),
            mailbox: mailbox.expect("the system gives one more thread"),
            inbox: inbox.into(),
            area: None,
            announces: false,
            arrivals: None,
        };
        let catch_up = CatchUp {
            draws: Vec::from_iter(catch_up.draws.into_iter().map(|it| term.prepare(it))),
            pieces: catch_up.pieces,
            overdue: catch_up.due.into_iter().flat_map(names).collect(),
        };
        Ok((term, catch_up))
    }

    /// Takes in some of the slots that a recovery has read again.
    pub(crate) fn restore(&mut self, arrivals: Vec<Arrival>) -> Result<(), Setback> {
        arrivals.into_iter().try_for_each(|it| self.arrived(it))
    }

    /// Waits until the disk has what [`Self::restore`] took in, and after the last, flushes it.
    pub(crate) fn settle(&mut self, is_last: bool) {
        match &mut self.tenancy {
            Some(tenancy) if is_last => tenancy.flush(),
            Some(tenancy) => tenancy.depot.settle(),
            None => {}
        }
    }

    /// Plans `tick`, which is the next one, and seals its record, which is to leave at `place`.
    pub(crate) fn plan(
        &mut self,
        (tick, place): (u64, Moment),
        (lease, mark): (Duration, Mark),
        keeping: Keeping,
        sweeps: bool,
    ) -> Result<Planned, Setback> {
        if let Some(loss) = self.tenancy.as_ref().and_then(|it| it.depot.loss()) {
            return Err(lost(loss));
        }
        let (start, patience) = (self.shared.clock.now(), self.shared.tuning.patience);
        self.post_arrivals();
        if !std::mem::replace(&mut self.inbox.is_polled, true) {
            self.mailbox.post(Notice::Poll(self.schedule.room()));
        }
        if let Some(spec) = self.shared.wish() {
            // It was checked when it was asked for, but two may have been asked for at once.
            self.announces = true;
            _ = self.schedule.grow(spec);
        }
        let sweep = sweeps.then(|| self.schedule.ledger().clone().keeping(tick - keeping.ticks));
        let rng = &mut self.shared.clock.fresh_rng();
        self.await_mail(start + patience / 2, |inbox| inbox.orders.is_some());
        let orders = self.inbox.orders.take();
        self.inbox.is_polled = orders.is_none();

        let writes = orders.iter().filter(|_| self.tenancy.is_some());
        let writes = writes.flat_map(Orders::writes);
        let mut writes = Vec::from_iter(writes.map(|(name, cell)| Some((name, cell.clone()))));
        let (mut plan, mut outcome) = self.schedule.plan(orders, rng);
        if let Some(tenancy) = &mut self.tenancy {
            writes.truncate(outcome.placed.unwrap_or(0));
            tenancy.planned(tick, writes, std::mem::take(&mut outcome.freed));
            if let Some(flushed) = tenancy.flushed_until() {
                outcome.hold_back(self.schedule.shape(), flushed);
            }
        }
        self.mailbox.post(Notice::Planned(tick, outcome));
        self.read_ahead(tick);
        let (draws, due) = plan.requests();
        let (reads, deletes) = (self.prepare(draws), names(due));
        let deadline = wait_for_changes((start, self.shared.clock.now(), place), patience);
        let area = self.catalog_area(tick, deadline);
        let mut record = plan.into_record((lease, mark), area, |cell| self.load(cell))?;
        if let Some(tenancy) = &self.tenancy {
            record.stamp(Stamp {
                writer: tenancy.writer,
                logged: self.progress.offered,
                is_behind: self.progress.offered < self.progress.acknowledged,
            });
        }
        let record = record.at(self.shared.clock.wall()).keeping(keeping).seal();
        let source = self.tenancy.as_ref().map(|it| it.source(tick));
        self.planned = (tick, record.bytes.clone());
        Ok(Planned {
            record,
            reads,
            is_read: matches!(source, None | Some(Source::Server)),
            deletes,
            sweep,
        })
    }

    /// The last planned record is in the log: its writers are answered, and so are other clients
    /// until `lease_end`.
    pub(crate) fn logged(&mut self, hash: RecordHash, lease_end: Moment) {
        self.schedule.logged(hash);
        self.shared
            .learn(self.schedule.tick(), self.schedule.header());
        if std::mem::take(&mut self.announces) {
            self.shared.forget_wish();
        }
        self.shared.set_lease_end(lease_end);
        if let Some(with_changes) = self.area.take() {
            self.mailbox.post(Notice::Logged { with_changes });
        }
        let (tick, sealed) = (self.planned.0, std::mem::take(&mut self.planned.1));
        if let Some(tenancy) = &mut self.tenancy {
            tenancy.logged(tick, hash, sealed);
        }
    }

    /// Takes in the slots of the next tick.
    pub(crate) fn arrived(&mut self, arrival: Arrival) -> Result<(), Setback> {
        self.post_arrivals();
        let (tick, mut blocks) = (
            arrival.plan.tick(),
            arrival.plan.in_plan_order(arrival.slots),
        );
        let mut sent = Vec::new();
        let cell = |order: usize, name: Option<BlockName>| {
            let bytes = blocks[order].take();
            let Some(tenancy) = &self.tenancy else {
                return Ok(bytes.map(Cell::Memory));
            };
            let is_sent = bytes.is_some();
            let cell = name.map(|name| tenancy.cell(name, bytes)).transpose()?;
            sent.extend(is_sent.then(|| name.zip(cell.clone())));
            Ok(cell)
        };
        let rng = &mut self.shared.clock.fresh_rng();
        let arrivals = self.schedule.arrived(tick, rng, cell);
        self.arrivals = Some(arrivals.map_err(lost)?);
        if let Some(tenancy) = &mut self.tenancy {
            tenancy.arrived(tick, sent, self.shared.clock.now());
        }
        Ok(())
    }

    /// The piece that leaves at `tick`, which any thread can [`seal`].
    pub(crate) fn piece(&mut self, tick: u64) -> Result<Option<PieceDraft>, Setback> {
        let is_recovery = self.tenancy.as_ref().is_some_and(|it| tick <= it.origin);
        if is_recovery {
            self.read_ahead(tick);
        }
        if let Some(tenancy) = &mut self.tenancy {
            tenancy.await_piece(if is_recovery {
                0
            } else {
                (self.planned.0 - tick) as usize
            });
        }
        let piece = self
            .schedule
            .piece(tick, &mut self.shared.clock.fresh_rng());
        let piece = piece.map(|piece| piece.into_draft(|cell| self.load(cell)));
        piece.transpose()
    }

    /// Stops answering from this moment.
    pub(crate) fn end_lease(&mut self) {
        self.shared.set_lease_end(Moment::ZERO);
    }

    /// Tells all who wait that the gateway is not serving. Their work stays queued.
    pub(crate) fn give_up_on_waiters(&mut self) {
        self.mailbox.post(Notice::GiveUp);
    }

    /// Ends the term, and tells how many early acknowledgements are lost with it.
    pub(crate) fn end(mut self) -> usize {
        self.end_lease();
        self.mailbox.close();
        self.scribe.into_iter().for_each(|it| it.finish());
        let namespace = self.shared.uninstall();
        let lost = namespace.as_ref().map_or(0, |it| it.early_acks());
        self.tenancy.iter_mut().for_each(|it| it.leave());
        self.shared.clock.discard((namespace, self.schedule));
        lost
    }

    /// Ends whatever term there is from any thread, because the driver is gone. The worker may be
    /// in the middle of a call.
    pub(crate) fn halt(shared: &Shared) {
        shared.set_lease_end(Moment::ZERO);
        shared.give_up_on_waiters();
    }

    /// The old entries, and the changes if they come by `deadline`. Without the old entries the
    /// area stays empty, for as many records as the log can spare; only then does the tick wait.
    fn catalog_area(&mut self, tick: u64, deadline: Moment) -> Vec<u8> {
        self.await_mail(deadline, |inbox| inbox.heard == tick);
        if self.inbox.refresh.is_none() && !self.schedule.spare_catalog_area() {
            self.await_mail(Moment::MAX, |inbox| inbox.refresh.is_some());
        }
        let Some(mut area) = self.inbox.refresh.take() else {
            return Vec::new();
        };
        let changes = self.inbox.changes.take();
        (self.area, self.progress) = (Some(changes.is_some()), self.inbox.progress);
        area.extend_from_slice(&changes.unwrap_or_default());
        area
    }

    fn await_mail(&mut self, deadline: Moment, has_come: impl Fn(&Inbox) -> bool) {
        while !has_come(&self.inbox)
            && let patience = deadline.saturating_sub(self.shared.clock.now())
            && let Some(answer) = self.mailbox.answer(patience)
        {
            let inbox = &mut self.inbox;
            match answer {
                Answer::Orders(orders) => inbox.orders = Some(orders),
                Answer::Refresh(area) => inbox.refresh = Some(area),
                Answer::Changes(tick, changes, progress) => {
                    inbox.progress = progress;
                    (inbox.heard, inbox.changes) = (tick, inbox.changes.take().or(changes));
                }
            }
        }
    }

    /// The reads that the server gets, which for a mirror are few or none.
    fn prepare(&self, draws: Draws) -> PreparedReads {
        let mut plan = draws.locate();
        match self.tenancy.as_ref().map(|it| it.source(plan.tick())) {
            None | Some(Source::Server) => {}
            Some(Source::Scrub) => plan.keep(1, &mut self.shared.clock.fresh_rng()),
            Some(Source::Disk) => plan.keep(0, &mut self.shared.clock.fresh_rng()),
        }
        plan.into()
    }

    fn read_ahead(&mut self, tick: u64) {
        if let Some(tenancy) = &mut self.tenancy {
            tenancy.read_ahead(|| self.schedule.foresee(tick));
        }
    }

    fn load(&mut self, cell: Cell) -> Result<Bytes, Setback> {
        match &mut self.tenancy {
            Some(tenancy) => tenancy.load(&cell).map_err(lost),
            None => Ok(cell
                .into_bytes()
                .expect("without a disk every block is in memory")),
        }
    }

    /// Answers the readers of what has arrived.
    pub(crate) fn post_arrivals(&mut self) {
        if let Some(arrivals) = self.arrivals.take() {
            self.mailbox.post(Notice::Arrived(arrivals));
        }
    }
}

/// The objects of a piece.
pub(crate) fn seal(shared: &Shared, piece: Option<PieceDraft>) -> Vec<(ObjectName, Bytes)> {
    let (clock, sealers) = (&shared.clock, shared.tuning.sealers);
    let seal = |piece: PieceDraft| piece.seal_in_parts(sealers, |parts| clock.spread(parts));
    let objects = piece.into_iter().flat_map(seal);
    objects
        .map(|(at, bytes)| (object_name(at), bytes))
        .collect()
}

/// Until when a plan that began at `start` waits for the namespace's changes. That wait ends before
/// its `place`, but once it has missed that, it gains nothing by leaving them behind.
fn wait_for_changes((start, now, place): (Moment, Moment, Moment), patience: Duration) -> Moment {
    let usual = Some(start + patience * 7 / 8).filter(|&deadline| deadline > now);
    let deadline = usual.unwrap_or(now + patience / 2);
    match now < place {
        true => deadline.min(place.saturating_sub(patience / 4)),
        false => deadline,
    }
}

fn names(due: Due) -> Vec<ObjectName> {
    due.locate().into_iter().map(object_name).collect()
}

/// The disk lacks a block that only it had. A recovery will do without it.
fn lost(cause: Arc<str>) -> Setback {
    Setback::Refused(cause.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plan_waits_for_changes_only_while_that_cannot_cost_its_place() {
        let at = Duration::from_millis;
        let wait = |start, now| wait_for_changes((at(start), at(now), at(18)), at(8));
        assert_eq!([wait(0, 1), wait(0, 8)], [at(7), at(12)]);
        assert_eq!([wait(12, 13), wait(6, 17)], [at(16); 2]);
        assert_eq!(wait(10, 19), at(23));
    }
}
