//! Upload ids that a machine restored from a snapshot does not repeat.
//!
//! The system's randomness alone would do, but on some virtual machines each call takes longer
//! than all the rest of a PUT. So a seed lasts a millisecond, and the nanosecond is mixed in.

use std::cell::RefCell;
use std::time::Duration;

use cloak_protocol::UploadId;
use cloak_protocol::internal::Moment;
use rand_chacha::ChaCha20Rng;

const SEED_LIFE: Duration = Duration::from_millis(1);

#[derive(Clone, Default)]
struct Source(Option<(Moment, ChaCha20Rng)>);

impl Source {
    fn next(&mut self, now: Moment, seed: impl FnOnce() -> ChaCha20Rng) -> UploadId {
        self.0
            .take_if(|(seeded, _)| now.abs_diff(*seeded) >= SEED_LIFE);
        let (_, rng) = self.0.get_or_insert_with(|| (now, seed()));
        // This keeps the position, so two ids differ also where the clock is coarse.
        if rng.get_stream() != now.as_nanos() as u64 {
            rng.set_stream(now.as_nanos() as u64);
        }
        UploadId::random(rng)
    }
}

pub(crate) fn next(now: Moment, seed: impl FnOnce() -> ChaCha20Rng) -> UploadId {
    thread_local!(static SOURCE: RefCell<Source> = RefCell::default());
    SOURCE.with_borrow_mut(|source| source.next(now, seed))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::SeedableRng;

    use super::*;

    fn seed(number: u64) -> impl FnOnce() -> ChaCha20Rng {
        move || ChaCha20Rng::seed_from_u64(number)
    }

    #[test]
    fn ids_of_one_moment_differ() {
        let mut source = Source::default();
        let ids = HashSet::<_>::from_iter((0..1000).map(|_| source.next(SEED_LIFE, seed(1))));
        assert_eq!(ids.len(), 1000);
    }

    #[test]
    fn two_lives_of_a_snapshot_part_by_the_clock_or_by_a_new_seed() {
        let mut snapshot = Source::default();
        snapshot.next(Moment::ZERO, seed(1));
        let life = |now, number| snapshot.clone().next(now, seed(number));
        let (soon, nanosecond) = (SEED_LIFE / 2, Duration::from_nanos(1));
        assert_eq!(life(soon, 2), life(soon, 3));
        assert_ne!(life(soon, 2), life(soon + nanosecond, 2));
        assert_ne!(life(SEED_LIFE, 2), life(SEED_LIFE, 3));
    }
}
