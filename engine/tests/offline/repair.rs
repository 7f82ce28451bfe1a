//! Each kind of damage is found, named and repaired, and costs no more than was said.

use cloak_engine::offline::{self, Doubtful, Loss, OfflineError, Report};
use cloak_engine::{Condition, Health};
use cloak_storage::{Operation, Recording};

use crate::rig::{self, Mortal, Seen, Site, View, object, put, shapes, ticks};

#[derive(Clone, Copy, Debug)]
enum Harm {
    Flip,
    Truncate,
    Delete,
    Swap,
}

const HARMS: [Harm; 4] = [Harm::Flip, Harm::Truncate, Harm::Delete, Harm::Swap];

/// `other` is an object of the same kind.
async fn harm(site: &Site, harm: Harm, name: &str, other: &str) {
    let mut bytes = site.bytes(name).await;
    match harm {
        Harm::Flip => bytes[40] ^= 1,
        Harm::Truncate => bytes.truncate(50),
        Harm::Delete => return site.set(name, None).await,
        Harm::Swap => bytes = site.bytes(other).await,
    }
    site.set(name, Some(bytes.freeze())).await;
}

async fn check(site: &Site) -> Report {
    let report = offline::check(&site.store, &site.key, &site.options()).await;
    report.unwrap()
}

async fn repair(site: &Site, loss: Loss) -> offline::Repair {
    let repair = offline::repair(&site.store, &site.key, loss, &site.options()).await;
    repair.unwrap()
}

fn damaged(report: &Report) -> Vec<String> {
    let objects = report.findings.iter().map(|finding| finding.object);
    objects.map(|object| object.to_string()).collect()
}

fn without(view: &View, gone: &[offline::Subject]) -> View {
    let mut view = view.clone();
    view.retain(|subject, _| !gone.contains(subject));
    view
}

/// The data objects that a check reads.
async fn needed(site: &Site) -> Vec<String> {
    let store = Recording::new(site.store.clone());
    offline::check(&store, &site.key, &site.options())
        .await
        .unwrap();
    let accesses = store.take().into_iter();
    let reads = accesses.filter(|it| it.operation == Operation::Get);
    let names = reads.map(|it| it.name);
    names.filter(|name| name.starts_with("data/")).collect()
}

#[tokio::test(start_paused = true)]
async fn a_store_is_sound_wherever_its_gateway_crashed() {
    for (seed, shape) in (0..).zip(shapes()) {
        let site = Site::new(&shape, seed).await;
        assert!(check(&site).await.is_sound());
        let engine = site.serve().await;
        rig::fill(&engine, seed).await;
        drop(engine);
        for round in 0..6 {
            let engine = site.serve().await;
            ticks(round).await;
            put(&engine, "default", "last", &[round as u8; 150]).await;
            drop(engine);
            ticks(1).await;
            let before = site.objects().await;
            let report = check(&site).await;
            assert_eq!(report.findings, [], "seed {seed}, round {round}");
            assert_eq!(report.objects, 39);
            assert_eq!(site.objects().await, before);
        }
        assert!(!repair(&site, Loss::Accept(None)).await.is_rewritten);
    }
}

#[tokio::test(start_paused = true)]
async fn a_check_reads_all_that_a_gateway_needs() {
    for (seed, shape) in (0..).zip(shapes()) {
        let (site, view) = Site::filled(&shape, seed).await;
        let needed = needed(&site).await;
        for name in site.names("data/").await {
            if !needed.contains(&name) {
                site.set(&name, None).await;
            }
        }
        assert!(check(&site).await.is_sound());
        site.assert_serves(&view).await;
    }
}

