//! How long the gateway waits for a client that is sending or receiving a body.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep, sleep};

use crate::Limits;

/// An allowance of time, which waiting for the client spends and its bytes earn back.
///
/// One rule thus cuts off a stalled client and a trickling one. Time in which the gateway is not
/// waiting for the client, as when the engine pushes back, is free.
pub(super) struct Patience {
    limits: Limits,
    left: Duration,
    running_out: Option<Pin<Box<Sleep>>>,
}

impl Patience {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            limits,
            left: limits.idle_timeout,
            running_out: None,
        }
    }

    /// Waits for the client. Ready once it has taken too long.
    pub(super) fn poll_wait(&mut self, context: &mut Context<'_>) -> Poll<io::Error> {
        let timer = self
            .running_out
            .get_or_insert_with(|| Box::pin(sleep(self.left)));
        ready!(timer.as_mut().poll(context));
        Poll::Ready(io::Error::new(
            io::ErrorKind::TimedOut,
            "the client is too slow",
        ))
    }

    pub(super) fn moved(&mut self, bytes: usize) {
        if let Some(timer) = self.running_out.take() {
            self.left = timer.deadline().saturating_duration_since(Instant::now());
        }
        let earned = match self.limits.min_bytes_per_s {
            0 => self.limits.idle_timeout,
            rate => Duration::from_micros(bytes as u64 * 1_000_000 / rate),
        };
        self.left = self.limits.idle_timeout.min(self.left + earned);
    }
}

/// A request body that fails with [`io::ErrorKind::TimedOut`] when the client is too slow.
pub(super) struct TimedBody {
    pub(super) body: Incoming,
    pub(super) patience: Patience,
    /// Cleared once the body has been read to its end.
    pub(super) unread: Arc<AtomicBool>,
}

impl Body for TimedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) else {
            return self
                .patience
                .poll_wait(context)
                .map(|error| Some(Err(error)));
        };
        if let Some(Ok(frame)) = &frame {
            self.patience.moved(frame.data_ref().map_or(0, Bytes::len));
        }
        if frame.is_none() || self.body.is_end_stream() {
            self.unread.store(false, Ordering::Relaxed);
        }
        Poll::Ready(frame.map(|frame| frame.map_err(io::Error::other)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    /// For how many seconds, of 1,000, a client lasts that moves `bytes` every `gap` seconds.
    async fn seconds_lasted(min_bytes_per_s: u64, bytes: usize, gap: u64) -> u64 {
        let mut patience = Patience::new(Limits {
            min_bytes_per_s,
            ..Limits::default()
        });
        let start = Instant::now();
        while start.elapsed().as_secs() < 1000 {
            tokio::select! {
                _ = poll_fn(|context| patience.poll_wait(context)) => break,
                () = sleep(Duration::from_secs(gap)) => patience.moved(bytes),
            }
        }
        start.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn a_steady_client_lasts_and_a_stalled_or_trickling_one_does_not() {
        assert_eq!(seconds_lasted(1024, 10 * 1024, 10).await, 1000);
        assert_eq!(seconds_lasted(1024, 1 << 20, 31).await, 30);
        assert_eq!(seconds_lasted(1024, 1, 4).await, 30);
        assert_eq!(seconds_lasted(0, 1, 4).await, 1000);
    }
}
