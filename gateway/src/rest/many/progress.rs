//! Which jobs of a request wait, run or have ended.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::job::Done;
use crate::semantics::Refusal;

/// How long a request waits for a busy engine while none of its jobs gets anywhere.
const PATIENCE: Duration = Duration::from_secs(5);

/// Where the jobs of a request stand. Each is known by its index.
pub(super) struct Progress {
    pub(super) results: Vec<Option<Result<Done, Refusal>>>,
    /// Those that wait to start: in groups, and one by one.
    pub(super) together: VecDeque<usize>,
    pub(super) alone: VecDeque<usize>,
    pub(super) running: usize,
    /// The bytes of the reply that each read of a group has taken.
    pub(super) reserved: Vec<usize>,
    /// The backend has turned a job away, and none has finished since.
    pub(super) is_held_up: bool,
    /// Since when it has been so with none running.
    pub(super) stuck_since: Option<Instant>,
}

impl Progress {
    pub(super) fn new(jobs: usize, is_grouped: impl Fn(&usize) -> bool) -> Self {
        let (together, alone) = (0..jobs).partition(is_grouped);
        Self {
            results: (0..jobs).map(|_| None).collect(),
            together,
            alone,
            running: 0,
            reserved: vec![0; jobs],
            is_held_up: false,
            stuck_since: None,
        }
    }

    pub(super) fn finish(&mut self, index: usize, result: Result<Done, Refusal>) {
        if result.is_ok() {
            self.stuck_since = None;
        }
        self.results[index] = Some(result);
    }

    pub(super) fn is_patient(&self) -> bool {
        self.stuck_since.is_none_or(|it| it.elapsed() < PATIENCE)
    }
}
