//! Uploads, from their first block to the change that names them.

use std::time::SystemTime;

use bytes::Bytes;

use super::Namespace;
use super::cell::Cell;
use super::changes::{Change, Check};
use super::entry::{Body, Content, Entry};
use super::label::Versioning;
use super::limits::{Reply, Submitted};
use super::name::{self, Name};
use super::room::Claim;
use super::writers::Unfinished;
use crate::schedule::positions::{Block, Handle};
use crate::{Condition, Error, Metadata, UploadId};

/// The least that an entry takes beyond its name.
const LEAST_ENTRY_BYTES: u64 = 22;

/// What ends an upload.
pub struct Finish<'a> {
    /// The last block, which may be short or empty.
    pub last: Bytes,
    /// The MD5 of the whole value.
    pub md5: [u8; 16],
    /// The object's time.
    pub now: SystemTime,
    /// The object's metadata.
    pub metadata: &'a Metadata,
    /// Judged when the object is to be logged. A part has none.
    pub condition: Condition,
}

impl<T, C: Cell> Namespace<T, C> {
    /// Begins an upload under a fresh `id`, and reserves its slots if its length is known. It ends
    /// with [`Self::finish_upload`] or [`Self::abandon_upload`].
    pub fn begin_upload(
        &mut self,
        id: UploadId,
        bucket: &str,
        key: &str,
        length: Option<u64>,
    ) -> Result<(), Error> {
        let name = name::object(bucket, key)?;
        self.bucket_entry(bucket)?;
        self.begin(id, name, None, length)
    }

    /// Adds a whole block that is not the last. If the upload must now pause, this takes a ticket
    /// and returns `true`.
    pub fn push_block(
        &mut self,
        id: UploadId,
        block: C,
        ticket: impl FnOnce() -> T,
    ) -> Result<bool, Error> {
        let upload = self.writers.unfinished(id)?.upload;
        self.enqueue(upload, block, self.shape.block_size())?;
        let must_pause = self.must_pause(upload);
        if must_pause {
            self.writers.unfinished(id)?.paused = Some(ticket());
        }
        Ok(must_pause)
    }

    /// Ends an upload and queues its change. `last` is the cell of `finish.last`, unless that is
    /// empty. After an error nothing is left of the upload.
    pub fn finish_upload(
        &mut self,
        id: UploadId,
        last: Option<C>,
        finish: Finish<'_>,
        ticket: T,
    ) -> Result<Submitted, Error> {
        let open = self.writers.unfinished.remove(&id).ok_or(Error::TimedOut)?;
        self.finish(open, last, finish, ticket)
    }

    /// Begins and finishes, in one step, an upload that has no block before its last.
    pub fn write_whole(
        &mut self,
        (id, bucket, key): (UploadId, &str, &str),
        last: Option<C>,
        finish: Finish<'_>,
        ticket: T,
    ) -> Result<Submitted, Error> {
        let name = name::object(bucket, key)?;
        self.bucket_entry(bucket)?;
        let open = self.reserve(id, name, None, Some(finish.last.len() as u64))?;
        self.finish(open, last, finish, ticket)
    }

    /// Drops an upload that was not finished. Nothing has changed.
    pub fn abandon_upload(&mut self, id: UploadId) {
        if let Some(open) = self.writers.unfinished.remove(&id) {
            self.release(open.upload);
        }
    }

    pub(super) fn begin(
        &mut self,
        id: UploadId,
        name: Name,
        owner: Option<Box<[u8]>>,
        length: Option<u64>,
    ) -> Result<(), Error> {
        let open = self.reserve(id, name, owner, length)?;
        self.writers.unfinished.insert(id, open);
        Ok(())
    }

    fn reserve(
        &mut self,
        id: UploadId,
        name: Name,
        owner: Option<Box<[u8]>>,
        length: Option<u64>,
    ) -> Result<Unfinished<T>, Error> {
        let is_kept = self.catalog.versioning_at(&name) == Some(Versioning::Enabled);
        let old = self.catalog.get(&name).filter(|_| !is_kept);
        let replaces = old.map_or(0, |old| self.freed_with(old));
        if old.is_none() {
            self.check_bytes(Claim {
                size: name.len() as u64 + LEAST_ENTRY_BYTES,
                replaces: 0,
            })?;
        }
        let claim = self.claim_value((Claim { size: 0, replaces }, 0), length.unwrap_or(0))?;
        let upload = self.holders.insert(0);
        self.writers.add(upload, id, claim, (self.now, self.lane));
        Ok(Unfinished {
            upload,
            name,
            owner,
            paused: None,
        })
    }

