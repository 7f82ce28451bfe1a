//! Waiting for memory many times at once.
//!
//! A large store's tables are far beyond the processor's cache. A look-up that follows pointers
//! waits for each in turn, but loads that do not depend on each other overlap and cost a tenth as
//! much. So work on a batch first takes each step for all of it, only to load what it will need.

use std::hint::black_box;

/// The items that are readied together. More would push each other out of the cache.
pub(crate) const GROUP: usize = 128;

/// Loads `values`, and does nothing with them.
pub(crate) fn touch<V: Copy>(values: impl Iterator<Item = V>) {
    values.for_each(|value| _ = black_box(value));
}
