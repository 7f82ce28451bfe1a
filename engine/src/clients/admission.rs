//! The counts that bound a gateway's memory, and the tickets that clients wait on.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cloak_protocol::Error;
use parking_lot::Mutex;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::oneshot;

use crate::cell::Cell;

pub(crate) type Reply = cloak_protocol::Reply<Cell>;

use crate::journal::Staged;

/// Clients are woken this many at a time, so that each is served while it is still in the cache.
const WOKEN_TOGETHER: usize = 64;

/// A count of things under way.
#[derive(Clone, Default)]
pub(crate) struct Pool(Arc<AtomicUsize>);

impl Pool {
    pub(crate) fn taken(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Takes a place unless `limit` are taken. Nobody queues for one: a refusal is quick.
    pub(crate) fn place(&self, limit: usize) -> Option<Place> {
        let next = |taken| (taken < limit).then_some(taken + 1);
        self.0.fetch_update(Relaxed, Relaxed, next).ok()?;
        Some(Place(self.clone()))
    }

    /// The same, as a place that can be shared.
    pub(crate) fn take(&self, limit: usize) -> Option<Permit> {
        self.place(limit).map(Permit::from)
    }
}

/// A place in a [`Pool`], which is free again when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Permit {
    _place: Arc<Place>,
}

impl From<Place> for Permit {
    fn from(place: Place) -> Self {
        Self {
            _place: Arc::new(place),
        }
    }
}

pub(crate) struct Place(Pool);

impl Drop for Place {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

/// Stands for a waiting client inside the namespace. It keeps the client's place, because a client
/// that hangs up cancels nothing, and its work must still count against the limit.
pub(crate) struct Ticket {
    client: Client,
    /// The blocks of its change, until the journal takes them over.
    pub(crate) staged: Option<Box<Staged>>,
}

enum Client {
    Alone {
        permit: Permit,
        sender: Option<oneshot::Sender<Result<Reply, Error>>>,
        home: Option<Handle>,
    },
    /// With its index in the group.
    Member(Place, Option<Arc<Group>>, usize),
}

pub(crate) type Answer = oneshot::Receiver<Result<Reply, Error>>;
/// By index; a ticket that was dropped has none. A block keeps its place until it is taken.
pub(crate) type Answers = Vec<(usize, Result<Reply, Error>, Option<Place>)>;

/// Gathers the answers to many tickets, and sends them when the last of those is gone.
pub(crate) struct Group {
    answers: Mutex<Answers>,
    sender: Option<oneshot::Sender<Answers>>,
    home: Option<Handle>,
}

impl Group {
    pub(crate) fn new() -> (Arc<Self>, oneshot::Receiver<Answers>) {
        let (sender, answers) = oneshot::channel();
        let group = Self {
            answers: Mutex::default(),
            sender: Some(sender),
            home: home(),
        };
        (Arc::new(group), answers)
    }

    pub(crate) fn ticket(self: &Arc<Self>, place: Place, index: usize) -> Ticket {
        Ticket {
            client: Client::Member(place, Some(self.clone()), index),
            staged: None,
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(sender) = self.sender.take() {
            _ = sender.send(std::mem::take(self.answers.get_mut()));
        }
    }
}

/// The caller's runtime, if that has threads of its own and so is sure to be running.
fn home() -> Option<Handle> {
    let home = Handle::try_current().ok();
    home.filter(|home| home.runtime_flavor() == RuntimeFlavor::MultiThread)
}

impl Ticket {
    pub(crate) fn new(permit: Permit) -> (Self, Answer) {
        let (sender, answer) = oneshot::channel();
        let client = Client::Alone {
            permit,
            sender: Some(sender),
            home: home(),
        };
        let staged = None;
        (Self { client, staged }, answer)
    }

    /// Makes a ticket only if the namespace asks for one, and leaves its answer in `answer`.
    pub(crate) fn on_demand(permit: &Permit, answer: &mut Option<Answer>) -> impl FnOnce() -> Self {
        || {
            let (ticket, receiver) = Self::new(permit.clone());
            *answer = Some(receiver);
            ticket
        }
    }

    /// Tells the client that there will be no answer.
    pub(crate) fn give_up(&mut self, error: &Error) {
        match &mut self.client {
            Client::Alone { sender, .. } => send(sender.take(), Err(error.clone())),
            Client::Member(_, group, index) => {
                gather(group.take(), *index, Err(error.clone()), None)
            }
        }
    }

