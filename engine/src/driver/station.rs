//! What the driver has for as long as it runs, whether it follows or leads.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use cloak_protocol::internal::Moment;
use cloak_storage::Store;
use parking_lot::Mutex;
use tracing::error;

use super::scribe::Scribe;
use super::wire::Wire;
use super::worker::{Seat, Worker};
use crate::board::Board;
use crate::health::Health;
use crate::metronome::Metronome;
use crate::shared::Shared;
use crate::term::Term;
use crate::witness::{Sighting, WitnessLog};

pub(crate) struct Station {
    pub(super) shared: Arc<Shared>,
    pub(super) board: Arc<Board>,
    pub(super) metronome: Arc<Metronome>,
    /// For requests that the pacer has placed, or that leave while no client is served.
    pub(super) prompt: Wire,
    /// For all others.
    pub(super) delayed: Wire,
    pub(super) scribe: Scribe,
    pub(super) worker: Worker,
    /// Keeps the pieces in their order while they are sealed.
    pub(super) sealing: tokio::sync::Mutex<()>,
    /// The last record that this process has sent to the log.
    pub(super) last_append: Mutex<Option<Sighting>>,
}

impl Station {
    pub(crate) fn new(
        shared: Arc<Shared>,
        store: Arc<dyn Store>,
        witness: WitnessLog,
        board: Arc<Board>,
        metronome: Arc<Metronome>,
    ) -> io::Result<Self> {
        Ok(Self {
            worker: Worker::start(&shared.clock)?,
            prompt: Wire::new(store.clone(), shared.clone(), None),
            delayed: Wire::new(store, shared.clone(), Some(metronome.clone())),
            scribe: Scribe::new(witness, shared.clone(), board.clone()),
            sealing: Default::default(),
            last_append: Mutex::default(),
            shared,
            board,
            metronome,
        })
    }

    pub(super) fn now(&self) -> Moment {
        self.shared.clock.now()
    }

    /// The interval that is in force.
    pub(super) fn interval(&self) -> Duration {
        let wall = self.shared.clock.wall();
        self.metronome.tempo(self.now(), wall).interval
    }

    /// Runs work that depends on the store's contents, and takes `length` whatever they are, or
    /// else a whole multiple of it.
    pub(super) async fn padded<R: Send + 'static>(
        &self,
        length: Duration,
        work: impl FnOnce(&mut Seat) -> R + Send + 'static,
    ) -> R {
        let start = self.now();
        let result = self.worker.run(work).await;
        let lengths = (self.now() - start)
            .as_nanos()
            .div_ceil(length.as_nanos().max(1));
        self.shared.counters.lock().overruns += u64::from(lengths > 1);
        let end = start + length * lengths.max(1) as u32;
        self.shared.clock.sleep_until(end).await;
        result
    }

    /// Ends a term, and tells how many early acknowledgements are lost with it.
    pub(super) async fn step_down(&self) -> usize {
        let end = |seat: &mut Seat| seat.0.take().map_or(0, Term::end);
        self.padded(self.shared.tuning.guard, end).await
    }

    pub(super) fn stall(&self, cause: &str) {
        if self.shared.report(Health::Stalled(cause.into())) {
            error!("not serving, and retrying: {cause}");
        }
    }
}

/// However the driver ends, by a stop, a halt or a panic, nobody is left waiting or is served.
impl Drop for Station {
    fn drop(&mut self) {
        self.shared.report(Health::Stopped);
        self.board.end_term();
        Term::halt(&self.shared);
    }
}
