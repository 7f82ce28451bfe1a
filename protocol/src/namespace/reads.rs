//! Readers: the version that each holds, and the reads that wait for a batch.

use std::collections::VecDeque;
use std::ops::Range;

use hashbrown::hash_map::Entry as Slot;
use smallvec::SmallVec;

use super::Namespace;
use super::cell::Cell;
use super::entry::{Content, Entry};
use super::holders::{Kind, Value};
use super::label::VersionId;
use super::limits::{BULK, Reply};
use super::name::{self, Name};
use crate::format::block_name::{BlockName, UploadId};
use crate::map::Map;
use crate::schedule::mail::Orders;
use crate::schedule::positions::{Block, Handle};
use crate::{ETag, Error, ObjectInfo, PartInfo};

/// Idle readers and writers are looked for once in this many orders, since that walks all of them.
const IDLE_SCAN_ORDERS: u32 = 16;

/// Names a reader within one machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReaderId(u64);

/// One version of an object, whose blocks stay alive until its reader is closed.
#[derive(Debug)]
pub struct Opened {
    /// Names the reader in later calls.
    pub reader: ReaderId,
    /// The version.
    pub info: ObjectInfo,
    /// Its segments, if it came from a multipart upload. Otherwise it is one segment.
    pub parts: Vec<PartInfo>,
}

struct Reader {
    /// The name of the version's entry.
    name: Name,
    /// The value behind each segment; an empty segment has none.
    segments: SmallVec<[Option<(Value, UploadId)>; 1]>,
    waiting: u32,
    active: u64,
    is_bulk: bool,
}

/// What became of a read of a whole value that has no reader.
pub enum Whole<C> {
    /// Its tag, its size, and its block, perhaps padded, unless it is empty.
    Found(ETag, u64, Option<C>),
    /// The block will come with the ticket.
    Awaited(ETag, u64),
    /// It was not wanted, or has more than one block. Nothing has happened.
    Left,
}

/// One block of a value, and who asks for it.
struct Want {
    value: (Value, UploadId),
    index: u32,
    is_first: bool,
    reader: Option<ReaderId>,
    /// The blocks that its client waits for before it. A bulk read comes behind all that wait.
    ahead: Option<u32>,
}

struct Waiter<T> {
    reader: Option<ReaderId>,
    /// Its value's, if the block is a pack.
    bytes: Option<Range<usize>>,
    ticket: T,
}

/// All reads of one block wait together, and hold its upload once.
struct Waiters<T> {
    tickets: SmallVec<[Waiter<T>; 1]>,
    /// The set in whose crowd they count.
    crowd: Option<u32>,
}

pub(super) struct Readers<T> {
    open: Map<ReaderId, Reader>,
    opened: u64,
    waiting: Map<Block, Waiters<T>>,
    /// By set, how many uploads' first blocks are waited for.
    crowds: Map<u32, usize>,
    /// For the next orders: the blocks that readers need next, and those that they read ahead.
    wants: [VecDeque<(Block, u32)>; 2],
    used: Vec<Handle>,
    /// The blocks that long readers will come to after those.
    soon: VecDeque<(ReaderId, Handle, Range<u32>)>,
    orders: u32,
}

impl<T> Readers<T> {
    pub(super) fn new() -> Self {
        let (open, waiting, crowds, wants, used, soon) = Default::default();
        Self {
            open,
            opened: 0,
            waiting,
            crowds,
            wants,
            used,
            soon,
            orders: 1,
        }
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn tickets(&mut self) -> impl Iterator<Item = &mut T> {
        let waiters = self.waiting.values_mut();
        waiters.flat_map(|it| it.tickets.iter_mut().map(|it| &mut it.ticket))
    }

    /// The name of a reader's version, and the value of one of its segments.
    pub(super) fn version(
        &mut self,
        reader: ReaderId,
        segment: usize,
        now: u64,
    ) -> Result<(Name, Option<Value>), Error> {
        let state = self.open.get_mut(&reader).ok_or(Error::TimedOut)?;
        state.active = now;
        let value = state.segments[segment].map(|(value, _)| value);
        Ok((state.name.clone(), value))
    }

    pub(super) fn is_time_to_look_for_idlers(&self) -> bool {
        self.orders.is_multiple_of(IDLE_SCAN_ORDERS)
    }

    /// The readers' share of the next orders, with up to `limit` items in each list.
    pub(super) fn orders<C>(&mut self, limit: usize) -> Orders<C> {
        self.orders = self.orders.wrapping_add(1);
        let [next, ahead] = &mut self.wants;
        let wants = std::iter::from_fn(|| next.pop_front().or_else(|| ahead.pop_front()));
        let wants = wants.filter(|(block, _)| self.waiting.contains_key(block));
        let wants = wants.take(limit).collect();
        self.soon.retain(|it| self.open.contains_key(&it.0));
        let mut soon = Vec::new();
        while soon.len() < limit
            && let Some((_, upload, indexes)) = self.soon.front_mut()
        {
            let upload = *upload;
            match indexes.next() {
                Some(index) => soon.push(Block { upload, index }),
                None => drop(self.soon.pop_front()),
            }
        }
        Orders {
            used: std::mem::take(&mut self.used),
            soon,
            wants,
            ..Orders::default()
        }
    }
}

impl<T, C: Cell> Namespace<T, C> {
    /// Opens the current version of an object.
    pub fn open(&mut self, bucket: &str, key: &str) -> Result<Opened, Error> {
        self.open_version(bucket, key, None)
    }

