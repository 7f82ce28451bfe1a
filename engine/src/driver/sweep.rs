//! The sweep for orphans: uploads that no record named, and requests that landed after their time.

use std::convert::Infallible;

use cloak_protocol::{Address, Ledger};
use cloak_storage::ObjectName;
use futures::StreamExt;
use futures::channel::mpsc;
use tracing::{info, warn};

use super::{Driver, Setback};

impl Driver {
    /// Sweeps once for each ledger. A failure only leaves the orphans to the next sweep.
    pub(super) async fn run_sweeps(&self, mut ledgers: mpsc::Receiver<Ledger>) -> Infallible {
        while let Some(ledger) = ledgers.next().await {
            match self.sweep(&ledger).await {
                Ok(0) => {}
                Ok(orphans) => info!(orphans, "swept"),
                Err(setback) => warn!("the sweep for orphans failed: {setback}"),
            }
            self.shared.counters.lock().sweeps += 1;
        }
        std::future::pending().await
    }

    async fn sweep(&self, ledger: &Ledger) -> Result<usize, Setback> {
        let is_orphan = |name: &ObjectName| {
            Address::parse(name.as_str()).is_some_and(|address| ledger.is_orphan(address))
        };
        let mut swept = 0;
        for prefix in [Address::DATA, Address::LOG] {
            let mut next = None;
            loop {
                let page = self.store.list(prefix, None, next).await?;
                let mut orphans: Vec<_> = page.names.into_iter().filter(is_orphan).collect();
                swept += orphans.len();
                if !orphans.is_empty() {
                    self.delete(&mut orphans).await?;
                }
                next = page.next;
                if next.is_none() {
                    break;
                }
                // An in-process store never waits, and the clock shares this task.
                tokio::task::yield_now().await;
            }
        }
        Ok(swept)
    }
}
