//! Judges whether a read may have returned what it did.
//!
//! Writes are numbered as they start. One write *replaces* another if it started after the other
//! was acknowledged. A read is stale if it returns a write that was replaced by one which had been
//! acknowledged, or seen by a read, before this read started. Overlapping writes may land in
//! either order, and a write with no acknowledgement may land at any time.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use cloak_planner::Op;

use crate::workload::Job;

/// Each write costs four bytes until the benchmark ends.
const MAX_WRITES: usize = 1 << 29;
const UNACKNOWLEDGED: u32 = u32::MAX;

/// An operation that has started.
#[derive(Clone, Copy)]
pub(crate) struct Started {
    pub job: Job,
    /// A write's own number. For a read, the latest write known to have landed on its key.
    pub write: u32,
}

/// What a read returned.
#[derive(Clone, Copy)]
pub(crate) enum Seen {
    Write(u32),
    Nothing,
    Garbage,
}

/// Why a value is wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Wrong {
    #[error("a value that had been replaced")]
    Stale,
    #[error("nothing for a key that holds a value")]
    Lost,
    #[error("bytes that were never written to that key")]
    Corrupt,
}

#[derive(Default)]
struct Deletes {
    unacknowledged: u32,
    replaced_from: u32,
}

/// What is known of every write so far.
pub(crate) struct Ledger {
    /// By write: the first write that started after its acknowledgement.
    replaced_from: Vec<u32>,
    /// By key: the latest write known to have landed, or 0.
    landed: Vec<u32>,
    deletes: HashMap<u32, Deletes>,
}

impl Ledger {
    pub(crate) fn new(keys: u32) -> Self {
        Self {
            replaced_from: vec![0],
            landed: vec![0; keys as usize],
            deletes: HashMap::new(),
        }
    }

    /// Call before each attempt: a refused write may still land, so its retry is another write.
    pub(crate) fn start(&mut self, job: Job) -> Result<Started> {
        if job.op == Op::Get {
            let write = self.landed[job.key as usize];
            return Ok(Started { job, write });
        }
        let write = self.replaced_from.len() as u32;
        ensure!(
            (write as usize) < MAX_WRITES,
            "a benchmark can check at most {MAX_WRITES} writes; lower --duration"
        );
        self.replaced_from.push(UNACKNOWLEDGED);
        if job.op == Op::Delete {
            self.deletes.entry(job.key).or_default().unacknowledged += 1;
        }
        Ok(Started { job, write })
    }

    pub(crate) fn acknowledge(&mut self, Started { job, write }: Started) {
        let next = self.replaced_from.len() as u32;
        self.replaced_from[write as usize] = next;
        self.note_landed(job.key, write);
        if job.op == Op::Delete {
            let deletes = self.deletes.entry(job.key).or_default();
            deletes.unacknowledged -= 1;
            deletes.replaced_from = next;
        }
    }

    pub(crate) fn judge(&mut self, read: Started, seen: Seen) -> Result<(), Wrong> {
        let (key, landed) = (read.job.key, read.write);
        match seen {
            Seen::Garbage => Err(Wrong::Corrupt),
            Seen::Nothing => {
                let explains = |d: &Deletes| d.unacknowledged > 0 || d.replaced_from > landed;
                let absent = landed == 0 || self.deletes.get(&key).is_some_and(explains);
                absent.then_some(()).ok_or(Wrong::Lost)
            }
            Seen::Write(write) => match self.replaced_from.get(write as usize) {
                None => Err(Wrong::Corrupt),
                Some(&from) if from <= landed => Err(Wrong::Stale),
                Some(_) => {
                    self.note_landed(key, write);
                    Ok(())
                }
            },
        }
    }

    fn note_landed(&mut self, key: u32, write: u32) {
        let landed = &mut self.landed[key as usize];
        *landed = write.max(*landed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn start(ledger: &mut Ledger, op: Op) -> Started {
        let (key, size) = (0, 16);
        ledger.start(Job { op, key, size }).unwrap()
    }

    fn write(ledger: &mut Ledger, op: Op) -> Seen {
        let started = start(ledger, op);
        ledger.acknowledge(started);
        Seen::Write(started.write)
    }

    fn read(ledger: &mut Ledger, seen: Seen) -> Result<(), Wrong> {
        let started = start(ledger, Op::Get);
        ledger.judge(started, seen)
    }

    #[test]
    fn an_old_value_is_stale_only_for_reads_that_start_after_its_replacement() {
        let ledger = &mut Ledger::new(1);
        let old = write(ledger, Op::Put);
        let early = start(ledger, Op::Get);
        let new = write(ledger, Op::Put);
        assert_eq!(ledger.judge(early, old), Ok(()));
        assert_eq!(read(ledger, old), Err(Wrong::Stale));
        assert_eq!(read(ledger, new), Ok(()));
        assert_eq!(read(ledger, Seen::Write(3)), Err(Wrong::Corrupt));
    }

    #[test]
    fn overlapping_writes_may_land_in_either_order() {
        let ledger = &mut Ledger::new(1);
        let first = start(ledger, Op::Put);
        write(ledger, Op::Put);
        ledger.acknowledge(first);
        assert_eq!(read(ledger, Seen::Write(first.write)), Ok(()));
    }

    #[test]
    fn a_write_that_was_seen_has_landed_even_without_an_acknowledgement() {
        let ledger = &mut Ledger::new(1);
        let old = write(ledger, Op::Put);
        let pending = start(ledger, Op::Put);
        assert_eq!(read(ledger, old), Ok(()));
        assert_eq!(read(ledger, Seen::Write(pending.write)), Ok(()));
        assert_eq!(read(ledger, old), Err(Wrong::Stale));
    }

    #[test]
    fn only_a_delete_explains_a_missing_key() {
        let ledger = &mut Ledger::new(1);
        assert_eq!(read(ledger, Seen::Nothing), Ok(()));
        let old = write(ledger, Op::Put);
        assert_eq!(read(ledger, Seen::Nothing), Err(Wrong::Lost));
        write(ledger, Op::Delete);
        assert_eq!(read(ledger, Seen::Nothing), Ok(()));
        assert_eq!(read(ledger, old), Err(Wrong::Stale));
        write(ledger, Op::Put);
        assert_eq!(read(ledger, Seen::Nothing), Err(Wrong::Lost));
    }
}
