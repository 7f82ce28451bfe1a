//! Carries out a request's operations, as many at once as the backend admits.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use cloak_engine::{Condition, ETag, Engine, Error, Fate, Metadata, Op, Outcome};
use futures::stream::FuturesUnordered;
use futures::{StreamExt, poll};
use tokio::time::{Instant, sleep};

use crate::buffers::{Share, take};
use crate::rest::{Backend, OpenObject, body};
use crate::semantics::Refusal;
use crate::semantics::conditions::write_error;

const PREFETCHED: usize = 32;
/// The most jobs that an engine takes in one turn of its lock, and the bytes of their blocks.
const GROUP: usize = 64;
const GROUP_BYTES: usize = 2 << 20;
/// How long a request waits for a busy engine while none of its jobs gets anywhere.
const PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_NAP: Duration = Duration::from_millis(100);

pub(super) struct Job<'a> {
    pub(super) key: Cow<'a, str>,
    pub(super) work: Work,
}

#[derive(Clone)]
pub(super) enum Work {
    Get,
    Put {
        value: Bytes,
        metadata: Metadata,
        condition: Condition,
    },
    Delete {
        condition: Condition,
    },
}

pub(super) enum Done {
    Read(ETag, Bytes),
    Stored(ETag),
    Deleted,
}

/// Why a job that ran alone has failed.
enum Failure {
    Backend(Error),
    Front(Refusal),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Backend(error)
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Backend(error) => error.into(),
            Failure::Front(refusal) => refusal,
        }
    }
}

pub(super) struct Runner<'a, B> {
    pub(super) backend: &'a B,
    /// The backend, if that is an engine.
    pub(super) engine: Option<Engine>,
    pub(super) bucket: &'a str,
    pub(super) may_write: bool,
    pub(super) share: &'a Share,
    /// How many times its size a value costs in memory until the reply is encoded.
    pub(super) copies: usize,
    /// Bytes of values that the reply can still take.
    pub(super) reply_room: AtomicUsize,
}

/// Where the jobs of a request stand. Each is known by its index.
struct Progress {
    results: Vec<Option<Result<Done, Refusal>>>,
    /// Those that wait to start: in groups, and one by one.
    together: VecDeque<usize>,
    alone: VecDeque<usize>,
    running: usize,
    /// The bytes of the reply that each read of a group has taken.
    reserved: Vec<usize>,
    /// The backend has turned a job away, and none has finished since.
    is_held_up: bool,
    /// Since when it has been so with none running.
    stuck_since: Option<Instant>,
}

impl Progress {
    fn finish(&mut self, index: usize, result: Result<Done, Refusal>) {
        if result.is_ok() {
            self.stuck_since = None;
        }
        self.results[index] = Some(result);
    }

    fn is_patient(&self) -> bool {
        self.stuck_since.is_none_or(|it| it.elapsed() < PATIENCE)
    }
}

