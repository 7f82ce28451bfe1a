//! One client: takes the next operations, sends them, and judges the answers.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use cloak_planner::Op;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Exp1;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::control::rejection;
use super::link::Link;
use super::{Tally, Traffic, Truth};
use crate::ledger::{Seen, Started};
use crate::workload::{Job, Jobs};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// What the clients of one load have in common.
pub(super) struct Shared {
    pub traffic: Traffic,
    pub truth: Arc<Truth>,
    pub stop: CancellationToken,
    pub state: Mutex<State>,
}

pub(super) struct State {
    pub jobs: Jobs,
    pub tally: Tally,
    /// Of the last failed attempt, to explain a load that makes no progress.
    pub last_failure: Option<String>,
    arrivals: Option<Arrivals>,
    rng: ChaCha8Rng,
}

/// Open loop: rounds fall due at random, whatever happened to earlier ones.
struct Arrivals {
    next: Instant,
    mean_gap: Duration,
}

impl State {
    pub(super) fn new(jobs: Jobs, traffic: &Traffic) -> Self {
        let arrivals = traffic.rate.map(|rate| Arrivals {
            next: Instant::now(),
            mean_gap: Duration::from_secs_f64(traffic.round() as f64 / rate),
        });
        Self {
            jobs,
            tally: Tally::default(),
            last_failure: None,
            arrivals,
            rng: ChaCha8Rng::seed_from_u64(0),
        }
    }

    fn next_due(&mut self) -> Option<Instant> {
        let arrivals = self.arrivals.as_mut()?;
        let due = arrivals.next;
        arrivals.next += arrivals.mean_gap.mul_f64(self.rng.sample(Exp1));
        Some(due)
    }

    /// Counts what is overdue and unsent at its age so far. To leave it out would flatter a server
    /// that has fallen behind.
    pub(super) fn end_arrivals(&mut self, round: usize) {
        let now = Instant::now();
        while let Some(due) = self.next_due().filter(|&due| due < now) {
            for _ in self.jobs.by_ref().take(round) {
                self.tally.unsent += 1;
                self.tally.all.record(now - due);
            }
        }
    }
}

pub(super) async fn work(shared: Arc<Shared>, mut link: Link) -> Result<()> {
    let (mut jobs, mut round) = (Vec::new(), Vec::new());
    while let ControlFlow::Continue(due) = shared.next_round(&mut jobs).await {
        let mut pause = FIRST_PAUSE;
        loop {
            shared
                .attempt(&mut link, &mut jobs, &mut round, due)
                .await?;
            if jobs.is_empty() || !shared.traffic.retries {
                break;
            }
            let jitter = shared.state.lock().rng.random_range(0.5..1.5);
            sleep(pause.mul_f64(jitter)).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
    Ok(())
}

impl Shared {
    /// Fills `jobs` once the next round is due, and returns that time.
    async fn next_round(&self, jobs: &mut Vec<Job>) -> ControlFlow<(), Instant> {
        if self.stop.is_cancelled() {
            return ControlFlow::Break(());
        }
        let due = self.state.lock().next_due();
        if let Some(due) = due.filter(|&due| due > Instant::now())
            && self
                .stop
                .run_until_cancelled(sleep_until(due))
                .await
                .is_none()
        {
            return ControlFlow::Break(());
        }
        jobs.clear();
        jobs.extend(self.state.lock().jobs.by_ref().take(self.traffic.round()));
        if jobs.is_empty() {
            // Wakes the clients that wait for a later round.
            self.stop.cancel();
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(due.unwrap_or_else(Instant::now))
    }

    /// Sends `jobs`, and leaves there those that need another attempt.
    async fn attempt(
        &self,
        link: &mut Link,
        jobs: &mut Vec<Job>,
        round: &mut Vec<Started>,
        due: Instant,
    ) -> Result<()> {
        round.clear();
        for job in jobs.drain(..) {
            round.push(self.truth.ledger.lock().start(job)?);
        }
        let sent = Instant::now();
        let mut waiting = round.iter();
        let mut fatal = None;
        let exchange = link.exchange(round, &self.truth.values, |status, body| {
            let started = *waiting.next().expect("a link answers each operation once");
            match (started.job.op, status) {
                (Op::Get, 200) => self.read(started, Some(body), due),
                (Op::Get, 404) => self.read(started, None, due),
                (Op::Put | Op::Delete, 200..300) => {
                    self.truth.ledger.lock().acknowledge(started);
                    self.complete(started, due);
                }
                (_, 502..=504 | 507) => {
                    let mut state = self.state.lock();
                    state.tally.refusals.record(sent.elapsed());
                    if state.last_failure.is_none() {
                        state.last_failure = Some(rejection(status, body).to_string());
                    }
                    jobs.push(started.job);
                }
                _ => fatal = Some(rejection(status, body)),
            }
        });
        if let Err(error) = exchange.await {
            let mut state = self.state.lock();
            state.tally.broken += waiting.len() as u64;
            state.last_failure = Some(error.to_string());
            jobs.extend(waiting.map(|started| started.job));
        }
        fatal.map_or(Ok(()), Err)
    }

    fn read(&self, started: Started, value: Option<&[u8]>, due: Instant) {
        let seen = value.map_or(Seen::Nothing, |value| {
            let write = self.truth.values.identify(started.job.key, value);
            write.map_or(Seen::Garbage, Seen::Write)
        });
        if let Err(wrong) = self.truth.ledger.lock().judge(started, seen) {
            let mut findings = self.truth.findings.lock();
            findings.count += 1;
            findings.first.get_or_insert(wrong);
        }
        self.complete(started, due);
    }

    fn complete(&self, started: Started, due: Instant) {
        let latency = due.elapsed();
        let tally = &mut self.state.lock().tally;
        tally.completed += 1;
        tally.all.record(latency);
        match started.job.op {
            Op::Get => tally.reads.record(latency),
            Op::Put | Op::Delete => tally.writes.record(latency),
        }
    }
}
