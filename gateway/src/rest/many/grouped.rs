//! Small jobs, which an engine takes many at a time.

use cloak_engine::{Error, Fate, Op, Outcome};

use super::job::{Done, Job, Work};
use super::progress::Progress;
use super::runner::Runner;
use crate::semantics::conditions::write_error;

/// The most jobs that an engine takes in one turn of its lock, and the bytes of their blocks.
const GROUP: usize = 64;
const GROUP_BYTES: usize = 2 << 20;

impl<B> Runner<'_, B> {
    /// The job as an engine takes it in a group, if it may be one.
    pub(super) fn op<'j>(&self, job: &'j Job<'_>) -> Option<Op<'j>> {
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
    pub(super) fn start_group(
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

    pub(super) fn end_grouped(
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
}
