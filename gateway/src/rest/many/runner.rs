//! What all jobs of one request share: where they go, and the room for their values.

use std::sync::atomic::{AtomicUsize, Ordering};

use cloak_engine::{Engine, Error};

use crate::buffers::{Share, take};
use crate::semantics::Refusal;

pub(super) struct Runner<'a, B> {
    pub(super) backend: &'a B,
    /// The backend, if that is an engine.
    pub(super) engine: Option<Engine>,
    pub(super) bucket: &'a str,
    pub(super) may_write: bool,
    pub(super) share: &'a Share,
    /// How many times its size a value costs in memory until the reply is encoded.
    pub(super) copies: usize,
    /// Bytes of values that the reply can still take.
    pub(super) reply_room: AtomicUsize,
}

impl<B> Runner<'_, B> {
    /// Takes room for a value in the reply and in memory, and gives its length.
    pub(super) fn reserve(&self, size: u64) -> Result<usize, Refusal> {
        let length = usize::try_from(size).unwrap_or(usize::MAX);
        take(&self.reply_room, length).ok_or(Refusal::REPLY_TOO_LARGE)?;
        let give_back = |_: &Error| _ = self.reply_room.fetch_add(length, Ordering::Relaxed);
        (self.share.grow(length * self.copies)).inspect_err(give_back)?;
        Ok(length)
    }

    pub(super) fn give_back(&self, length: usize) {
        self.share.shrink(length * self.copies);
        self.reply_room.fetch_add(length, Ordering::Relaxed);
    }
}
