//! The objects of one top folder, in a table built for thousands of look-ups a tick.

use std::hash::BuildHasher;
use std::hint::black_box;

use bytes::Bytes;
use cloak_storage::{ObjectName, Operation};
use hashbrown::{DefaultHashBuilder, HashTable};

/// The most memory that waits for reuse. It is also kept below an eighth of the objects.
const SPARE_BYTES: usize = 16 << 20;
const PREFETCHED_LINES: usize = 17;

#[derive(Default)]
pub(crate) struct Folder {
    hasher: DefaultHashBuilder,
    table: HashTable<(ObjectName, Bytes)>,
    /// The buffers of removed objects, all of one length. A tick stores as many slots as it
    /// deletes, and the allocator would wait on cold memory for each.
    spare: Vec<Bytes>,
}

impl Folder {
    pub(crate) fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &ObjectName> {
        self.table.iter().map(|(name, _)| name)
    }

    pub(crate) fn get(&self, name: &ObjectName) -> Option<&Bytes> {
        let found = self.table.find(self.hash(name), |(other, _)| other == name);
        found.map(|(_, bytes)| bytes)
    }

    pub(crate) fn insert(&mut self, name: ObjectName, bytes: Bytes) {
        let rehash = |(name, _): &(ObjectName, _)| self.hasher.hash_one(name.as_bytes());
        let hash = self.hash(&name);
        match self.table.find_mut(hash, |(other, _)| *other == name) {
            Some((_, stored)) => {
                let old = std::mem::replace(stored, bytes);
                self.keep_spare(old);
            }
            None => _ = self.table.insert_unique(hash, (name, bytes), rehash),
        }
    }

    /// Tells the size of the object that it removes.
    pub(crate) fn remove(&mut self, name: &ObjectName) -> Option<usize> {
        let hash = self.hash(name);
        let found = self.table.find_entry(hash, |(other, _)| other == name);
        let ((_, bytes), _) = found.ok()?.remove();
        let size = bytes.len();
        self.keep_spare(bytes);
        Some(size)
    }

    /// `data` in a buffer of its own.
    pub(crate) fn copy(&mut self, data: &[u8]) -> Bytes {
        let spare = self.spare.pop_if(|spare| spare.len() == data.len());
        match spare.map(Bytes::try_into_mut) {
            Some(Ok(mut buffer)) if buffer.capacity() == data.len() => {
                buffer.copy_from_slice(data);
                buffer.freeze()
            }
            _ => Bytes::copy_from_slice(data),
        }
    }

    /// Brings what some requests will need into the processor's cache; each is a name and an
    /// offset. A step at a time for all of them, the waits for memory overlap.
    pub(crate) fn prefetch<'a>(
        &self,
        requests: impl Iterator<Item = (&'a ObjectName, u64)>,
        kind: Operation,
    ) {
        let hashes: Vec<_> = requests.map(|(name, at)| (self.hash(name), at)).collect();
        let likely = |&(hash, at): &_| Some((self.table.find(hash, |_| true)?, at));
        let entries: Vec<_> = hashes.iter().filter_map(likely).collect();
        for ((name, bytes), _) in &entries {
            black_box((name.as_bytes().first().copied(), bytes.len()));
        }
        if kind == Operation::Get {
            let parts = entries
                .iter()
                .filter_map(|((_, bytes), at)| bytes.get(*at as usize..));
            parts.for_each(load);
        } else if kind == Operation::Put {
            let buffers = self.spare.iter().rev().take(hashes.len());
            buffers.for_each(|buffer| load(buffer));
        }
    }

    fn hash(&self, name: &ObjectName) -> u64 {
        self.hasher.hash_one(name.as_bytes())
    }

    fn keep_spare(&mut self, bytes: Bytes) {
        if self.spare.last().map(Bytes::len) != Some(bytes.len()) {
            self.spare.clear();
        }
        let most = (SPARE_BYTES / bytes.len().max(64)).min(self.table.len() / 8);
        self.spare.push(bytes);
        self.spare.truncate(most);
    }
}

/// Of a longer object, the processor sees for itself that a copy is running.
fn load(object: &[u8]) {
    let lines = object.iter().step_by(64).take(PREFETCHED_LINES);
    black_box(lines.fold(0, |all, byte| all ^ byte));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_reused_only_once_nobody_reads_it() {
        let name = |number: u32| ObjectName::new(&number.to_string()).unwrap();
        let mut folder = Folder::default();
        (0..20).for_each(|number| folder.insert(name(number), b"old".to_vec().into()));
        let buffer = folder.get(&name(0)).unwrap().as_ptr();
        let still_read = folder.get(&name(1)).unwrap().clone();
        assert_eq!([0, 1].map(|n| folder.remove(&name(n))), [Some(3); 2]);

        let copies = [b"one", b"two"].map(|data| folder.copy(data));
        assert_eq!(copies, ["one", "two"]);
        assert_eq!((copies[1].as_ptr(), &still_read[..]), (buffer, &b"old"[..]));

        (2..20).for_each(|number| _ = folder.remove(&name(number)));
        assert!(folder.spare.is_empty());
    }
}
