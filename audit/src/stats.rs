//! The few statistics that the checks share.

use std::collections::BTreeMap;

use statrs::distribution::{ContinuousCDF, Normal};

/// A test fails below this chance. A run makes under 20 tests, so with room for the error of the
/// normal approximation an honest log fails less than once in a thousand runs.
pub(crate) const SIGNIFICANCE: f64 = 1e-6;

/// The chance of a standard normal value at least as far from zero as `z`.
pub(crate) fn chance(z: f64) -> f64 {
    2.0 * Normal::standard().sf(z.abs())
}

/// The most frequent value, and the largest of several.
pub(crate) fn mode<T: Ord>(values: impl IntoIterator<Item = T>) -> Option<T> {
    let mut counts = BTreeMap::new();
    for value in values {
        *counts.entry(value).or_insert(0usize) += 1;
    }
    counts
        .into_iter()
        .max_by_key(|(_, count)| *count)
        .map(|(value, _)| value)
}

/// The value that a `share` of all values lie below.
pub(crate) fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    let index = ((values.len() as f64 * share) as usize).min(values.len().checked_sub(1)?);
    Some(*values.select_nth_unstable_by(index, f64::total_cmp).1)
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    quantile(values, 0.5)
}

/// Each key's rank among all, scaled into -0.5 to 0.5. Equal keys share one, so the mean is zero.
pub(crate) fn centred_ranks<K: Ord>(keys: &[K]) -> Vec<f64> {
    let mut order: Vec<_> = (0..keys.len()).collect();
    order.sort_by_key(|&index| &keys[index]);
    let mut ranks = vec![0.0; keys.len()];
    let mut below = 0;
    for equals in order.chunk_by(|&a, &b| keys[a] == keys[b]) {
        for &index in equals {
            ranks[index] = (below as f64 + equals.len() as f64 / 2.0) / keys.len() as f64 - 0.5;
        }
        below += equals.len();
    }
    ranks
}

/// The Mann-Whitney test: the chance that two samples of one distribution rank this far apart.
pub(crate) fn rank_test(a: &[i64], b: &[i64]) -> f64 {
    let ranks = centred_ranks(&[a, b].concat());
    let (m, n) = (a.len() as f64, ranks.len() as f64);
    let variance = ranks.iter().map(|r| r * r).sum::<f64>() * m * (n - m) / (n * (n - 1.0));
    if variance > 0.0 {
        chance(ranks[..a.len()].iter().sum::<f64>() / variance.sqrt())
    } else {
        1.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ties_share_a_rank() {
        assert_eq!(centred_ranks(&[9, 1, 5, 5]), [0.375, -0.375, 0.0, 0.0]);
    }

    #[test]
    fn the_rank_test_agrees_with_the_textbook_formula() {
        // U = 0, with mean 12.5 and variance 25 * 11 / 12.
        let chance = rank_test(&[1, 2, 3, 4, 5], &[6, 7, 8, 9, 10]);
        assert!((chance - 0.009_023).abs() < 1e-5, "{chance}");
        assert_eq!(rank_test(&[3, 3], &[3, 3]), 1.0);
    }
}
