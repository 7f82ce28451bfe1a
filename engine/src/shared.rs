//! What clients and the driver share: the machine, and whether it may answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use cloak_protocol::{Error, Header, Machine};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::admission::{self, Permit, Pool, Ticket};
use crate::clock::{Clock, Moment};
use crate::settings::Tuning;
use crate::{Health, Stats};

/// Counts the machines that an engine has built. A reader or upload belongs to one of them.
pub(crate) type Term = u64;

pub(crate) struct Shared {
    pub(crate) header: Header,
    pub(crate) tuning: Tuning,
    pub(crate) clock: Clock,
    pub(crate) health: watch::Sender<Health>,
    pub(crate) stopping: CancellationToken,
    /// Readers of more than one block, and the blocks that they have asked for ahead.
    pub(crate) streams: Pool,
    pub(crate) read_ahead: Pool,
    /// The driver's counters.
    pub(crate) counters: Mutex<Stats>,
    #[cfg(test)]
    pub(crate) planted: std::sync::OnceLock<crate::simulation::Bug>,
    state: Mutex<State>,
    requests: Pool,
    /// Falls below the configured limit while ticks overrun.
    request_limit: AtomicUsize,
    refused: AtomicU64,
}

struct State {
    machine: Option<Machine<Ticket>>,
    term: Term,
    lease_end: Moment,
}

impl Shared {
    pub(crate) fn new(header: Header, tuning: Tuning, clock: Clock) -> Arc<Self> {
        Arc::new(Self {
            header,
            request_limit: AtomicUsize::new(tuning.max_requests),
            tuning,
            clock,
            health: watch::Sender::new(Health::Starting),
            stopping: CancellationToken::new(),
            streams: Pool::default(),
            read_ahead: Pool::default(),
            counters: Mutex::default(),
            #[cfg(test)]
            planted: std::sync::OnceLock::new(),
            state: Mutex::new(State {
                machine: None,
                term: 0,
                lease_end: Moment::ZERO,
            }),
            requests: Pool::default(),
            refused: AtomicU64::new(0),
        })
    }

    /// Lets one more operation in, or refuses it at once.
    pub(crate) fn admit(&self) -> Result<Permit, Error> {
        let permit = self.requests.take(self.request_limit.load(Relaxed));
        // A stalled gateway's places may all be taken; the stall is the more useful answer.
        permit.map_or_else(|| self.serve(|_, _| Err(Error::Busy)), Ok)
    }

    /// Runs the first step of a client's operation.
    ///
    /// The lease is tested under the lock, so whatever the step reads was current at that moment,
    /// however long this process is paused before the reply leaves.
    pub(crate) fn serve<R>(
        &self,
        step: impl FnOnce(&mut Machine<Ticket>, Term) -> Result<R, Error>,
    ) -> Result<R, Error> {
        if self.stopping.is_cancelled() {
            return Err(Error::Unavailable("stopping".into()));
        }
        self.within_lease(step)
    }

    /// Runs a later step of an operation that began in `term`.
    pub(crate) fn resume<R>(
        &self,
        term: Term,
        step: impl FnOnce(&mut Machine<Ticket>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.within_lease(|machine, current| match current == term {
            true => step(machine),
            false => Err(Error::Unavailable(
                "it lost its lease during this transfer".into(),
            )),
        })
    }

    /// Runs `step` if the machine of `term` still exists, lease or not.
    pub(crate) fn machine<R>(
        &self,
        term: Term,
        step: impl FnOnce(&mut Machine<Ticket>) -> R,
    ) -> Option<R> {
        let mut state = self.state.lock();
        let is_current = state.term == term;
        state.machine.as_mut().filter(|_| is_current).map(step)
    }

    /// Begins a term. The machine answers nobody until [`Self::logged`].
    pub(crate) fn install(&self, machine: Machine<Ticket>) -> Term {
        let mut state = self.state.lock();
        *state = State {
            machine: Some(machine),
            term: state.term + 1,
            lease_end: Moment::ZERO,
        };
        state.term
    }

    /// Applies an acknowledged record, moves the end of the lease and answers the writers.
    pub(crate) fn logged(&self, term: Term, hash: cloak_protocol::RecordHash, lease_end: Moment) {
        let mut state = self.state.lock();
        let State {
            machine: Some(machine),
            term: current,
            lease_end: end,
        } = &mut *state
        else {
            return;
        };
        if *current == term {
            machine.logged(hash);
            *end = lease_end;
            let replies = machine.replies();
            drop(state);
            admission::answer(replies);
        }
    }

    /// Stops answering from this moment.
    pub(crate) fn end_lease(&self) {
        self.state.lock().lease_end = Moment::ZERO;
    }

    fn lease_end(&self) -> Moment {
        self.state.lock().lease_end
    }

    /// Tells all who wait that the gateway is not serving. Their work stays queued.
    pub(crate) fn give_up_on_waiters(&self) {
        let error = self.unavailable();
        if let Some(machine) = &mut self.state.lock().machine {
            machine.tickets().for_each(|ticket| ticket.give_up(&error));
        }
    }

    /// Ends a term. Nobody waits on the machine that this gives back.
    pub(crate) fn uninstall(&self) -> Option<Machine<Ticket>> {
        self.end_lease();
        self.give_up_on_waiters();
        let machine = self.state.lock().machine.take()?;
        self.counters.lock().add_counters(&machine.usage());
        Some(machine)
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
        if let Some(usage) = self.state.lock().machine.as_ref().map(Machine::usage) {
            stats.add_counters(&usage);
            stats.set_gauges(&usage);
        }
        stats.requests = self.requests.taken() as u64;
        stats.refused = self.refused.load(Relaxed);
        stats
    }

    fn within_lease<R>(
        &self,
        step: impl FnOnce(&mut Machine<Ticket>, Term) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let mut state = self.state.lock();
        let (term, has_lease) = (state.term, self.clock.now() < state.lease_end);
        #[cfg(test)]
        let has_lease = has_lease
            || (self.has_bug(crate::simulation::Bug::IgnoresLease) && !state.lease_end.is_zero());
        let result = state
            .machine
            .as_mut()
            .filter(|_| has_lease)
            .map(|machine| step(machine, term));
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

    #[cfg(test)]
    pub(crate) fn has_bug(&self, bug: crate::simulation::Bug) -> bool {
        self.planted.get() == Some(&bug)
    }
}

pub(crate) fn lapsed() -> Health {
    Health::Stalled("no append has been acknowledged within the lease".into())
}
