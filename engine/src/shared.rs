//! What clients share: the namespace, and whether it may answer. The tick never takes its lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use bytes::Bytes;
use cloak_protocol::internal::{self, BlockName};
use cloak_protocol::{Error, Header, OldVersions, ShapeSpec, UploadId};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::cell::Cell;
use crate::clients::admission::{Permit, Place, Pool, Ticket};
use crate::clock::{Clock, Moment};
use crate::depot::Depot;
use crate::journal::Journal;
use crate::keeping::Keep;
use crate::latest::Latest;
use crate::settings::Tuning;
use crate::{Health, Stats};

/// Counts the terms of an engine. A reader or upload belongs to one of them.
pub(crate) type TermNumber = u64;
pub(crate) type Namespace = internal::Namespace<Ticket, Cell>;

pub(crate) struct Shared {
    /// As of the last record that is known to be in the log.
    pub(crate) header: Latest<Header>,
    pub(crate) tuning: Latest<Tuning>,
    pub(crate) clock: Clock,
    pub(crate) depot: Option<Arc<Depot>>,
    pub(crate) journal: Option<Arc<Journal>>,
    pub(crate) keep: Keep,
    pub(crate) health: watch::Sender<Health>,
    pub(crate) stopping: CancellationToken,
    /// Readers of more than one block, and the blocks that they have asked for ahead.
    pub(crate) streams: Pool,
    pub(crate) read_ahead: Pool,
    /// The driver's counters.
    pub(crate) counters: Mutex<Stats>,
    state: Mutex<State>,
    /// The tick of that record.
    tick: AtomicU64,
    /// The growth that this term is to announce.
    wish: Mutex<Option<ShapeSpec>>,
    /// In nanoseconds.
    lease_end: AtomicU64,
    requests: Pool,
    /// Falls below the configured limit while ticks overrun.
    request_limit: AtomicUsize,
    refused: AtomicU64,
}

#[derive(Default)]
struct State {
    namespace: Option<Namespace>,
    term: TermNumber,
}

impl Shared {
    pub(crate) fn new(
        header: Header,
        tuning: Tuning,
        clock: Clock,
        depot: Option<Arc<Depot>>,
        journal: Option<Arc<Journal>>,
        keep: Keep,
    ) -> Arc<Self> {
        Arc::new(Self {
            keep,
            header: Latest::new(header),
            request_limit: AtomicUsize::new(tuning.max_requests),
            tuning: Latest::new(tuning),
            tick: AtomicU64::new(0),
            wish: Mutex::default(),
            clock,
            depot,
            journal,
            health: watch::Sender::new(Health::Starting),
            stopping: CancellationToken::new(),
            streams: Pool::default(),
            read_ahead: Pool::default(),
            counters: Mutex::default(),
            state: Mutex::default(),
            lease_end: AtomicU64::new(0),
            requests: Pool::default(),
            refused: AtomicU64::new(0),
        })
    }

    /// Takes in what record `tick`, which is in the log, tells of the store.
    pub(crate) fn learn(&self, tick: u64, header: &Header) {
        if (header.format(), header.shape()) != (self.header.format(), self.header.shape()) {
            self.tuning.replace(self.tuning.for_shape(header.shape()));
            self.header.replace(header.clone());
        }
        self.depot.iter().for_each(|it| it.follow(header.shape()));
        self.tick.store(tick, SeqCst);
    }

    pub(crate) fn tick(&self) -> u64 {
        self.tick.load(SeqCst)
    }

    /// Asks the term for a growth, unless it has been asked for one already.
    pub(crate) fn wish_for(&self, spec: &ShapeSpec) -> bool {
        self.wish.lock().get_or_insert_with(|| spec.clone()) == spec
    }

    pub(crate) fn wish(&self) -> Option<ShapeSpec> {
        self.wish.lock().clone()
    }

    pub(crate) fn forget_wish(&self) {
        *self.wish.lock() = None;
    }