    /// Opens that version, or else the current one. A delete marker is a missing key.
    pub fn open_version(
        &mut self,
        bucket: &str,
        key: &str,
        version: Option<VersionId>,
    ) -> Result<Opened, Error> {
        let entry = self.object(bucket, key, version)?;
        let (info, name) = (entry.info(), Name::from_slice(entry.name()));
        let segment = |entry: &Entry| match entry.body().content {
            Content::Upload(id) => entry.upload.zip(Some(id)),
            _ => None,
        };
        let (mut segments, mut parts) = (SmallVec::new(), Vec::new());
        match info.multipart {
            None => segments.push(segment(entry)),
            Some(id) => {
                for part in self.catalog.under(&name::parts(id)) {
                    segments.push(segment(part));
                    parts.extend(part.part_info());
                }
            }
        }
        for &(value, _) in segments.iter().flatten() {
            self.hold_value(value);
        }
        self.readers.opened += 1;
        let reader = ReaderId(self.readers.opened);
        let state = Reader {
            name,
            segments,
            waiting: 0,
            active: self.now,
            is_bulk: self.lane == BULK,
        };
        self.readers.open.insert(reader, state);
        Ok(Opened {
            reader,
            info,
            parts,
        })
    }

    /// The `index`-th block of a segment, perhaps padded, if it is at hand or `kept` has it. If
    /// not, the read is queued with a ticket. Panics if the version has no such block.
    ///
    /// A first block is refused while too many wait on its set, so that they cannot take every
    /// place in the gateway.
    pub fn fetch(
        &mut self,
        (reader, segment, index): (ReaderId, usize, u32),
        kept: impl FnOnce(BlockName) -> Option<C>,
        ticket: impl FnOnce() -> T,
    ) -> Result<Option<C>, Error> {
        let state = self.readers.open.get_mut(&reader).ok_or(Error::TimedOut)?;
        state.active = self.now;
        let want = Want {
            value: state.segments[segment].expect("an empty segment has no blocks"),
            index,
            is_first: index == 0 && segment == 0,
            reader: Some(reader),
            ahead: (!state.is_bulk).then_some(state.waiting),
        };
        self.find_or_await(want, kept, ticket)
    }

    /// Reads a value of at most one block in one step, if `is_wanted` agrees to its size. A read
    /// that waits holds its block, so it needs no reader.
    pub fn read_whole(
        &mut self,
        (bucket, key): (&str, &str),
        is_wanted: impl FnOnce(u64) -> bool,
        ticket: impl FnOnce() -> T,
    ) -> Result<Whole<C>, Error> {
        let entry = self.object(bucket, key, None)?;
        let body = entry.body();
        let (etag, size) = (body.etag(), body.size);
        let id = match body.content {
            Content::Empty => None,
            Content::Upload(id) if size <= self.shape.block_size() as u64 => Some(id),
            _ => return Ok(Whole::Left),
        };
        let value = match entry.upload.zip(id) {
            _ if !is_wanted(size) => return Ok(Whole::Left),
            None => return Ok(Whole::Found(etag, size, None)),
            Some(value) => value,
        };
        let want = Want {
            value,
            index: 0,
            is_first: true,
            reader: None,
            ahead: (self.lane != BULK).then_some(0),
        };
        Ok(match self.find_or_await(want, |_| None, ticket)? {
            None => Whole::Awaited(etag, size),
            block => Whole::Found(etag, size, block),
        })
    }

