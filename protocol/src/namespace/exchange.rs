//! The namespace's side of the mail. For each tick it gives [`orders`](Namespace::orders), hears
//! the outcome, and may then give [`changes`](Namespace::changes) for the record. Each of these may
//! miss its tick, and then goes with a later one.

use super::Namespace;
use super::cell::Cell;
use crate::schedule::mail::{Arrivals, Orders, Outcome};

impl<T, C: Cell> Namespace<T, C> {
    /// What the next tick is to do, with up to `room` writes. The next call follows its outcome.
    pub fn orders(&mut self, now: u64, room: usize) -> Orders<C> {
        self.now = now;
        let limit = self.shape.mail_limit();
        let dead = self.holders.reap(limit);
        dead.iter().for_each(|&block| self.shelf.remove(block));
        let is_behind = self.early_acks() > 0 && !self.is_backlog_assured();
        let writes_first = self.is_stopping || is_behind;
        Orders {
            frees: dead.into_iter().map(|block| block.upload).collect(),
            writes: (self.writers).offer(&self.holders, (room, writes_first), &self.shape),
            writes_first,
            ..self.readers.orders(limit)
        }
    }

    /// Takes in what a tick's plan did.
    pub fn planned(&mut self, outcome: &Outcome) {
        self.shape.clone_from(&outcome.shape);
        self.usage.real_reads += outcome.real_reads;
        if let Some(placed) = outcome.placed {
            self.holders.bury();
            self.usage.blocks_written += placed as u64;
            for (block, cell) in self.writers.settle(placed, outcome.open, self.now) {
                let upload = &mut self.holders[block.upload];
                upload.placed += 1;
                if block.index == 0 {
                    upload.first_set = outcome.open as u32;
                }
                if let Some(cell) = cell {
                    self.shelf.keep(outcome.open, block, cell);
                }
            }
        }
        self.writers.note_durable(outcome);
    }

    /// The entries logged longest ago, with which the next record's catalog area begins. Call it
    /// again only once that area is logged, and after [`Self::logged`] if it held changes.
    pub fn refresh(&mut self) -> Vec<u8> {
        let mut area = Vec::with_capacity(self.shape.spec().catalog_area as usize);
        self.catalog.refresh(&self.shape, &mut area);
        self.refreshed = area.len();
        area
    }

    /// The changes that are ready, to follow the old entries, so that in a replay they override
    /// them. `None` if there are none, or if the last ones are not logged yet.
    pub fn changes(&mut self) -> Option<Vec<u8>> {
        let (progress, has_journal) = (self.progress(), self.has_journal());
        // A pack may have left the catalog since the old entries were given.
        let refreshed = self.refreshed.max(self.catalog.bytes() as usize);
        let (are_offered, refreshed) = match has_journal {
            true => (progress.offered > progress.logged, usize::MAX),
            false => (self.changes.are_judged(), refreshed),
        };
        if are_offered || self.packs.are_offered() {
            return None;
        }
        let room = self.shape.entry_room(self.format) - self.shape.refresh_bytes().min(refreshed);
        let mut area = Vec::new();
        self.offer_packs(false, &mut area, room);
        area.extend(match has_journal {
            true => self.log_backlog(room - area.len()),
            false => self.judge_changes(room - area.len()).unwrap_or_default(),
        });
        self.offer_packs(true, &mut area, room);
        // A change that is refused leaves no entry, and is answered with its record all the same.
        (!area.is_empty() || (!has_journal && self.changes.are_judged())).then_some(area)
    }

    /// The last changes are in the log: they become visible and are answered, unless a journal has
    /// seen to that.
    pub fn logged(&mut self) {
        self.packs_logged(false);
        match self.has_journal() {
            true => self.backlog_logged(),
            false => self.apply_changes(),
        }
        self.packs_logged(true);
    }

    /// Takes in the blocks that a tick has read, and answers those who waited for them.
    pub fn arrived(&mut self, arrivals: Arrivals<C>) {
        for (block, id, cell) in arrivals.blocks {
            let upload = &mut self.holders[block.upload];
            if block.index == 0 {
                upload.first_set = arrivals.set as u32;
            }
            self.deliver(block, &cell);
            if self.holders.is_alive(block.upload) {
                self.consider(block.upload, id, &cell);
                self.shelf.keep(arrivals.set, block, cell);
            }
        }
    }

    /// The chores that follow each outcome, and that no record waits for.
    pub fn tidy(&mut self) {
        self.shelf
            .clear(self.writers.committed, self.shape.mail_limit());
        self.end_reprieves();
        self.resume_writers();
        if self.readers.is_time_to_look_for_idlers() {
            self.close_idle_readers();
            self.drop_idle_writers();
        }
    }

    /// From now on writes go before reads, so that a stop is sure to log those acknowledged early.
    pub fn begin_stop(&mut self) {
        self.is_stopping = true;
    }

    pub(super) fn is_idle_since(&self, time: u64) -> bool {
        self.now.saturating_sub(time) > self.limits.idle_ticks
    }
}
