//! A write-through cache for the baseline, to show how much of Cloak's speed is its cache.

use std::hash::{BuildHasher, RandomState};

use bytes::Bytes;
use cloak_storage::{ObjectName, StoreError};
use lru::LruCache;
use parking_lot::Mutex;

const STRIPES: usize = 1 << 16;

/// The least recently used values go first. The store orders overlapping calls as it likes, so a
/// value is kept only if no other write to its stripe of keys overlapped the call.
pub(crate) struct Cache {
    hasher: RandomState,
    state: Mutex<State>,
}

struct State {
    values: LruCache<ObjectName, Bytes>,
    bytes: u64,
    limit: u64,
    hits: u64,
    stripes: Vec<Stripe>,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Stripe {
    writing: u32,
    started: u32,
}

/// A write in flight. Unless `stored` is set before it is dropped, the key is forgotten.
pub(super) struct Write<'a> {
    cache: &'a Cache,
    name: ObjectName,
    stripe: usize,
    at_start: Stripe,
    pub stored: Option<Bytes>,
}

impl Cache {
    pub(crate) fn new(limit: u64) -> Self {
        let state = State {
            values: LruCache::unbounded(),
            bytes: 0,
            limit,
            hits: 0,
            stripes: vec![Stripe::default(); STRIPES],
        };
        Self {
            hasher: RandomState::new(),
            state: Mutex::new(state),
        }
    }

    pub(crate) fn hits(&self) -> u64 {
        self.state.lock().hits
    }

    pub(super) async fn read(
        &self,
        name: ObjectName,
        fetch: impl Future<Output = Result<Bytes, StoreError>>,
    ) -> Result<Bytes, StoreError> {
        let (stripe, at_start) = {
            let mut state = self.state.lock();
            if let Some(value) = state.values.get(&name).cloned() {
                state.hits += 1;
                return Ok(value);
            }
            let stripe = self.stripe(name);
            (stripe, state.stripes[stripe])
        };
        let fetched = fetch.await;
        let mut state = self.state.lock();
        // A value cached meanwhile wins: ours may be from a write that later hits would not see yet.
        if let Some(value) = state.values.get(&name) {
            return Ok(value.clone());
        }
        let value = fetched?;
        if at_start.writing == 0 && state.stripes[stripe] == at_start {
            state.set(name, Some(value.clone()));
        }
        Ok(value)
    }

    pub(super) fn begin_write(&self, name: ObjectName) -> Write<'_> {
        let stripe = self.stripe(name);
        let now = &mut self.state.lock().stripes[stripe];
        now.writing += 1;
        now.started = now.started.wrapping_add(1);
        Write {
            cache: self,
            name,
            stripe,
            at_start: *now,
            stored: None,
        }
    }

    fn stripe(&self, name: ObjectName) -> usize {
        self.hasher.hash_one(name) as usize % STRIPES
    }
}

impl Drop for Write<'_> {
    fn drop(&mut self) {
        let mut state = self.cache.state.lock();
        let alone = self.at_start.writing == 1 && state.stripes[self.stripe] == self.at_start;
        state.stripes[self.stripe].writing -= 1;
        state.set(self.name, self.stored.take().filter(|_| alone));
    }
}

impl State {
    fn set(&mut self, name: ObjectName, value: Option<Bytes>) {
        self.bytes += value.as_ref().map_or(0, |value| value.len() as u64);
        let old = match value {
            Some(value) => self.values.put(name, value),
            None => self.values.pop(&name),
        };
        self.bytes -= old.map_or(0, |old| old.len() as u64);
        while self.bytes > self.limit
            && let Some((_, oldest)) = self.values.pop_lru()
        {
            self.bytes -= oldest.len() as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn read(cache: &Cache, name: &str, in_store: &'static str) -> Bytes {
        let name = ObjectName::new(name).unwrap();
        cache
            .read(name, async { Ok(in_store.into()) })
            .await
            .unwrap()
    }

    #[tokio::test]
    async fn keeps_a_lone_write_but_not_overlapping_ones() {
        let cache = Cache::new(100);
        let name = ObjectName::new("a").unwrap();
        cache.begin_write(name).stored = Some("lone".into());
        assert_eq!(read(&cache, "a", "store").await, "lone");

        let mut writes = [cache.begin_write(name), cache.begin_write(name)];
        writes
            .iter_mut()
            .for_each(|w| w.stored = Some("either".into()));
        drop(writes);
        assert_eq!(read(&cache, "a", "store").await, "store");
    }

    #[tokio::test]
    async fn evicts_the_least_recently_used_at_its_limit() {
        let cache = Cache::new(6);
        for name in ["a", "b", "a", "c"] {
            read(&cache, name, "old").await;
        }
        assert_eq!(cache.hits(), 1);
        assert_eq!(read(&cache, "a", "new").await, "old");
        assert_eq!(read(&cache, "b", "new").await, "new");
    }
}