    /// The ticks until a growth that was asked for, or that the log announces, is in force.
    pub(crate) fn growth_ticks_left(&self) -> Option<u64> {
        let is_wished = self.wish.lock().is_some();
        let (tick, shape) = (self.tick(), self.header.shape());
        let span = u64::from(shape.spec().span);
        let announced = shape.in_force_from().checked_sub(tick);
        let announced = announced.filter(|&ticks| ticks > 0);
        announced.or(is_wished.then_some(span + 1 - tick % span))
    }

    /// The cell of a new block.
    pub(crate) fn cell(&self, name: BlockName, bytes: Bytes) -> Cell {
        match &self.depot {
            Some(depot) => depot.cell(name, bytes),
            None => Cell::Memory(bytes),
        }
    }

    /// A fresh id for a pack, and the cell of its block.
    pub(crate) fn mint(&self, bytes: Bytes) -> (UploadId, Cell) {
        let id = self.clock.fresh_id();
        (id, self.cell(id.block(0), bytes))
    }

    /// As [`Self::admit`] for a change, which the journal may refuse too.
    pub(crate) fn admit_change(&self) -> Result<Permit, Error> {
        let mut journal = self.journal.iter();
        journal.try_for_each(|journal| journal.check(self.clock.now()))?;
        self.admit()
    }

    /// There may be changes for the journal to flush, or blocks for it to feed.
    pub(crate) fn wake_scribe(&self) {
        self.journal.iter().for_each(|it| it.work.notify_one());
    }

    /// The changes that were acknowledged from memory, and are not logged yet.
    pub(crate) fn early_acks(&self) -> usize {
        let state = self.state.lock();
        state.namespace.as_ref().map_or(0, Namespace::early_acks)
    }

    /// Lets one more operation in, or refuses it at once.
    pub(crate) fn admit(&self) -> Result<Permit, Error> {
        let permit = self.requests.take(self.request_limit.load(Relaxed));
        // A stalled gateway's places may all be taken; the stall is the more useful answer.
        permit.map_or_else(|| self.serve(|_, _| Err(Error::Busy)), Ok)
    }

    /// A place for one of many operations. The last eighth is left to single ones.
    pub(crate) fn bulk_place(&self) -> Option<Place> {
        let limit = self.request_limit.load(Relaxed);
        self.requests.place(limit - limit / 8)
    }

    /// Runs the first step of a client's operation.
    ///
    /// The lease is tested under the lock, so whatever the step reads was current at that moment,
    /// however long this process is paused before the reply leaves.
    pub(crate) fn serve<R>(
        &self,
        step: impl FnOnce(&mut Namespace, TermNumber) -> Result<R, Error>,
    ) -> Result<R, Error> {
        if self.stopping.is_cancelled() {
            return Err(stopping());
        }
        self.within_lease(step)
    }

    /// As [`Self::serve`] for an operation that changes nothing, which a long stop still answers.
    pub(crate) fn query<R>(
        &self,
        step: impl FnOnce(&mut Namespace, TermNumber) -> Result<R, Error>,
    ) -> Result<R, Error> {
        match self.tuning.reads_while_stopping {
            true => self.within_lease(step),
            false => self.serve(step),
        }
    }

    /// Runs a later step of an operation that began in `term`.
    pub(crate) fn resume<R>(
        &self,
        term: TermNumber,
        step: impl FnOnce(&mut Namespace) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.within_lease(|namespace, current| match current == term {
            true => step(namespace),
            false => Err(Error::Unavailable(
                "it lost its lease during this transfer".into(),
            )),
        })
    }

    /// Runs `step` if the namespace of `term` still exists, lease or not.
    pub(crate) fn namespace<R>(
        &self,
        term: TermNumber,
        step: impl FnOnce(&mut Namespace) -> R,
    ) -> Option<R> {
        let mut state = self.state.lock();
        let is_current = state.term == term;
        state.namespace.as_mut().filter(|_| is_current).map(step)
    }

    /// Begins a term. The namespace answers nobody until the lease is set.
    pub(crate) fn install(&self, namespace: Namespace) -> TermNumber {
        let mut state = self.state.lock();
        self.set_lease_end(Moment::ZERO);
        (state.namespace, state.term) = (Some(namespace), state.term + 1);
        state.term
    }

