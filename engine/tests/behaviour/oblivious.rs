//! What a recording store sees under unlike workloads.

use std::collections::{BTreeMap, BTreeSet};

use cloak_storage::{Access, Operation};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const KEYS: usize = 100;
const TICKS: u64 = 240;

#[derive(Clone, Copy, Debug)]
enum Workload {
    Idle,
    HotKey,
    UniformReads,
    AllWrites,
    /// Reads and small writes, many to a step.
    Groups,
    /// Writes, deletes, tags and reads of old versions, which a rule keeps expiring.
    Versions,
}

const WORKLOADS: [Workload; 6] = [
    Workload::Idle,
    Workload::HotKey,
    Workload::UniformReads,
    Workload::AllWrites,
    Workload::Groups,
    Workload::Versions,
];

async fn run_for(engine: &Engine, workload: Workload, duration: u64) {
    let client = async |seed| {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        loop {
            let any = rng.random_range(0..KEYS).to_string();
            match workload {
                Workload::Idle => {}
                Workload::HotKey => drop(get(engine, "0").await),
                Workload::UniformReads => drop(get(engine, &any).await),
                Workload::Groups => submit::churn(engine, KEYS, &mut rng).await,
                Workload::Versions => versions::churn(engine, &mut rng).await,
                Workload::AllWrites => put(engine, &any, &value(1, BLOCK)).await.unwrap(),
            }
            tokio::time::sleep(INTERVAL / 2).await;
        }
    };
    tokio::select! { _ = futures::future::join_all((0..12).map(client)) => {}, () = ticks(duration) => {} }
}

/// The accesses before a crash and those after it, each from the start of its gateway.
async fn record(shape: &Shape, workload: Workload) -> [Vec<Access>; 2] {
    let site = Site::new(shape).await;
    let engine = site.serve(settings()).await;
    let load = async {
        match workload {
            Workload::Idle => {}
            Workload::Versions => versions::keep_two(&engine).await,
            _ => fill(&engine, KEYS).await,
        }
    };
    tokio::join!(load, ticks(40));
    run_for(&engine, workload, TICKS).await;
    // Just after a tick's reads, so that there are some to repeat.
    let mut before = site.store.take();
    let earlier = before.len();
    while slots(&before[earlier..]).next().is_none() {
        tokio::time::sleep(INTERVAL / 10).await;
        before.extend(site.store.take());
    }
    drop(engine);
    ticks(1).await;
    before.extend(site.store.take());
    let engine = site.serve(settings()).await;
    run_for(&engine, workload, TICKS).await;
    if let Workload::Versions = workload {
        let (stats, old) = (engine.stats(), engine.vitals().old_versions.versions);
        assert!(
            old > 10 && stats.blocks_written > 2 * CAPACITY,
            "{old}, {stats:?}"
        );
    }
    [before, site.store.take()]
}

fn slots(accesses: &[Access]) -> impl Iterator<Item = (&str, u64)> {
    let reads = accesses
        .iter()
        .filter(|access| access.operation == Operation::Get);
    let reads = reads.filter(|access| access.name.starts_with("data/"));
    reads.map(|access| (&access.name[..], access.range.as_ref().unwrap().start))
}

