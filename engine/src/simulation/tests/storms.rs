//! The promises, through storms of faults.

use std::ops::Range;

use parking_lot::Mutex;

use crate::Ack;
use crate::simulation::run::{Report, run};
use crate::simulation::scenario::{Harm, Lies, Scenario};
use crate::simulation::server::difference;
use crate::simulation::threads::Lag;
use crate::simulation::uniformity::Ranks;
use crate::simulation::verdict::Tally;

const DEFAULT_SEEDS: Range<u64> = 0..100;

/// The least that must happen in each hundred seeds, or the run has shown nothing.
const EXPECTED: &[(&str, u64)] = &[
    ("answers of the clerk that missed their tick", 150),
    ("buckets created", 60),
    ("buckets deleted", 30),
    ("changes that were refused", 400),
    ("changes with no answer", 200),
    ("clean stops with a backlog", 2),
    ("conditional puts", 250),
    ("crashes", 150),
    ("delays", 500),
    ("deletes", 500),
    ("disks altered at rest", 5),
    ("disks altered in use", 40),
    ("disks cut back in part", 40),
    ("disks cut back to their last flush", 40),
    ("disks failing", 8),
    ("disks full", 8),
    ("disks kept", 40),
    ("disks wiped", 15),
    ("gateways that ended with a backlog on disk", 10),
    ("gateways that gave up their disk", 3),
    ("gateways with a cache on disk", 20),
    ("gateways with a journal kept aside", 3),
    ("gateways with a mirror to refill", 10),
    ("gateways with a whole mirror", 20),
    ("gateways with their sets on disk", 20),
    ("early acknowledgements", 250),
    ("errors", 500),
    ("failed starts", 40),
    ("growths", 15),
    ("late landings", 500),
    ("lies: a changed bit", 15),
    ("lies: a missing object", 15),
    ("lies: a replay", 15),
    ("lies: a swap of objects", 15),
    ("lies: a swap within an object", 15),
    ("lies: hidden records", 5),
    ("lies: missing bytes", 15),
    ("listings", 300),
    ("listings of buckets", 200),
    ("lost replies", 500),
    ("older copies that were refused", 2),
    ("outages", 25),
    ("parts", 200),
    ("pauses", 50),
    ("puts", 300),
    ("refusals for room", 30),
    ("shared copies", 100),
    ("submitted operations that waited", 100),
    ("slow-downs", 500),
    ("stops", 30),
    ("stops that were not clean", 25),
    ("ticks held up for their catalog area", 20),
    ("uploads aborted", 80),
    ("uploads completed", 80),
    ("values read", 2500),
    ("waits of a tick with no catalog area", 200),
];

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("CLOAK_SEEDS") else {
        return DEFAULT_SEEDS;
    };
    let bounds = text.split_once("..");
    let bounds = bounds.and_then(|(from, to)| Some(from.parse().ok()?..to.parse().ok()?));
    let seeds = bounds.filter(|seeds| !seeds.is_empty());
    seeds.expect("CLOAK_SEEDS is FROM..TO")
}

/// Prints each violation.
fn run_aloud(scenario: Scenario) -> Report {
    let report = run(scenario.clone());
    for (kind, case) in &report.violations {
        println!("{kind:?} in {scenario:?}: {case}");
    }
    report
}

fn run_cleanly(scenario: Scenario) -> Report {
    let report = run_aloud(scenario);
    assert!(report.violations.is_empty());
    report
}

#[test]
fn every_promise_holds_with_versions_tags_and_rules() {
    let mut tally = Tally::default();
    // A write that makes a version is never acknowledged from memory.
    let durable = |scenario: &Scenario| scenario.settings.ack == Ack::Durable;
    for scenario in seeds().step_by(3).map(Scenario::new).filter(durable) {
        let report = run_cleanly(Scenario {
            has_versions: true,
            ..scenario
        });
        tally.add(&report.tally);
    }
    for name in [
        "changes of versioning",
        "rules set",
        "versions tagged",
        "old versions read",
    ] {
        assert!(tally.count(name) >= 10, "too few {name}: {tally:?}");
    }
}

#[test]
fn every_promise_holds_under_faults() {
    let (left, totals) = (
        Mutex::new(seeds()),
        Mutex::<(Tally, Ranks, Vec<u64>)>::default(),
    );
    let next = || left.lock().next();
    let work = || {
        for seed in std::iter::from_fn(next) {
            let report = run_aloud(Scenario::new(seed));
            let (tally, ranks, failed) = &mut *totals.lock();
            failed.extend((!report.violations.is_empty()).then_some(seed));
            tally.add(&report.tally);
            ranks.add(&report.ranks);
        }
    };
    std::thread::scope(|scope| (0..crate::settings::cores()).for_each(|_| _ = scope.spawn(work)));

    let (tally, ranks, failed) = totals.into_inner();
    println!(
        "seeds {:?}: {tally:#?}, {} draws ranked",
        seeds(),
        ranks.draws()
    );
    assert!(failed.is_empty(), "these seeds broke a promise: {failed:?}");
    assert!(ranks.are_uniform(), "the draws are skewed: {ranks:?}");
    let unjudged = tally.count("histories too tangled to judge");
    assert!(unjudged * 500 <= tally.count("histories judged"));
    let hundreds = seeds().count() as u64 / 100;
    assert!(ranks.draws() >= 20_000 * hundreds);
    for &(what, least) in EXPECTED {
        assert!(tally.count(what) >= least * hundreds, "too few {what}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..4 {
        let [first, second] = [seed; 2].map(|seed| run_cleanly(Scenario::new(seed)));
        assert_eq!(first.view, second.view);
        assert_eq!(first.tally, second.tally);
    }
}

/// The same faults, crashes and takeovers: once idle, and once under load, with work that takes
/// time and a namespace that is late.
#[test]
fn clients_change_no_operation_count_size_or_time() {
    let mut tally = Tally::default();
    for seed in seeds().take((seeds().count() / 8).max(16)) {
        let scenario = Scenario::new(seed);
        let loaded = Scenario {
            has_chancy_sweeps: false,
            lag: Lag::Brief,
            // Whether a lie happens to be the truth depends on the shuffle.
            lies: Lies::None,
            // Whether a fault hits a block that is needed depends on the load.
            harm: scenario.harm.min(Harm::Wipes),
            ..scenario
        };
        let idle = run_cleanly(Scenario {
            clients: 0,
            lag: Lag::None,
            ..loaded.clone()
        });
        let loaded = run_cleanly(loaded);
        assert_eq!(difference(&loaded.view, &idle.view), None, "seed {seed}");
        tally.add(&loaded.tally);
    }
    for what in ["puts", "crashes", "waits of a tick with no catalog area"] {
        assert!(
            tally.count(what) >= 10 || seeds().count() < 16,
            "too few {what}"
        );
    }
}
