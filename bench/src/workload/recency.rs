//! Keys in order of last use, for the paper's generator.

const WORD: usize = u64::BITS as usize;

/// A move-to-front list that finds the key at any depth in logarithmic time.
///
/// Each use appends the key to `history` and clears the bit of its earlier place. A Fenwick tree
/// counts the bits of each word, so the index for a million keys stays in the processor's cache.
pub(super) struct Recency {
    keys: usize,
    history: Vec<u32>,
    current: Vec<u64>,
    tree: Vec<u32>,
}

impl Recency {
    /// Keys `0..keys`, as if they had been used in that order.
    pub(super) fn new(keys: u32) -> Self {
        Self::from_order((0..keys).collect())
    }

    fn from_order(history: Vec<u32>) -> Self {
        let keys = history.len();
        let words = (2 * keys).div_ceil(WORD).next_power_of_two();
        let mut list = Self {
            keys,
            history,
            current: vec![0; words],
            tree: vec![0; words + 1],
        };
        (0..keys).for_each(|place| list.mark(place, true));
        list
    }

    /// Uses the key at `depth`, where 1 is the most recent, and returns it.
    pub(super) fn touch(&mut self, depth: usize) -> u32 {
        if self.history.len() == self.current.len() * WORD {
            self.compact();
        }
        let place = self.find(self.keys - depth);
        let key = self.history[place];
        self.mark(place, false);
        self.mark(self.history.len(), true);
        self.history.push(key);
        key
    }

    /// The place of the current entry that has `older` current entries before it.
    fn find(&self, older: usize) -> usize {
        let (mut word, mut left) = (0, older as u32);
        let mut step = self.current.len() / 2;
        while step > 0 {
            if self.tree[word + step] <= left {
                word += step;
                left -= self.tree[word];
            }
            step /= 2;
        }
        let bits = (0..left).fold(self.current[word], |bits, _| bits & (bits - 1));
        word * WORD + bits.trailing_zeros() as usize
    }

    fn mark(&mut self, place: usize, current: bool) {
        self.current[place / WORD] ^= 1 << (place % WORD);
        let mut node = place / WORD + 1;
        while node < self.tree.len() {
            self.tree[node] = self.tree[node].wrapping_add_signed(if current { 1 } else { -1 });
            node += node & node.wrapping_neg();
        }
    }

    fn compact(&mut self) {
        let is_current = |place: &usize| self.current[place / WORD] >> (place % WORD) & 1 == 1;
        let places = (0..self.history.len()).filter(is_current);
        *self = Self::from_order(places.map(|place| self.history[place]).collect());
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn agrees_with_a_plain_list_across_compactions() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for keys in [1, 2, 32, 33, 64, 500] {
            let mut list = Recency::new(keys);
            let mut plain: Vec<u32> = (0..keys).collect();
            for _ in 0..3000 {
                let depth = rng.random_range(1..=plain.len());
                let key = plain.remove(plain.len() - depth);
                plain.push(key);
                assert_eq!(list.touch(depth), key);
            }
        }
    }
}
