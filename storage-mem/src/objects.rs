//! The ordered map behind both in-memory stores, and the memory limit that maps can share.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::{Bound, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use cloak_storage::{Creation, ErrorKind, ObjectName, Page, StoreError};

/// The names in a full page of a listing.
const PAGE: usize = 1000;
/// About what an object costs beyond its bytes, so that empty ones count against the limit too.
const OVERHEAD: u64 = 200;

/// What a store holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The number of objects.
    pub objects: u64,
    /// The sum of their sizes.
    pub bytes: u64,
}

/// Why one item of a call was not served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Miss {
    NotFound,
    Exists,
    Truncated,
    Full,
}

impl From<Miss> for StoreError {
    fn from(miss: Miss) -> Self {
        let (kind, message) = match miss {
            Miss::NotFound => (ErrorKind::NotFound, "the object does not exist"),
            Miss::Exists => (ErrorKind::Refused, "the object exists already"),
            Miss::Truncated => (
                ErrorKind::Truncated,
                "the object ends before the range asked for",
            ),
            Miss::Full => (
                ErrorKind::Refused,
                "the storage node is at its memory limit; give it a higher one",
            ),
        };
        Self::new(kind, message)
    }
}

/// The bytes that may still be stored.
pub(crate) struct Room(AtomicU64);

impl Room {
    pub(crate) fn new(bytes: u64) -> Arc<Self> {
        Arc::new(Self(AtomicU64::new(bytes)))
    }

    fn exchange(&self, freed: u64, taken: u64) -> Result<(), Miss> {
        let left = self
            .0
            .fetch_update(Relaxed, Relaxed, |left| (left + freed).checked_sub(taken));
        left.map(drop).map_err(|_| Miss::Full)
    }
}

pub(crate) struct Objects {
    map: BTreeMap<ObjectName, Bytes>,
    bytes: u64,
    room: Arc<Room>,
}

impl Objects {
    pub(crate) fn new(room: Arc<Room>) -> Self {
        Self {
            map: BTreeMap::new(),
            bytes: 0,
            room,
        }
    }

    pub(crate) fn usage(&self) -> Usage {
        Usage {
            objects: self.map.len() as u64,
            bytes: self.bytes,
        }
    }

    /// Finds an object and the part of it that `range` names.
    pub(crate) fn get(
        &self,
        name: &ObjectName,
        range: Option<&Range<u64>>,
    ) -> Result<(&Bytes, Range<usize>), Miss> {
        let object = self.map.get(name).ok_or(Miss::NotFound)?;
        match range {
            None => Ok((object, 0..object.len())),
            Some(range) if range.is_empty() || range.end > object.len() as u64 => {
                Err(Miss::Truncated)
            }
            Some(range) => Ok((object, range.start as usize..range.end as usize)),
        }
    }

    pub(crate) fn put(&mut self, name: ObjectName, bytes: Bytes) -> Result<(), Miss> {
        let size = bytes.len() as u64;
        match self.map.entry(name) {
            Entry::Vacant(entry) => {
                self.room.exchange(0, size + OVERHEAD)?;
                entry.insert(bytes);
            }
            Entry::Occupied(mut entry) => {
                self.room.exchange(entry.get().len() as u64, size)?;
                self.bytes -= entry.insert(bytes).len() as u64;
            }
        }
        self.bytes += size;
        Ok(())
    }

    pub(crate) fn create(&mut self, name: ObjectName, bytes: Bytes) -> Result<(), Miss> {
        if self.map.contains_key(&name) {
            return Err(Miss::Exists);
        }
        self.put(name, bytes)
    }

    pub(crate) fn delete(&mut self, name: &ObjectName) {
        if let Some(bytes) = self.map.remove(name) {
            self.bytes -= bytes.len() as u64;
            self.room
                .0
                .fetch_add(bytes.len() as u64 + OVERHEAD, Relaxed);
        }
    }

    /// One page, found by a seek: its cost does not grow with the store.
    pub(crate) fn list(&self, query: &ListQuery) -> Vec<ObjectName> {
        let start = match (query.prefix, query.after) {
            (prefix, Some(after)) if prefix <= Some(after) => Bound::Excluded(after),
            (Some(prefix), _) => Bound::Included(prefix),
            (None, _) => Bound::Unbounded,
        };
        let prefix = query.prefix.as_ref().map_or("", ObjectName::as_str);
        let names = self
            .map
            .range((start, Bound::Unbounded))
            .map(|(name, _)| *name);
        names
            .take_while(|name| name.as_str().starts_with(prefix))
            .take(PAGE)
            .collect()
    }
}

/// A request for one page. The token for the next page is the last name of a full one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ListQuery {
    pub(crate) prefix: Option<ObjectName>,
    pub(crate) after: Option<ObjectName>,
}

impl ListQuery {
    pub(crate) fn new(
        prefix: &str,
        after: Option<ObjectName>,
        token: Option<&str>,
    ) -> Result<Self, StoreError> {
        let name = |text: &str| match ObjectName::new(text) {
            None if !text.is_empty() => Err(StoreError::new(
                ErrorKind::Refused,
                format!("cannot list by {text:?}: no object name starts so"),
            )),
            name => Ok(name),
        };
        Ok(Self {
            prefix: name(prefix)?,
            after: after.max(name(token.unwrap_or(""))?),
        })
    }
}

pub(crate) fn page(names: Vec<ObjectName>) -> Page {
    let next = names
        .last()
        .filter(|_| names.len() >= PAGE)
        .map(ObjectName::to_string);
    Page { names, next }
}

pub(crate) fn creation(outcome: Result<(), Miss>) -> Result<Creation, StoreError> {
    match outcome {
        Ok(()) => Ok(Creation::Created),
        Err(Miss::Exists) => Ok(Creation::Exists),
        Err(miss) => Err(miss.into()),
    }
}
