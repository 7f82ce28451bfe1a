//! What the clients saw, judged by the Porcupine linearizability checker.

use porcupine_rs::{Model, Operation};

/// A value by its number, or no value.
pub(super) type Version = Option<u64>;

#[derive(Clone, Copy, Debug)]
pub(super) enum Op {
    Read(Version),
    /// A PUT or DELETE, perhaps only if the key is at some version.
    Write {
        version: Version,
        only_if: Option<Version>,
        outcome: Outcome,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Done,
    Refused,
    /// No answer came: it may take effect at any later time, or never.
    Unknown,
}

#[derive(Clone, Debug)]
struct Register;

impl Model for Register {
    type State = Version;
    type Op = Op;
    type Metadata = ();

    fn init() -> Version {
        None
    }

    fn step(&state: &Version, op: &Op) -> (bool, Version) {
        match *op {
            Op::Read(version) => (version == state, state),
            Op::Write {
                version,
                only_if,
                outcome,
            } => {
                let holds = only_if.is_none_or(|expected| expected == state);
                let is_legal = outcome == Outcome::Unknown || holds == (outcome == Outcome::Done);
                (is_legal, if holds { version } else { state })
            }
        }
    }
}

pub(super) struct History {
    keys: Vec<Vec<Operation<Register>>>,
    events: i64,
}

impl History {
    pub(super) fn new(keys: usize) -> Self {
        Self {
            keys: vec![Vec::new(); keys],
            events: 0,
        }
    }

    /// The next moment, in an order that is finer than the virtual clock.
    pub(super) fn moment(&mut self) -> i64 {
        self.events += 1;
        self.events
    }

    pub(super) fn record(&mut self, key: usize, call_time: i64, op: Op) {
        let is_open = matches!(
            op,
            Op::Write {
                outcome: Outcome::Unknown,
                ..
            }
        );
        let return_time = if is_open { i64::MAX } else { self.moment() };
        self.keys[key].push(Operation {
            client_id: None,
            call_time,
            return_time,
            op,
            metadata: None,
        });
    }

    pub(super) fn check(&self) -> Result<(), String> {
        match self
            .keys
            .iter()
            .position(|history| !porcupine_rs::check_operations(&pruned(history)))
        {
            Some(key) => Err(format!("key {key} is not linearizable")),
            None => Ok(()),
        }
    }
}

/// Each unanswered write doubles the search. Where only reads can tell of one, and none did, it
/// may as well never have happened.
fn pruned(history: &[Operation<Register>]) -> Vec<Operation<Register>> {
    let could_tell = |version, other: &Operation<Register>| match other.op {
        Op::Read(read) => read == version,
        Op::Write { only_if, .. } => only_if.is_some(),
    };
    let matters = |operation: &&Operation<Register>| match operation.op {
        Op::Write {
            version,
            outcome: Outcome::Unknown,
            ..
        } => history.iter().any(|other| could_tell(version, other)),
        _ => true,
    };
    history.iter().filter(matters).cloned().collect()
}