    pub(crate) fn set_lease_end(&self, end: Moment) {
        self.lease_end.store(end.as_nanos() as u64, SeqCst);
    }

    fn lease_end(&self) -> Moment {
        Moment::from_nanos(self.lease_end.load(SeqCst))
    }

    /// Tells all who wait that the gateway is not serving. Their work stays queued.
    pub(crate) fn give_up_on(&self, namespace: &mut Namespace) {
        let error = self.unavailable();
        namespace.tickets().for_each(|it| it.give_up(&error));
    }

    pub(crate) fn give_up_on_waiters(&self) {
        if let Some(namespace) = &mut self.state.lock().namespace {
            self.give_up_on(namespace);
        }
    }

    /// Ends a term. Nobody waits on the namespace that this gives back.
    pub(crate) fn uninstall(&self) -> Option<Namespace> {
        let mut namespace = self.state.lock().namespace.take()?;
        self.give_up_on(&mut namespace);
        self.forget_wish();
        self.counters.lock().add_counters(&namespace.usage());
        Some(namespace)
    }

    /// The blocks of the capacity that are promised to writes under way.
    pub(crate) fn reserved_blocks(&self) -> u64 {
        let state = self.state.lock();
        state
            .namespace
            .as_ref()
            .map_or(0, |it| it.reserved_blocks())
    }

    pub(crate) fn old_versions(&self) -> OldVersions {
        let state = self.state.lock();
        let namespace = state.namespace.as_ref();
        namespace.map(Namespace::old_versions).unwrap_or_default()
    }

    pub(crate) fn stale_packs(&self) -> u64 {
        let state = self.state.lock();
        state.namespace.as_ref().map_or(0, Namespace::stale_packs)
    }

    /// Sheds clients while ticks overrun, and lets them back in slowly.
    pub(crate) fn adapt_to(&self, overran: bool) {
        let (most, limit) = (self.tuning.max_requests, self.request_limit.load(Relaxed));
        let adapted = if overran {
            limit - limit / 16
        } else {
            limit + most.div_ceil(128)
        };
        self.request_limit
            .store(adapted.clamp(most.div_ceil(2), most), Relaxed);
    }

    /// Sets the health, and tells whether that is news.
    pub(crate) fn report(&self, health: Health) -> bool {
        self.health
            .send_if_modified(|current| std::mem::replace(current, health) != *current)
    }

    pub(crate) fn health(&self) -> Health {
        let has_lease = self.clock.now() < self.lease_end();
        match self.health.borrow().clone() {
            _ if self.stopping.is_cancelled() => Health::Stopped,
            Health::Serving if !has_lease => lapsed(),
            health => health,
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        let mut stats = self.counters.lock().clone();
        if let Some(usage) = self.state.lock().namespace.as_ref().map(Namespace::usage) {
            stats.add_counters(&usage);
            stats.set_gauges(&usage);
        }
        stats.requests = self.requests.taken() as u64;
        stats.refused = self.refused.load(Relaxed);
        stats
    }

    fn within_lease<R>(
        &self,
        step: impl FnOnce(&mut Namespace, TermNumber) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let mut state = self.state.lock();
        let (term, has_lease) = (state.term, self.clock.now() < self.lease_end());
        let result = state
            .namespace
            .as_mut()
            .filter(|_| has_lease)
            .map(|namespace| step(namespace, term));
        drop(state);
        if let Some(Err(Error::Busy)) = result {
            self.refused.fetch_add(1, Relaxed);
        }
        result.unwrap_or_else(|| Err(self.unavailable()))
    }

    fn unavailable(&self) -> Error {
        let health = Some(self.health()).filter(|health| *health != Health::Serving);
        Error::Unavailable(health.unwrap_or_else(lapsed).to_string().into())
    }
}

pub(crate) fn lapsed() -> Health {
    Health::Stalled("no append has been acknowledged within the lease".into())
}

pub(crate) fn stopping() -> Error {
    Error::Unavailable("stopping".into())
}
