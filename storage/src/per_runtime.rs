//! Connections that stay on the runtime that uses them.

use parking_lot::Mutex;
use tokio::runtime::{Handle, Id};
use tokio_util::task::AbortOnDropHandle;

/// One value for each tokio runtime that asks.
///
/// A connection is driven by the runtime that opened it. If the engine reused one that the
/// client side had opened, the load on that side would show in the timing of storage requests.
pub struct PerRuntime<T>(Mutex<Vec<Entry<T>>>);

struct Entry<T> {
    runtime: Id,
    /// A task that ends only with its runtime.
    sentinel: AbortOnDropHandle<()>,
    value: T,
}

impl<T: Clone> PerRuntime<T> {
    /// The calling runtime's value, which `make` supplies the first time.
    pub fn get(&self, make: impl FnOnce() -> T) -> T {
        let runtime = Handle::current().id();
        let mut entries = self.0.lock();
        entries.retain(|entry| !entry.sentinel.is_finished());
        if let Some(entry) = entries.iter().find(|entry| entry.runtime == runtime) {
            return entry.value.clone();
        }
        let sentinel = AbortOnDropHandle::new(tokio::spawn(std::future::pending()));
        let value = make();
        entries.push(Entry {
            runtime,
            sentinel,
            value: value.clone(),
        });
        value
    }
}

impl<T> Default for PerRuntime<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::runtime::Builder;

    use super::*;

    #[test]
    fn a_value_serves_one_runtime_and_is_dropped_after_it() {
        let values = PerRuntime::default();
        let [first, second] = [(); 2].map(|()| Builder::new_current_thread().build().unwrap());
        let value = first.block_on(async { values.get(|| Arc::new(1)) });
        assert_eq!(*first.block_on(async { values.get(|| Arc::new(2)) }), 1);
        drop(first);
        assert_eq!(*second.block_on(async { values.get(|| Arc::new(3)) }), 3);
        assert_eq!(Arc::strong_count(&value), 1);
    }
}
