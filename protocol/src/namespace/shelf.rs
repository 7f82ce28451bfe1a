//! The blocks that a read finds at once: those of the uncommitted sets, and the cache.

use std::collections::VecDeque;
use std::num::NonZeroUsize;

use hashbrown::hash_map::Entry;
use lru::LruCache;

use super::cell::Cell;
use crate::format::timetable::SetNumber;
use crate::map::Map;
use crate::schedule::positions::Block;

/// An upload that would take more than this share of the cache bypasses it.
const CACHE_SHARE: usize = 8;

pub(super) struct Shelf<C> {
    /// Each with the low bits of its set.
    resident: Map<Block, (u32, C)>,
    /// What was added to `resident`, about in the order of the sets.
    added: VecDeque<(SetNumber, Block)>,
    /// Blocks never change, so only their death invalidates them.
    cache: Option<LruCache<Block, C>>,
}

impl<C: Cell> Shelf<C> {
    pub(super) fn new(cache_blocks: usize) -> Self {
        Self {
            resident: Map::default(),
            added: VecDeque::new(),
            cache: NonZeroUsize::new(cache_blocks).map(LruCache::sparse),
        }
    }

    pub(super) fn cached(&mut self, block: Block) -> Option<C> {
        self.cache.as_mut()?.get(&block).cloned()
    }

    pub(super) fn is_cached(&self, block: Block) -> bool {
        self.cache.as_ref().is_some_and(|it| it.contains(&block))
    }

    pub(super) fn resident(&self, block: Block) -> Option<&C> {
        self.resident.get(&block).map(|(_, cell)| cell)
    }

    /// Caches a block of an upload that is `blocks` long.
    pub(super) fn cache(&mut self, block: Block, blocks: u32, cell: &C) {
        if let Some(cache) = &mut self.cache
            && blocks as usize <= cache.cap().get().div_ceil(CACHE_SHARE)
            && let Some(cell) = cell.in_memory()
        {
            cache.put(block, cell);
        }
    }

    /// Keeps a block until `set` is committed.
    pub(super) fn keep(&mut self, set: SetNumber, block: Block, cell: C) {
        self.resident.insert(block, (set as u32, cell));
        self.added.push_back((set, block));
    }

    pub(super) fn remove(&mut self, block: Block) {
        self.resident.remove(&block);
        self.cache.as_mut().map(|cache| cache.pop(&block));
    }

    /// Lets go of up to `limit` blocks of committed sets.
    pub(super) fn clear(&mut self, committed: SetNumber, limit: usize) {
        for _ in 0..limit {
            let Some((set, block)) = self.added.pop_front_if(|(set, _)| *set <= committed) else {
                break;
            };
            crate::meter::count(1);
            if let Entry::Occupied(kept) = self.resident.entry(block)
                && kept.get().0 == set as u32
            {
                kept.remove();
            }
        }
    }
}