    /// Wakes the paused uploads that have room again.
    pub(super) fn resume_writers(&mut self) {
        let mut unfinished = std::mem::take(&mut self.writers.unfinished);
        for open in unfinished.values_mut() {
            if let Some(ticket) = open.paused.take_if(|_| !self.must_pause(open.upload)) {
                self.writers.writer(open.upload).active = self.now;
                self.replies.push((ticket, Reply::Resume));
            }
        }
        self.writers.unfinished = unfinished;
    }

    pub(super) fn drop_idle_writers(&mut self) {
        let is_idle = |open: &Unfinished<T>| {
            let writer = self.writers.get(open.upload);
            open.paused.is_none() && writer.is_some_and(|it| self.is_idle_since(it.active))
        };
        let idle = self.writers.unfinished.iter();
        let idle = idle.filter(|(_, open)| is_idle(open));
        for id in idle.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.abandon_upload(id);
        }
    }

    /// Forgets an upload's writer, and tells how many slots it had reserved.
    pub(super) fn retire_writer(&mut self, upload: Handle) -> Option<u64> {
        let (claim, slots) = self.writers.retire(upload)?;
        self.room.promised -= claim.growth();
        Some(slots)
    }

    /// Every upload may have one block waiting, so none can starve the others of the pool.
    fn must_pause(&self, upload: Handle) -> bool {
        let window = match self.writers.queued_blocks >= self.limits.upload_pool {
            true => 1,
            false => self.limits.upload_window,
        };
        let writer = self.writers.get(upload);
        writer.is_some_and(|writer| writer.waiting.len() >= window)
    }

    fn enqueue(&mut self, upload: Handle, cell: C, len: usize) -> Result<(), Error> {
        let writer = self.writers.writer(upload);
        let (mut claim, size) = ((writer.claim, writer.slots), writer.bytes + len as u64);
        if self.packing.charge(size) > claim.0.size {
            claim = match self.claim_value(claim, size) {
                Ok(claim) => claim,
                Err(error) => return Err((cell.discard(), error).1),
            };
        }
        let writer = self.writers.writer(upload);
        ((writer.claim, writer.slots), writer.active) = (claim, self.now);
        writer.bytes += len as u64;
        // A journal keeps the block, and feeds it in its turn.
        if !self.has_journal() {
            self.writers.enqueue(upload, cell);
        }
        Ok(())
    }

    fn finish(
        &mut self,
        open: Unfinished<T>,
        last: Option<C>,
        finish: Finish<'_>,
        ticket: T,
    ) -> Result<Submitted, Error> {
        let upload = open.upload;
        let submitted = self.submit_upload(open, last, finish, ticket);
        self.release(upload);
        submitted
    }

    fn submit_upload(
        &mut self,
        open: Unfinished<T>,
        last: Option<C>,
        finish: Finish<'_>,
        ticket: T,
    ) -> Result<Submitted, Error> {
        let (upload, last_len) = (open.upload, finish.last.len());
        assert!(last_len <= self.shape.block_size() && last.is_some() == (last_len > 0));
        if let Some(last) = last.clone() {
            self.enqueue(upload, last, last_len)?;
        }
        let writer = self.writers.writer(upload);
        let size = writer.bytes;
        self.lane = writer.lane;
        if self.shape.blocks_for(size) != writer.slots {
            return Err(Error::LengthMismatch);
        }
        let only_block = last.filter(|_| size == last_len as u64);
        // A key's first value has no use yet, or a whole import would stay together in one set.
        writer.is_used = only_block.is_some() && writer.claim.replaces > 0;
        let body = Body {
            size,
            modified: finish.now,
            md5: finish.md5,
            content: match size {
                0 => Content::Empty,
                _ => Content::Upload(writer.id),
            },
        };
        let mut entry = Entry::new(&open.name, body, finish.metadata)?;
        let promise = std::mem::take(&mut writer.claim);
        let value = (size > 0).then(|| self.adopt(upload, size));
        entry.upload = value;
        let condition = || Check::of(finish.condition);
        let check = open.owner.map_or_else(condition, Check::Owner);
        let mut change = Change::new(entry, check, Some(ticket));
        change.promise = promise.growth();
        let submitted = self.submit_write(change);
        if submitted.is_err() {
            self.room.promised -= promise.growth();
            value.inspect(|&value| self.release_value(value));
        } else if let Some(cell) = only_block {
            self.shelf.cache(Block { upload, index: 0 }, 1, &cell);
        }
        submitted
    }
}
