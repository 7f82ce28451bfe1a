//! The storage side: one future that follows the log, takes it over, and then ticks.
//!
//! Nothing that it sends may depend on what clients do. Load-dependent work runs on other threads,
//! inside a guard of fixed length, and every failure is handled alike for every slot.

mod follow;
pub(crate) mod io;
mod lead;
mod stage;
mod sweep;

use std::sync::Arc;
use std::time::Duration;

use cloak_protocol::{Damage, Error, Machine};
use cloak_storage::{Store, StoreError};
use tracing::{error, warn};

use crate::Health;
use crate::shared::Shared;
use crate::witness::WitnessLog;

/// Why the driver cannot go on as it was.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Setback {
    #[error("another gateway has appended to the log")]
    Overtaken,
    #[error("the store is damaged: {0}")]
    Damage(#[from] Damage),
    #[error(transparent)]
    Storage(#[from] StoreError),
    /// The log is sound in itself, but must not be used.
    #[error("{0}")]
    Refused(String),
}

pub(crate) struct Driver {
    shared: Arc<Shared>,
    store: Arc<dyn Store>,
    witness: Arc<WitnessLog>,
}

impl Driver {
    pub(crate) fn new(shared: Arc<Shared>, store: Arc<dyn Store>, witness: WitnessLog) -> Self {
        Self {
            shared,
            store,
            witness: Arc::new(witness),
        }
    }

    /// Serves term after term, until a stop.
    pub(crate) async fn run(&self) -> Result<(), Error> {
        let shared = &self.shared;
        let mut failures = 0;
        while let Some(recovered) = shared.stopping.run_until_cancelled(self.follow()).await {
            let outcome = match recovered {
                Ok(recovered) => self.lead(recovered).await,
                Err(setback) => Err(setback),
            };
            match &outcome {
                Ok(()) => {}
                Err(Setback::Overtaken) => {
                    failures = 0;
                    if !matches!(*shared.health.borrow(), Health::Starting | Health::Standby) {
                        warn!("another gateway has taken over; this one stops serving");
                    }
                    shared.report(Health::Standby);
                }
                Err(setback) => self.stall(setback.to_string()),
            }
            let lost = self.step_down().await;
            if lost > 0 {
                let loss = format!("{lost} writes acknowledged under --ack memory may be lost");
                error!("{loss}");
                if shared.stopping.is_cancelled() {
                    return Err(Error::Unavailable(loss.into()));
                }
            }
            match outcome {
                Err(setback) if shared.stopping.is_cancelled() => {
                    let cause = format!("it could not log a clean stop, as {setback}");
                    return Err(Error::Unavailable(cause.into()));
                }
                Ok(()) => break,
                Err(_) => tokio::time::sleep(io::backoff(&mut failures)).await,
            }
        }
        Ok(())
    }

    /// Runs work that depends on the store's contents, and takes `length` whatever they are.
    async fn padded<R: Send + 'static>(
        &self,
        length: Duration,
        work: impl FnOnce() -> R + Send + 'static,
    ) -> R {
        let (clock, start) = (&self.shared.clock, self.shared.clock.now());
        let (result, overran) = clock.phase(start, start + length, work).await;
        self.shared.counters.lock().overruns += u64::from(overran);
        result
    }

    /// Ends a term, and tells how many early acknowledgements are lost with it.
    async fn step_down(&self) -> usize {
        let shared = self.shared.clone();
        let machine = self
            .padded(shared.tuning.guard, move || shared.uninstall())
            .await;
        let lost = machine.as_ref().map_or(0, Machine::early_acks);
        self.shared.clock.discard(machine);
        lost
    }

    fn stall(&self, cause: String) {
        if self.shared.report(Health::Stalled(cause.as_str().into())) {
            error!("not serving, and retrying: {cause}");
        }
    }
}

/// However the driver ends, by a stop, a halt or a panic, nobody is left waiting or is served.
impl Drop for Driver {
    fn drop(&mut self) {
        self.shared.report(Health::Stopped);
        self.shared.uninstall();
    }
}
