//! Which operations a benchmark sends, and in what order.

mod recency;

use std::str::FromStr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};
use cloak_planner::{Op, Trace};
use cloak_protocol::internal::Packing;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Distribution, Zipf};

use crate::values::{MAX_VALUE_BYTES, MIN_VALUE_BYTES};
use recency::Recency;

/// How a synthetic workload picks its next key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pattern {
    /// The paper's generator: the reuse distance follows Zipf's law, and no key stays popular.
    #[default]
    Recency,
    /// Each key has a fixed popularity, which follows Zipf's law.
    Popularity,
    /// All keys are equally likely.
    Uniform,
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().to_ascii_lowercase().as_str() {
            "recency" => Ok(Self::Recency),
            "popularity" => Ok(Self::Popularity),
            "uniform" => Ok(Self::Uniform),
            _ => Err("the workloads are recency, popularity and uniform"),
        }
    }
}

/// One operation. `size` is the length of a PUT's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Job {
    pub op: Op,
    pub key: u32,
    pub size: u32,
}

/// Operations in the order in which they are to start.
pub(crate) type Jobs = Box<dyn Iterator<Item = Job> + Send>;

/// A set of keys, and the operations on them.
#[derive(Clone)]
pub(crate) struct Workload {
    pub keys: u32,
    pub value_size: u32,
    pub pattern: Pattern,
    pub skew: f64,
    pub write_share: f64,
    pub seed: u64,
    /// Replaces the synthetic pattern.
    pub trace: Option<Arc<Trace>>,
}

/// What the loads on one store have used so far. Each goes on from there: to draw the same keys
/// again would be another workload, and one that finds them crowded into a few sets.
#[derive(Default)]
pub(crate) struct History {
    loads: AtomicU64,
    recency: OnceLock<Arc<Mutex<Recency>>>,
}

impl Workload {
    /// Refuses a trace with a value that is too large to send.
    pub(crate) fn check_trace(trace: &Trace) -> Result<()> {
        let sizes = trace.accesses().iter().filter_map(|access| access.size);
        let largest = sizes.max().unwrap_or(0);
        ensure!(
            largest <= MAX_VALUE_BYTES,
            "the trace has a value of {largest} bytes, and the limit is {MAX_VALUE_BYTES}; \
             remove its size column and give --value-size"
        );
        Ok(())
    }

    /// The workload's operations, without end.
    pub(crate) fn endless(&self, history: &History) -> Result<Jobs> {
        if let Some(pass) = self.trace_pass() {
            return Ok(Box::new(pass.cycle()));
        }
        let Self {
            keys,
            value_size: size,
            write_share,
            ..
        } = *self;
        let zipf = Zipf::new(f64::from(keys), self.skew).context("--skew is out of range")?;
        let rank = move |rng: &mut ChaCha8Rng| (zipf.sample(rng) as u32).clamp(1, keys);
        let mut pick: Box<dyn FnMut(&mut ChaCha8Rng) -> u32 + Send> = match self.pattern {
            Pattern::Recency => {
                let new = || Arc::new(Mutex::new(Recency::new(keys)));
                let list = history.recency.get_or_init(new).clone();
                Box::new(move |rng| list.lock().touch(rank(rng) as usize))
            }
            Pattern::Popularity => Box::new(move |rng| keys - rank(rng)),
            Pattern::Uniform => Box::new(move |rng| rng.random_range(0..keys)),
        };
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        rng.set_stream(history.loads.fetch_add(1, Relaxed));
        Ok(Box::new(std::iter::repeat_with(move || {
            let writes = rng.random_bool(write_share);
            let op = if writes { Op::Put } else { Op::Get };
            let key = pick(&mut rng);
            Job { op, key, size }
        })))
    }

    /// The trace from start to end, if there is one.
    pub(crate) fn trace_pass(
        &self,
    ) -> Option<impl ExactSizeIterator<Item = Job> + Clone + Send + use<>> {
        let (trace, usual) = (self.trace.clone()?, self.value_size);
        Some((0..trace.accesses().len()).map(move |row| {
            let access = trace.accesses()[row];
            let stated = access.size.map(|size| size.max(MIN_VALUE_BYTES) as u32);
            Job {
                op: access.op,
                key: access.key,
                size: stated.unwrap_or(usual),
            }
        }))
    }

    /// One `op` for each key, in order. A trace's keys are numbered as it first uses them, which
    /// no store would know, so they come shuffled.
    pub(crate) fn every_key(&self, op: Op) -> Jobs {
        let mut sizes: Vec<_> = self.sizes().into_iter().zip(0..).collect();
        if self.trace.is_some() {
            sizes.shuffle(&mut ChaCha8Rng::seed_from_u64(self.seed));
        }
        Box::new(
            sizes
                .into_iter()
                .map(move |(size, key)| Job { op, key, size }),
        )
    }