    /// The place goes first, so that a client at the limit can go on as soon as it wakes.
    fn answer(self, reply: Reply) {
        match self.client {
            Client::Alone { permit, sender, .. } => {
                drop(permit);
                send(sender, Ok(reply));
            }
            Client::Member(place, group, index) => {
                let place = Some(place).filter(|_| matches!(reply, Reply::Block(_)));
                gather(group, index, Ok(reply), place);
            }
        }
    }

    fn home(&self) -> Option<&Handle> {
        match &self.client {
            Client::Alone { home, .. } => home.as_ref(),
            Client::Member(_, group, _) => group.as_ref()?.home.as_ref(),
        }
    }
}

fn send(sender: Option<oneshot::Sender<Result<Reply, Error>>>, answer: Result<Reply, Error>) {
    if let Some(sender) = sender {
        _ = sender.send(answer);
    }
}

fn gather(
    group: Option<Arc<Group>>,
    index: usize,
    answer: Result<Reply, Error>,
    place: Option<Place>,
) {
    if let Some(group) = group {
        group.answers.lock().push((index, answer, place));
    }
}

/// Wakes the clients. Call it with the namespace unlocked.
///
/// Waking a thread takes a system call, and thousands would fill a guard. So the replies cross to
/// the clients' runtime as one task, which hands them out there.
pub(crate) fn answer(mut replies: Vec<(Ticket, Reply)>) {
    while let Some((first, _)) = replies.first() {
        let home = first.home().cloned();
        let id = home.as_ref().map(Handle::id);
        let lives_elsewhere = |(ticket, _): &mut (Ticket, _)| ticket.home().map(Handle::id) != id;
        let others = replies.extract_if(.., lives_elsewhere).collect();
        let replies = std::mem::replace(&mut replies, others);
        match home {
            Some(home) => drop(home.spawn(hand_out(replies))),
            None => replies
                .into_iter()
                .for_each(|(ticket, reply)| ticket.answer(reply)),
        }
    }
}

async fn hand_out(replies: Vec<(Ticket, Reply)>) {
    for ((ticket, reply), count) in replies.into_iter().zip(1..) {
        ticket.answer(reply);
        if count % WOKEN_TOGETHER == 0 {
            tokio::task::yield_now().await;
        }
    }
}

/// The reply, or the reason why there is none.
pub(crate) fn received(
    outcome: Result<Result<Reply, Error>, oneshot::error::RecvError>,
) -> Result<Reply, Error> {
    outcome.unwrap_or_else(|_| Err(stopped()))
}

/// For a ticket that was dropped with its namespace.
pub(crate) fn stopped() -> Error {
    Error::Unavailable("stopped".into())
}

/// Waits until a change is durable or refused.
pub(crate) async fn logged(answer: Answer) -> Result<(), Error> {
    match received(answer.await)? {
        Reply::Logged(verdict) => verdict,
        _ => unreachable!("a change is answered with its verdict"),
    }
}

#[cfg(test)]
mod tests {
    use tokio::runtime::Builder;

    use super::*;

    #[test]
    fn every_client_is_answered_whatever_its_runtime_and_an_idle_one_holds_up_nobody() {
        let threaded = || {
            Builder::new_multi_thread()
                .worker_threads(1)
                .build()
                .unwrap()
        };
        let idle = Builder::new_current_thread().build().unwrap();
        let (runtimes, pool) = ([threaded(), idle, threaded()], Pool::default());
        let wait = |client: usize| {
            let _context = runtimes.get(client % 4).map(|runtime| runtime.enter());
            let (ticket, answer) = Ticket::new(pool.take(usize::MAX).unwrap());
            (
                (
                    ticket,
                    Reply::Block(Cell::Memory(client.to_string().into())),
                ),
                answer,
            )
        };
        let (replies, answers): (_, Vec<_>) = (0..10 * WOKEN_TOGETHER).map(wait).unzip();
        answer(replies);
        for (client, answer) in answers.into_iter().enumerate() {
            let reply = received(answer.blocking_recv());
            assert!(
                matches!(reply, Ok(Reply::Block(Cell::Memory(block))) if block == client.to_string())
            );
        }
        assert_eq!(pool.taken(), 0);
    }
}
