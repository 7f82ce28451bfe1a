//! The counts that bound a gateway's memory, and the tickets that clients wait on.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cloak_protocol::{Error, Reply};
use tokio::sync::oneshot;

/// A count of things under way.
#[derive(Clone, Default)]
pub(crate) struct Pool(Arc<AtomicUsize>);

impl Pool {
    pub(crate) fn taken(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Takes a place unless `limit` are taken. Nobody queues for one: a refusal is quick.
    pub(crate) fn take(&self, limit: usize) -> Option<Permit> {
        self.0
            .fetch_update(Relaxed, Relaxed, |taken| {
                (taken < limit).then_some(taken + 1)
            })
            .ok()?;
        Some(Permit {
            _place: Arc::new(Place(self.clone())),
        })
    }
}

/// A place in a [`Pool`], which is free again when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Permit {
    _place: Arc<Place>,
}

struct Place(Pool);

impl Drop for Place {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

/// Stands for a waiting client inside the machine. It keeps the client's permit, because a client
/// that hangs up cancels nothing, and its work must still count against the limit.
pub(crate) struct Ticket {
    sender: Option<oneshot::Sender<Result<Reply, Error>>>,
    _permit: Permit,
}

pub(crate) type Answer = oneshot::Receiver<Result<Reply, Error>>;

impl Ticket {
    pub(crate) fn new(permit: Permit) -> (Self, Answer) {
        let (sender, answer) = oneshot::channel();
        (
            Self {
                sender: Some(sender),
                _permit: permit,
            },
            answer,
        )
    }

    /// Makes a ticket only if the machine asks for one, and leaves its answer in `answer`.
    pub(crate) fn on_demand(permit: &Permit, answer: &mut Option<Answer>) -> impl FnOnce() -> Self {
        || {
            let (ticket, receiver) = Self::new(permit.clone());
            *answer = Some(receiver);
            ticket
        }
    }

    /// Tells the client that there will be no answer.
    pub(crate) fn give_up(&mut self, error: &Error) {
        if let Some(sender) = self.sender.take() {
            _ = sender.send(Err(error.clone()));
        }
    }
}

/// Wakes the clients. Call it with the machine unlocked.
pub(crate) fn answer(replies: Vec<(Ticket, Reply)>) {
    for (Ticket { sender, _permit }, reply) in replies {
        // First, so that a client at the limit can start its next operation as soon as it wakes.
        drop(_permit);
        if let Some(sender) = sender {
            _ = sender.send(Ok(reply));
        }
    }
}

/// The reply, or the reason why there is none.
pub(crate) fn received(
    outcome: Result<Result<Reply, Error>, oneshot::error::RecvError>,
) -> Result<Reply, Error> {
    outcome.unwrap_or_else(|_| Err(Error::Unavailable("stopped".into())))
}

/// Waits until a change is durable or refused.
pub(crate) async fn logged(answer: Answer) -> Result<(), Error> {
    match received(answer.await)? {
        Reply::Logged(verdict) => verdict,
        _ => unreachable!("a change is answered with its verdict"),
    }
}
