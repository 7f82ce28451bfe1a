//! Jobs that go to the backend one by one.

use cloak_engine::Error;

use super::job::{Done, Job, Work};
use super::progress::Progress;
use super::runner::Runner;
use crate::rest::{Backend, OpenObject, body};
use crate::semantics::Refusal;
use crate::semantics::conditions::write_error;

/// Why a job that ran alone has failed.
pub(super) enum Failure {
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

impl<B: Backend> Runner<'_, B> {
    pub(super) fn end_single(
        &self,
        (index, result): (usize, Result<Done, Failure>),
        progress: &mut Progress,
    ) {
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

    pub(super) async fn perform(&self, job: &Job<'_>) -> Result<Done, Failure> {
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
}