    /// The largest value that each key ever holds.
    fn sizes(&self) -> Vec<u32> {
        let Some(pass) = self.trace_pass() else {
            return vec![self.value_size; self.keys as usize];
        };
        let mut sizes = vec![0; self.keys as usize];
        for job in pass {
            sizes[job.key as usize] = job.size.max(sizes[job.key as usize]);
        }
        sizes
    }

    pub(crate) fn largest_value(&self) -> usize {
        self.sizes().into_iter().max().unwrap_or(self.value_size) as usize
    }

    /// The blocks that all keys fill together.
    pub(crate) fn blocks(&self, block_size: u64) -> u64 {
        let blocks = |size| u64::from(size).div_ceil(block_size.max(1));
        self.sizes().into_iter().map(blocks).sum()
    }

    /// The same where small values share blocks.
    pub(crate) fn packed_blocks(&self, block_size: u64) -> u64 {
        let packing = Packing::of_blocks(block_size.max(1));
        let charges = self.sizes().into_iter().map(|it| packing.charge(it.into()));
        charges.sum::<u64>().div_ceil(block_size.max(1))
    }

    /// The same keys, each as likely as any other.
    pub(crate) fn uniform(&self, write_share: f64) -> Self {
        Self {
            pattern: Pattern::Uniform,
            write_share,
            trace: None,
            ..self.clone()
        }
    }

    /// One line for the head of a report.
    pub(crate) fn describe(&self) -> String {
        let (keys, size, skew) = (self.keys, self.value_size, self.skew);
        if let Some(trace) = &self.trace {
            let rows = trace.accesses().len();
            return format!("a trace of {rows} operations on {keys} keys");
        }
        let pattern = match self.pattern {
            Pattern::Recency => format!("Zipf {skew} over reuse distance"),
            Pattern::Popularity => format!("Zipf {skew} over popularity"),
            Pattern::Uniform => "uniform".to_owned(),
        };
        let writes = 100.0 * self.write_share;
        format!("{keys} keys of {size} bytes, {pattern}, {writes:.0}% writes")
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn workload(keys: u32, pattern: Pattern) -> Workload {
        Workload {
            keys,
            value_size: 100,
            pattern,
            skew: 1.0,
            write_share: 0.25,
            seed: 7,
            trace: None,
        }
    }

    /// The shares of immediate repeats, of the most used key and of writes.
    fn shares(pattern: Pattern) -> [f64; 3] {
        const JOBS: usize = 50_000;
        let jobs = workload(100, pattern).endless(&History::default()).unwrap();
        let jobs: Vec<Job> = jobs.take(JOBS).collect();
        let repeats = jobs.windows(2).filter(|two| two[0].key == two[1].key);
        let uses = (0..100).map(|key| jobs.iter().filter(|job| job.key == key).count());
        let writes = jobs.iter().filter(|job| job.op == Op::Put);
        [repeats.count(), uses.max().unwrap(), writes.count()].map(|n| n as f64 / JOBS as f64)
    }

    #[test]
    fn each_pattern_has_its_own_kind_of_skew() {
        let first = 1.0 / (1..=100).map(|rank| 1.0 / f64::from(rank)).sum::<f64>();
        let expected = [
            (Pattern::Recency, [first, 0.01, 0.25]),
            (Pattern::Popularity, [0.061, first, 0.25]),
            (Pattern::Uniform, [0.01, 0.01, 0.25]),
        ];
        for (pattern, expected) in expected {
            let found = shares(pattern);
            let close = (0..3).all(|index| (found[index] - expected[index]).abs() < 0.01);
            assert!(close, "{pattern:?}: {found:?}, not {expected:?}");
        }
    }

    #[test]
    fn a_second_load_draws_anew_and_finds_the_first_one_s_keys_recent() {
        let (mut workload, history) = (workload(100_000, Pattern::Recency), History::default());
        let keys = |workload: &Workload| -> Vec<_> {
            let jobs = workload.endless(&history).unwrap();
            jobs.take(100).map(|job| job.key).collect()
        };
        workload.skew = 0.0;
        let (first, second) = (keys(&workload), keys(&workload));
        assert!(first.iter().all(|key| !second.contains(key)));
        workload.skew = 10.0;
        assert_eq!(keys(&workload)[0], second[99]);
    }

    #[test]
    fn a_trace_s_keys_are_loaded_at_their_largest_size() {
        let text = "op,key,size\nput,a,3000\nget,b,1\nput,a,50\n";
        let traced = Workload {
            trace: Some(Arc::new(Trace::read(text.as_bytes()).unwrap())),
            ..workload(2, Pattern::Uniform)
        };
        assert_eq!(traced.sizes(), [3000, MIN_VALUE_BYTES as u32]);
        assert_eq!(traced.blocks(1024), 4);
        assert_eq!([traced.blocks(8192), traced.packed_blocks(8192)], [2, 1]);
        assert_eq!(
            traced
                .endless(&History::default())
                .unwrap()
                .nth(5)
                .unwrap()
                .size,
            50
        );
    }
}