#[tokio::test(start_paused = true)]
async fn damaged_data_costs_the_named_keys_and_no_others() {
    let mut losses = 0;
    for (seed, shape) in (0..).zip(shapes()) {
        let (site, view) = Site::filled(&shape, seed).await;
        let needed = needed(&site).await;
        let victims: Vec<_> = needed.iter().skip(1).step_by(2).collect();
        for (victim, how) in victims.iter().zip(HARMS.iter().cycle().skip(seed as usize)) {
            harm(&site, *how, victim, &needed[0]).await;
        }
        let before = site.objects().await;
        let report = check(&site).await;
        let found = damaged(&report);
        assert!(found.len() >= 4, "seed {seed}: {found:?}");
        assert!(found.iter().all(|name| victims.contains(&name)));
        assert!(report.doubtful.is_empty() && report.names_every_key);
        for lost in &report.lost {
            assert!(report.findings.iter().any(|it| it.lost.contains(lost)));
        }
        assert_eq!(site.objects().await, before);

        let repair = repair(&site, Loss::Accept(None)).await;
        assert!(repair.is_rewritten);
        assert_eq!(repair.report.lost, report.lost);
        assert!(check(&site).await.orphans > Some(0));
        site.assert_serves(&without(&view, &report.lost)).await;
        let after = check(&site).await;
        assert_eq!((after.findings, after.orphans), (vec![], Some(0)));
        losses += report.lost.len();
    }
    assert!(losses > 10, "the damage must have cost something");
}

#[tokio::test(start_paused = true)]
async fn each_harm_to_a_single_object_is_told_apart() {
    let (site, _) = Site::filled(&shapes()[0], 1).await;
    let needed = needed(&site).await;
    let words = ["authentication", "truncated", "missing", "authentication"];
    for (how, word) in HARMS.into_iter().zip(words) {
        let copy = site.fork().await;
        harm(&copy, how, &needed[7], &needed[8]).await;
        let report = check(&copy).await;
        assert_eq!(damaged(&report), [needed[7].clone()]);
        assert!(report.findings[0].problem.contains(word), "{how:?}");
    }
}

/// Serves on, and overwrites one key and deletes another a few records before a crash.
async fn change_two_keys(site: &Site) -> View {
    let engine = site.serve().await;
    put(&engine, "default", "key-4", b"replaced").await;
    let deleted = engine.delete("default", "key-3", Condition::default());
    deleted.await.unwrap();
    ticks(2).await;
    drop(engine);
    site.fork().await.view().await
}

#[tokio::test(start_paused = true)]
async fn a_lost_record_never_brings_back_an_old_value_unannounced() {
    let (mut doubts, mut stale) = (0, 0);
    for (seed, shape) in (0..).zip(shapes()).step_by(3) {
        let (site, _) = Site::filled(&shape, seed).await;
        let view = change_two_keys(&site).await;
        let log = site.names("log/").await;
        let window = &log[log.len() - shape.retained_records() as usize..];
        for (index, victim) in window.iter().enumerate() {
            let copy = site.fork().await;
            let (how, other) = (HARMS[index % 4], &window[(index + 1) % window.len()]);
            // Without a witness, a log that is cut at its head is just an older log.
            let is_head = index + 1 == window.len();
            harm(&copy, if is_head { Harm::Flip } else { how }, victim, other).await;
            let report = check(&copy).await;
            assert_eq!(damaged(&report), [victim.as_str()], "seed {seed}");
            let keep = Loss::Accept(Some(Doubtful::Keep));
            assert!(repair(&copy, keep).await.is_rewritten);
            let after = copy.view().await;
            for (subject, seen) in &after {
                let is_wrong = view.get(subject) != Some(seen) && !matches!(seen, Seen::Bucket(_));
                assert!(
                    !is_wrong || report.doubtful.contains(subject),
                    "{subject:?}"
                );
                stale += usize::from(is_wrong);
            }
            for subject in view.keys().filter(|it| !after.contains_key(it)) {
                assert!(report.lost.contains(subject) || !report.names_every_key);
            }
            if index == 0 {
                assert_eq!(after, view, "the oldest record holds nothing of its own");
            }
            doubts += report.doubtful.len();
        }
    }
    assert!(doubts > 0 && stale > 0, "{doubts} doubts, {stale} stale");
}

