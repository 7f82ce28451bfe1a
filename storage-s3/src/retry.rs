//! Every timeout and retry of the S3 store, and the fan-out of a vectored call.
//!
//! The SDK's own retries are off. They draw on a shared token bucket and number their attempts in
//! a header; here every attempt looks like a first one, and all items are treated alike.

use std::pin::pin;
use std::sync::OnceLock;
use std::time::Duration;

use cloak_storage::{ErrorKind, StoreError};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use crate::failure::{Failure, Next};
use crate::wire::Mishap;

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// An attempt gets this long, and a second more for each [`LEAST_BYTES_PER_SECOND`] it moves.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
const LEAST_BYTES_PER_SECOND: u64 = 256 << 10;
/// The longest pause before each retry. The actual one is between half of it and all of it.
const PAUSES: [Duration; 3] = [
    Duration::from_millis(25),
    Duration::from_millis(100),
    Duration::from_millis(400),
];
/// No retry starts later than this after the first attempt.
const RETRY_WINDOW: Duration = Duration::from_secs(15);

/// Repeats `attempt` while its failure may pass.
pub(crate) async fn retried<T, F>(attempt: impl Fn() -> F) -> Result<T, Failure>
where
    F: Future<Output = Result<T, Failure>>,
{
    let start = Instant::now();
    for pause in PAUSES {
        match attempt().await {
            Err(failure) if failure.next == Next::Retry && start.elapsed() < RETRY_WINDOW => {
                tracing::debug!(error = %failure.error, "retrying a request");
                sleep(rand::random_range(pause / 2..=pause)).await;
            }
            outcome => return outcome,
        }
    }
    attempt().await
}

/// Fails a transfer of `size` bytes that takes too long.
pub(crate) async fn timed<T>(size: u64, transfer: impl Future<Output = T>) -> Result<T, Mishap> {
    let limit = ATTEMPT_TIMEOUT + Duration::from_secs(size / LEAST_BYTES_PER_SECOND);
    timeout(limit, transfer)
        .await
        .map_err(|_| Mishap::Lost(format!("no answer within {limit:?}").into()))
}

/// A limit on the requests in flight, shared by all calls of one kind.
pub(crate) struct Lane {
    permits: Semaphore,
}

impl Lane {
    pub(crate) fn new(width: usize) -> Self {
        Self {
            permits: Semaphore::new(width),
        }
    }

    /// Runs requests `0..count`, started in that order, and gives their results in that order.
    ///
    /// Once one has found the server unavailable through all its retries, those not yet started
    /// fail unsent. A long call to a dead server thus ends as soon as a short one.
    pub(crate) async fn each<T, F>(
        &self,
        count: usize,
        request: impl Fn(usize) -> F,
    ) -> Vec<Result<T, StoreError>>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let (outage, request) = (&OnceLock::<StoreError>::new(), &request);
        let run = |index, permit| async move {
            let result = match outage.get() {
                Some(error) => Err(error.clone()),
                None => request(index).await.map_err(StoreError::from),
            };
            if let Err(error) = &result
                && error.kind() == ErrorKind::Unavailable
            {
                outage.get_or_init(|| error.clone());
            }
            drop(permit);
            (index, result)
        };
        let (mut running, mut results) = (FuturesUnordered::new(), Vec::with_capacity(count));
        // One waits for a permit at a time: of many that wait together, tokio may wake the last first.
        for index in 0..count {
            let mut permit = pin!(self.permits.acquire());
            loop {
                tokio::select! {
                    biased;
                    permit = &mut permit => break running.push(run(index, permit)),
                    Some(result) = running.next() => results.push(result),
                }
            }
        }
        results.extend(running.collect::<Vec<_>>().await);
        results.sort_unstable_by_key(|(index, _)| *index);
        results.into_iter().map(|(_, result)| result).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::future::pending;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn requests_start_in_order_and_a_slow_one_holds_up_no_other() {
        let (started, start) = (&RefCell::new(Vec::new()), Instant::now());
        let request = |index| async move {
            started.borrow_mut().push(index);
            sleep(Duration::from_secs(if index == 0 { 100 } else { 1 })).await;
            Ok(index)
        };
        let results: Result<Vec<_>, _> = Lane::new(200)
            .each(1000, request)
            .await
            .into_iter()
            .collect();
        assert_eq!(results.unwrap(), Vec::from_iter(0..1000));
        assert_eq!(*started.borrow(), Vec::from_iter(0..1000));
        assert_eq!(start.elapsed().as_secs(), 100);
    }

    #[tokio::test(start_paused = true)]
    async fn a_long_call_to_a_silent_server_ends_after_two_timeouts() {
        let start = Instant::now();
        let attempt = || async {
            let silence = timed(1000, pending::<()>()).await;
            silence.map_err(|error| Failure::new(ErrorKind::Unavailable, error.to_string()))
        };
        let results = Lane::new(4).each(1000, |_| retried(attempt)).await;
        assert_eq!(
            results.iter().filter(|result| result.is_err()).count(),
            1000
        );
        assert_eq!(start.elapsed().as_secs(), 20);
    }
}