    fn find_or_await(
        &mut self,
        want: Want,
        kept: impl FnOnce(BlockName) -> Option<C>,
        ticket: impl FnOnce() -> T,
    ) -> Result<Option<C>, Error> {
        let ((value, id), index, reader) = (want.value, want.index, want.reader);
        let (upload, bytes) = (self.home(value), self.packed_at(value));
        let id = self.packs.get(upload).map_or(id, |pack| pack.id);
        let found = |cell| Ok(Some(cut(cell, bytes.clone())));
        let readers = &mut self.readers;
        let (block, held) = (Block { upload, index }, &mut self.holders[upload]);
        let writer = self.writers.get(upload);
        // Only a write that was acknowledged early is read before it has a slot.
        if let Some(behind) = index.checked_sub(held.placed) {
            let writer = writer.expect("the version has this block");
            let waiting = writer.waiting.get(behind as usize).cloned();
            let cell = waiting.or_else(|| kept(writer.kept_as.block(index)));
            let lost = || Error::Unavailable("its journal cannot read this value".into());
            return found(cell.ok_or_else(lost)?);
        }

        // By recency a large object would gather in one set, and then read slowly.
        let is_one_block = held.placed == 1 && writer.is_none_or(|it| it.waiting.is_empty());
        if is_one_block
            && readers.used.len() < self.shape.mail_limit()
            && std::mem::replace(&mut held.noted, readers.orders) != readers.orders
        {
            readers.used.push(upload);
        }
        if let Some(cell) = self.shelf.cached(block) {
            self.usage.cache_hits += 1;
            return found(cell);
        }
        if let Some(cell) = self.shelf.resident(block) {
            self.usage.resident_hits += 1;
            return Ok(Some(match bytes {
                Some(bytes) => cell.clone().part(bytes).detach(),
                None => cell.detach(),
            }));
        }
        if let Some(cell) = kept(id.block(index)) {
            self.usage.cache_hits += 1;
            return found(cell);
        }

        let ahead = want.ahead.unwrap_or(readers.waiting.len() as u32);
        let waiters = match readers.waiting.entry(block) {
            Slot::Occupied(waiters) => waiters.into_mut(),
            Slot::Vacant(vacant) => {
                let crowd = want.is_first.then_some(held.first_set);
                if let Some(set) = crowd {
                    let crowd = readers.crowds.entry(set).or_default();
                    if *crowd >= self.limits.readers_per_set {
                        return Err(Error::Busy);
                    }
                    *crowd += 1;
                }
                self.holders.hold(upload);
                readers.wants[usize::from(ahead > 0)].push_back((block, ahead));
                let tickets = SmallVec::new();
                vacant.insert(Waiters { tickets, crowd })
            }
        };
        if let Some(state) = reader.and_then(|it| readers.open.get_mut(&it)) {
            state.waiting += 1;
        }
        waiters.tickets.push(Waiter {
            reader,
            bytes,
            ticket: ticket(),
        });
        Ok(None)
    }

    /// Says that a reader will come to these blocks of a segment. Every set that holds some then
    /// spends its spare budget on them, which brings them to the young sets with large budgets.
    pub fn expect(&mut self, reader: ReaderId, segment: usize, indexes: Range<u32>) {
        let state = self.readers.open.get(&reader);
        if let Some((value, _)) = state.and_then(|state| state.segments[segment])
            && let Kind::Large(upload) = value.kind()
        {
            self.readers.soon.push_back((reader, upload, indexes));
        }
    }

    /// Lets go of a version. Reads that it has queued are still made.
    pub fn close(&mut self, reader: ReaderId) {
        if let Some(state) = self.readers.open.remove(&reader) {
            for (value, _) in state.segments.into_iter().flatten() {
                self.release_value(value);
            }
        }
    }

    /// Answers all who wait for `block`.
    pub(super) fn deliver(&mut self, block: Block, cell: &C) {
        let Some(waiters) = self.readers.waiting.remove(&block) else {
            return;
        };
        if let Some(Slot::Occupied(mut crowd)) =
            waiters.crowd.map(|it| self.readers.crowds.entry(it))
        {
            *crowd.get_mut() -= 1;
            if *crowd.get() == 0 {
                crowd.remove();
            }
        }
        let cell = cell.detach();
        if self.writers.get(block.upload).is_none() {
            let blocks = self.holders[block.upload].placed;
            self.shelf.cache(block, blocks, &cell);
        }
        for waiter in waiters.tickets {
            if let Some(state) = waiter.reader.and_then(|it| self.readers.open.get_mut(&it)) {
                state.waiting -= 1;
                state.active = self.now;
            }
            let reply = Reply::Block(cut(cell.clone(), waiter.bytes));
            self.replies.push((waiter.ticket, reply));
        }
        self.release(block.upload);
    }

    pub(super) fn close_idle_readers(&mut self) {
        let is_idle = |state: &Reader| state.waiting == 0 && self.is_idle_since(state.active);
        let idle = self.readers.open.iter().filter(|(_, state)| is_idle(state));
        for reader in idle.map(|(&reader, _)| reader).collect::<Vec<_>>() {
            self.close(reader);
        }
    }
}

/// What a reader gets of a block: all of it, or of a pack only these bytes.
fn cut<C: Cell>(cell: C, bytes: Option<Range<usize>>) -> C {
    match bytes {
        Some(bytes) => cell.part(bytes),
        None => cell,
    }
}