impl<B: Backend> Runner<'_, B> {
    /// Returns a result for each job, in their order.
    ///
    /// An engine gets small jobs in groups, and all else starts one by one. If it is too busy for
    /// a job, no more start until a running one has finished, or else for a nap.
    pub(super) async fn run(&self, jobs: &[Job<'_>]) -> Vec<Result<Done, Refusal>> {
        let is_grouped = |&index: &usize| self.op(&jobs[index]).is_some();
        let (together, alone) = (0..jobs.len()).partition(is_grouped);
        let mut progress = Progress {
            results: jobs.iter().map(|_| None).collect(),
            together,
            alone,
            running: 0,
            reserved: vec![0; jobs.len()],
            is_held_up: false,
            stuck_since: None,
        };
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

    /// The job as an engine takes it in a group, if it may be one.
    fn op<'j>(&self, job: &'j Job<'_>) -> Option<Op<'j>> {
        self.engine.as_ref()?;
        match &job.work {
            Work::Get => Some(Op::Get(&job.key)),
            Work::Put {
                value,
                metadata,
                condition,
            } if self.may_write => Some(Op::Put(&job.key, value, metadata, condition)),
            _ => None,
        }
    }

    /// Starts a group of up to `room` jobs, and gives the outcomes of those that must wait.
    fn start_group(
        &self,
        jobs: &[Job<'_>],
        room: usize,
        progress: &mut Progress,
    ) -> Option<impl Future<Output = Vec<(usize, Outcome)>> + use<B>> {
        let engine = self.engine.as_ref()?;
        let most = (GROUP_BYTES / engine.shape().spec().block_size as usize).clamp(1, GROUP);
        let count = most.min(room).min(progress.together.len());
        let group = Vec::from_iter(progress.together.drain(..count));
        let ops = Vec::from_iter(group.iter().filter_map(|&index| self.op(&jobs[index])));
        let reserve = &mut |at: usize, size: u64| {
            let reserved = self.reserve(size).ok();
            reserved
                .inspect(|&it| progress.reserved[group[at]] = it)
                .is_some()
        };
        let (fates, later) = engine.submit(self.bucket, &ops, reserve);
        let (running, mut again) = (progress.running, Vec::new());
        for (&index, fate) in group.iter().zip(fates) {
            match fate {
                Fate::Waits => progress.running += 1,
                Fate::Left => progress.alone.push_back(index),
                Fate::Done(Err(Error::Busy)) => {
                    self.give_back(std::mem::take(&mut progress.reserved[index]));
                    again.push(index);
                }
                Fate::Done(outcome) => self.end_grouped(&jobs[index], (index, outcome), progress),
            }
        }
        if progress.is_patient() {
            progress.is_held_up = !again.is_empty();
            (again.into_iter().rev()).for_each(|index| progress.together.push_front(index));
        } else {
            progress.alone.extend(again);
        }
        (progress.running > running).then_some(async move {
            let outcomes = later.await.into_iter();
            outcomes.map(|(at, outcome)| (group[at], outcome)).collect()
        })
    }

    fn end_grouped(
        &self,
        job: &Job<'_>,
        (index, outcome): (usize, Outcome),
        progress: &mut Progress,
    ) {
        let result = match (&job.work, outcome) {
            (Work::Get, Ok((etag, value))) => Ok(Done::Read(etag, value)),
            (Work::Get, Err(error)) => {
                self.give_back(progress.reserved[index]);
                Err(error.into())
            }
            (_, Ok((etag, _))) => Ok(Done::Stored(etag)),
            (_, Err(error)) => Err(write_error(error).into()),
        };
        progress.finish(index, result);
    }

    fn end_single(&self, (index, result): (usize, Result<Done, Failure>), progress: &mut Progress) {
        progress.running -= 1;
        let may_wait = |may_nap| progress.running > 0 || may_nap;
        let is_again = match &result {
            Err(Failure::Backend(Error::Busy)) => {
                may_wait(self.engine.is_some() && progress.is_patient())
            }
            // Requests that each hold a part of the memory could wait on each other.
            Err(Failure::Front(refusal)) => refusal.is_busy() && may_wait(false),
            _ => false,
        };
        progress.is_held_up = is_again;
        match is_again {
            true => progress.alone.push_front(index),
            false => progress.finish(index, result.map_err(Refusal::from)),
        }
    }

    async fn perform(&self, job: &Job<'_>) -> Result<Done, Failure> {
        let (backend, bucket, key) = (self.backend, self.bucket, &*job.key);
        let written = match job.work.clone() {
            Work::Get => return self.read(key).await,
            _ if !self.may_write => return Err(Failure::Front(Refusal::FORBIDDEN)),
            Work::Put {
                value,
                metadata,
                condition,
            } => backend
                .put(bucket, key, value, metadata, condition)
                .await
                .map(Done::Stored),
            Work::Delete { condition } => backend
                .delete(bucket, key, condition)
                .await
                .map(|()| Done::Deleted),
        };
        Ok(written.map_err(write_error)?)
    }

    async fn read(&self, key: &str) -> Result<Done, Failure> {
        let object = self.backend.open(self.bucket, key).await?;
        let (etag, size) = (object.info().etag, object.info().size);
        let length = self.reserve(size).map_err(Failure::Front)?;
        let value = body::gather(object.read(0..size), length).await;
        Ok(Done::Read(
            etag,
            value.inspect_err(|_| self.give_back(length))?,
        ))
    }

    /// Takes room for a value in the reply and in memory, and gives its length.
    fn reserve(&self, size: u64) -> Result<usize, Refusal> {
        let length = usize::try_from(size).unwrap_or(usize::MAX);
        take(&self.reply_room, length).ok_or(Refusal::REPLY_TOO_LARGE)?;
        let give_back = |_: &Error| _ = self.reply_room.fetch_add(length, Ordering::Relaxed);
        (self.share.grow(length * self.copies)).inspect_err(give_back)?;
        Ok(length)
    }

    fn give_back(&self, length: usize) {
        self.share.shrink(length * self.copies);
        self.reply_room.fetch_add(length, Ordering::Relaxed);
    }
}