#[tokio::test(start_paused = true)]
async fn every_workload_gives_the_same_operations_counts_sizes_and_times() {
    for shape in [plain(), packed()] {
        let outline = |runs: [Vec<Access>; 2]| -> Vec<_> {
            let is_listing = |access: &Access| access.operation == Operation::List;
            let accesses = runs
                .into_iter()
                .flatten()
                .filter(|access| !is_listing(access));
            accesses
                .map(|it| (it.call, it.at, it.operation, it.name.len(), it.size))
                .collect()
        };
        let idle = outline(record(&shape, Workload::Idle).await);
        assert!(idle.len() as u64 > 2 * TICKS * u64::from(shape.batch()));
        for workload in &WORKLOADS[1..] {
            assert!(
                outline(record(&shape, *workload).await) == idle,
                "{workload:?} shows"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn nor_do_deletes_that_wait_show_the_workload() {
    let outline = async |shape: &Shape, workload| {
        let (site, mut options) = (Site::new(shape).await, cloak_engine::Options::default());
        options.retain = Some(INTERVAL * 50);
        let simulation = Some(1);
        let settings = Settings {
            simulation,
            ..settings()
        };
        let engine = Engine::start_with(site.store.clone(), &key(), settings, options).await;
        let engine = engine.unwrap();
        engine.ready().await;
        let hold = async {
            ticks(TICKS / 2).await;
            engine.hold(1, Some(0), INTERVAL * 100).await.unwrap();
        };
        tokio::join!(hold, run_for(&engine, workload, 2 * TICKS));
        let accesses = site.store.take().into_iter();
        Vec::from_iter(accesses.map(|it| (it.call, it.at, it.operation, it.name.len())))
    };
    for shape in [plain(), packed()] {
        let idle = outline(&shape, Workload::Idle).await;
        assert!(idle.iter().any(|access| access.2 == Operation::Delete));
        assert!(outline(&shape, Workload::AllWrites).await == idle);
    }
}

#[tokio::test(start_paused = true)]
async fn no_slot_is_read_twice_but_for_the_logged_draws_after_a_crash() {
    for shape in [plain(), packed()] {
        for workload in WORKLOADS {
            let runs = record(&shape, workload).await;
            let [before, after] = runs.each_ref().map(|run| {
                let distinct: BTreeSet<_> = slots(run).collect();
                assert_eq!(distinct.len(), slots(run).count());
                distinct
            });
            let (spec, repeats) = (shape.spec(), before.intersection(&after).count() as u32);
            assert!(repeats > 0 && repeats.is_multiple_of(shape.batch()));
            assert!(repeats <= (2 * spec.span + spec.depth - 2) * shape.batch());
        }
    }
}

/// Pearson's statistic over quarters, for where each read falls among its set's unread slots.
/// Reads of one tick are ranked against the slots unread before that tick.
fn unevenness(set_len: usize, ticks: &[Vec<(u64, usize)>], skip: usize) -> f64 {
    let mut unread = BTreeMap::<u64, BTreeSet<usize>>::new();
    let (mut seen, mut expected) = ([0.0; 4], [0.0; 4]);
    for (index, reads) in ticks.iter().enumerate() {
        for &(set, position) in reads {
            let unread = unread.entry(set).or_insert_with(|| (0..set_len).collect());
            if index >= skip && unread.contains(&position) {
                seen[unread.range(..position).count() * 4 / unread.len()] += 1.0;
                (0..unread.len()).for_each(|rank| {
                    expected[rank * 4 / unread.len()] += 1.0 / unread.len() as f64
                });
            }
        }
        reads
            .iter()
            .for_each(|(set, position)| _ = unread.get_mut(set).unwrap().remove(position));
    }
    seen.iter()
        .zip(expected)
        .map(|(seen, expected)| (seen - expected).powi(2) / expected)
        .sum()
}

/// Three degrees of freedom pass this once in ten million.
const UNEVEN: f64 = 35.0;

#[tokio::test(start_paused = true)]
async fn read_positions_are_uniform_also_after_a_restart() {
    // One object a piece, so that a tick and an offset give the position.
    let shape = shape(3, 2, 4, 24);
    let by_tick = |accesses: &[Access]| -> Vec<Vec<(u64, usize)>> {
        let position = |(name, offset): (&str, u64)| {
            let tick: u64 = name[5..21].parse().unwrap();
            (
                tick / 3,
                (tick % 3 * 24 + offset / shape.slot_bytes() as u64) as usize,
            )
        };
        let calls = accesses.chunk_by(|one, other| one.call == other.call);
        calls
            .map(|call| slots(call).map(position).collect::<Vec<_>>())
            .filter(|reads| !reads.is_empty())
            .collect()
    };
    for workload in WORKLOADS {
        let [before, after] = record(&shape, workload).await.map(|run| by_tick(&run));
        let all = [&before[..], &after].concat();
        assert!(unevenness(72, &before, 0) < UNEVEN, "{workload:?}");
        assert!(
            unevenness(72, &all, before.len()) < UNEVEN,
            "{workload:?}, restarted"
        );
        // Only these draws are from sets that the recovery ranked anew.
        let just_after = &all[..before.len() + shape.cycle_ticks() as usize];
        assert!(
            unevenness(72, just_after, before.len()) < UNEVEN,
            "{workload:?}, just restarted"
        );
    }
}

#[test]
fn reads_in_position_order_count_as_uneven() {
    let in_order = |tick: u64| {
        (0..6)
            .map(|i| (tick / 12, (tick % 12 * 6 + i) as usize))
            .collect()
    };
    assert!(unevenness(72, &(0..24).map(in_order).collect::<Vec<_>>(), 0) > UNEVEN);
}
