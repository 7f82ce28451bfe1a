//! Carries out a request's operations, as many at once as the backend admits.

use std::task::Poll;
use std::time::Duration;

use cloak_engine::Engine;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, poll};
use tokio::time::{Instant, sleep};

use super::job::{Done, Job};
use super::progress::Progress;
use super::runner::Runner;
use crate::rest::Backend;
use crate::semantics::Refusal;

const PREFETCHED: usize = 32;
const LONGEST_NAP: Duration = Duration::from_millis(100);

impl<B: Backend> Runner<'_, B> {
    /// Returns a result for each job, in their order.
    ///
    /// An engine gets small jobs in groups, and all else starts one by one. If it is too busy for
    /// a job, no more start until a running one has finished, or else for a nap.
    pub(super) async fn run(&self, jobs: &[Job<'_>]) -> Vec<Result<Done, Refusal>> {
        let is_grouped = |&index: &usize| self.op(&jobs[index]).is_some();
        let mut progress = Progress::new(jobs.len(), is_grouped);
        let (mut groups, mut singles) = (FuturesUnordered::new(), FuturesUnordered::new());
        loop {
            let room = self.backend.max_running().saturating_sub(progress.running);
            let may_start = room > 0 && !progress.is_held_up;
            if may_start && !progress.together.is_empty() {
                groups.extend(self.start_group(jobs, room, &mut progress));
                // A long request must not keep its thread from other connections.
                tokio::task::consume_budget().await;
            } else if let Some(index) = progress.alone.pop_front_if(|_| may_start) {
                if index % PREFETCHED == 0 {
                    let next = jobs[index..].iter().take(PREFETCHED);
                    self.backend
                        .prefetch(self.bucket, next.map(|job| &*job.key));
                }
                progress.running += 1;
                singles.push(async move { (index, self.perform(&jobs[index]).await) });
                if let Poll::Ready(Some(finished)) = poll!(singles.next()) {
                    self.end_single(finished, &mut progress);
                }
            } else if progress.running > 0 {
                progress.is_held_up = false;
                tokio::select! {
                    biased;
                    Some(finished) = singles.next() => self.end_single(finished, &mut progress),
                    Some(outcomes) = groups.next() => {
                        for (index, outcome) in outcomes {
                            progress.running -= 1;
                            self.end_grouped(&jobs[index], (index, outcome), &mut progress);
                        }
                    }
                }
            } else if std::mem::take(&mut progress.is_held_up) {
                progress.stuck_since.get_or_insert_with(Instant::now);
                let interval = self.engine.as_ref().map(Engine::interval);
                sleep((interval.unwrap_or_default() / 2).min(LONGEST_NAP)).await;
            } else {
                return progress.results.into_iter().flatten().collect();
            }
        }
    }
}
