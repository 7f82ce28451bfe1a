//! The engine's handle to the bytes of a block: all that the schedule and the namespace hold of it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use cloak_protocol::internal::{self, BlockName};
use parking_lot::Mutex;

use crate::disk::Pin;

#[derive(Clone, Debug)]
pub(crate) enum Cell {
    Memory(Bytes),
    /// A block of a set that is kept on the disk. The term cannot go on without it.
    Kept(Arc<Kept>),
    /// A copy that a reader has found on the disk. If it is bad, the bucket has another.
    Cached(Pin),
    /// One value of a pack, on its way to a reader.
    Part(Box<(Cell, Range<usize>)>),
}

#[derive(Debug)]
pub(crate) struct Kept {
    pub(crate) name: BlockName,
    pub(crate) spot: Mutex<Spot>,
}

#[derive(Clone, Debug)]
pub(crate) enum Spot {
    /// Not yet written, or the write failed.
    Memory(Bytes),
    Pinned(Pin),
    /// A mirror evicts nothing, so the name will do.
    Mirrored,
}

impl Cell {
    pub(crate) fn kept(name: BlockName, spot: Spot) -> Self {
        let spot = Mutex::new(spot);
        Self::Kept(Arc::new(Kept { name, spot }))
    }

    /// The bytes, unless that would take a read of the disk.
    pub(crate) fn bytes(&self) -> Option<Bytes> {
        match self {
            Self::Memory(bytes) => Some(bytes.clone()),
            Self::Kept(kept) => match &*kept.spot.lock() {
                Spot::Memory(bytes) => Some(bytes.clone()),
                Spot::Pinned(_) | Spot::Mirrored => None,
            },
            Self::Cached(_) => None,
            Self::Part(part) => Some(part.0.bytes()?.slice(part.1.clone())),
        }
    }

    /// The same, for a last use.
    pub(crate) fn into_bytes(self) -> Option<Bytes> {
        match self {
            Self::Memory(bytes) => Some(bytes),
            other => other.bytes(),
        }
    }

    /// The cell of the whole block.
    pub(crate) fn whole(&self) -> &Self {
        match self {
            Self::Part(part) => &part.0,
            whole => whole,
        }
    }
}

impl internal::Cell for Cell {
    fn detach(&self) -> Self {
        if let Self::Memory(bytes) = self {
            return Self::Memory(bytes.detach());
        }
        let copy = self.bytes().map(|bytes| Self::Memory(bytes.detach()));
        copy.unwrap_or_else(|| self.clone())
    }

    fn bytes(&self) -> Option<Bytes> {
        Self::bytes(self)
    }

    fn part(self, bytes: Range<usize>) -> Self {
        Self::Part(Box::new((self, bytes)))
    }

    fn in_memory(&self) -> Option<Self> {
        self.bytes().map(Self::Memory)
    }
}