#[tokio::test(start_paused = true)]
async fn the_witness_catches_a_rollback_and_a_fork_and_the_owner_decides() {
    for (seed, shape) in (0..).zip(shapes()).step_by(2) {
        for (is_forked, doubtful) in [(false, Doubtful::Keep), (true, Doubtful::Drop)] {
            let (mut site, old_view) = Site::filled(&shape, seed).await;
            let old = site.fork().await;
            change_two_keys(&site).await;
            if is_forked {
                let newest = site.names("log/").await.pop();
                while old.names("log/").await.pop() < newest {
                    old.serve().await.stop().await.unwrap();
                }
            }
            site.store = old.store;

            let undecided = repair(&site, Loss::Accept(None)).await;
            let report = undecided.report;
            assert!(!undecided.is_rewritten && !report.names_every_key);
            let word = if is_forked { "forked" } else { "rolled back" };
            assert!(report.findings[0].problem.contains(word));
            assert_eq!(report.doubtful.len(), old_view.len());

            repair(&site, Loss::Accept(Some(doubtful))).await;
            match doubtful {
                Doubtful::Keep => site.assert_serves(&old_view).await,
                Doubtful::Drop => assert_eq!(site.view().await, View::new()),
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_of_another_history_breaks_the_chain() {
    let (site, _) = Site::filled(&shapes()[2], 3).await;
    let (other, forked_at) = (site.fork().await, site.names("log/").await.pop());
    other.serve().await.stop().await.unwrap();
    let view = change_two_keys(&site).await;
    let log = site.names("log/").await;
    let index = log.iter().position(|name| Some(name) > forked_at.as_ref());
    let (victim, next) = (&log[index.unwrap()], &log[index.unwrap() + 1]);
    site.set(victim, Some(other.bytes(victim).await.freeze()))
        .await;

    let report = repair(&site, Loss::Accept(Some(Doubtful::Drop)))
        .await
        .report;
    assert_eq!(&damaged(&report)[0], next);
    assert!(report.findings[0].problem.contains("does not follow"));
    let after = site.view().await;
    assert!(after.contains_key(&object("default", "key-4")));
    let is_true =
        |(subject, seen)| view.get(subject) == Some(seen) || matches!(seen, &Seen::Bucket(_));
    assert!(after.iter().all(is_true));
}

#[tokio::test(start_paused = true)]
async fn a_damaged_write_area_costs_only_its_blocks() {
    let (site, view) = Site::filled(&shapes()[5], 4).await;
    let engine = site.serve().await;
    put(&engine, "default", "fresh", b"only in a write area").await;
    drop(engine);
    let head = site.names("log/").await.pop().unwrap();
    let mut bytes = site.bytes(&head).await;
    *bytes.last_mut().unwrap() ^= 1;
    site.set(&head, Some(bytes.freeze())).await;

    let report = repair(&site, Loss::Accept(None)).await.report;
    assert_eq!(damaged(&report), [head]);
    assert_eq!(report.findings[0].lost, [object("default", "fresh")]);
    site.assert_serves(&view).await;
}

#[tokio::test(start_paused = true)]
async fn a_repair_that_is_killed_locks_gateways_out_until_it_is_run_again() {
    for (seed, shape) in (0..).zip(shapes()).skip(1).step_by(2) {
        let (site, view) = Site::filled(&shape, seed).await;
        site.set(&needed(&site).await.pop().unwrap(), None).await;
        let lost = check(&site).await.lost;
        for writes in [3, 9, 1, 14] {
            let (store, options) = (Mortal::new(&site.store, writes), site.options());
            let repair = offline::repair(&store, &site.key, Loss::Accept(None), &options);
            assert!(Mortal::run(repair).await.is_none());
            // A lost seed means a new generation, after the unfinished one.
            if writes == 9 {
                std::fs::remove_dir_all(options.spool).unwrap();
            }
        }
        let gateway = site.start().await;
        ticks(50).await;
        assert!(matches!(gateway.health(), Health::Stalled(why) if why.contains("not finished")));
        let report = check(&site).await;
        assert!(report.findings[1].problem.contains("did not finish"));
        assert_eq!(report.lost, lost);

        drop(gateway);
        assert!(repair(&site, Loss::Accept(None)).await.is_rewritten);
        site.assert_serves(&without(&view, &lost)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_in_use_is_refused() {
    let site = Site::new(&shapes()[0], 1).await;
    let _engine = site.serve().await;
    let refused = offline::check(&site.store, &site.key, &site.options()).await;
    assert!(matches!(refused, Err(OfflineError::InUse)));
}
