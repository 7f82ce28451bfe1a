//! Honest logs pass, whatever their shape, their faults and their cuts.

use std::ops::Range;

use cloak_audit::{Check, Outcome, Verdict};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::synthetic::{Format, Line, Setup, audit_text, render};

#[test]
fn the_shape_is_inferred_from_the_start_and_from_the_middle() {
    for (span, depth) in [(1, 1), (1, 4), (4, 3), (7, 1), (30, 2)] {
        let setup = Setup {
            span,
            depth,
            ticks: 14 * span + 100,
            ..Setup::packed()
        };
        let text = setup.text();
        for text in [&text[..], &text[text.len() / 2..]] {
            let report = audit_text(text);
            assert_eq!(report.verdict, Verdict::Clean, "{report}");
            let shape = report.shape.unwrap();
            assert_eq!((shape.span, shape.depth, shape.batch), (span, depth, 20));
            assert_eq!(shape.budgets, [6, 4, 3, 2, 1, 1, 1, 1, 1]);
        }
    }
}

#[test]
fn each_source_says_which_checks_it_is_too_coarse_for() {
    use Check::{Clock, Order, Repeats};
    let coarse = [Repeats, Order, Clock];
    let sources: [(_, &[_]); 4] = [
        (Format::Node, &[]),
        (Format::Webhook, &[Order]),
        (Format::Trace, &[Order]),
        (Format::Aws, &coarse),
    ];
    for (format, expected) in sources {
        let setup = Setup {
            format,
            span: 12,
            interval: 250_000,
            crashes: vec![150],
            ..Setup::packed()
        };
        let report = setup.audit();
        let skipped = report
            .findings
            .iter()
            .filter(|finding| finding.outcome == Outcome::Skipped);
        assert_eq!(
            skipped.map(|finding| finding.check).collect::<Vec<_>>(),
            expected,
            "{report}"
        );
        assert_eq!(
            (report.verdict, report.restarts),
            (Verdict::Clean, 1),
            "{report}"
        );
    }
}

#[test]
fn a_standby_that_reads_the_log_during_a_stall_is_no_restart() {
    let mut lines = Setup::packed().lines();
    let is_append = |line: &&Line| line.op == "CREATE" && line.name.starts_with("log/");
    let appends: Vec<_> = lines.iter().filter(is_append).take(101).cloned().collect();
    let time = appends[100].time + 9000;
    lines.extend(appends.into_iter().skip(50).map(|line| Line {
        time,
        op: "GET",
        ..line
    }));
    let report = audit_text(render(&lines, Format::Node));
    assert_eq!(report.verdict, Verdict::Clean, "{report}");
}

#[test]
fn a_ragged_clock_is_not_called_steady() {
    let mut lines = Setup::packed().lines();
    let (mut rng, mut delay) = (ChaCha8Rng::seed_from_u64(1), 0);
    for line in &mut lines {
        delay += if line.op == "CREATE" {
            rng.random_range(0..20_000)
        } else {
            0
        };
        line.time += delay;
    }
    let report = audit_text(render(&lines, Format::Node));
    assert_eq!(
        report.finding(Check::Clock).unwrap().outcome,
        Outcome::Skipped,
        "{report}"
    );
}

#[test]
fn a_bulk_load_leaves_a_log_unjudged() {
    let mut lines = Setup::packed().lines();
    let loaded = lines[lines.len() / 2].time;
    lines.retain(|line| line.op != "GET" || line.time > loaded);
    assert_eq!(
        audit_text(render(&lines, Format::Node)).verdict,
        Verdict::Leak
    );

    let piece = lines.iter().find(|line| line.op == "PUT").unwrap().clone();
    lines.push(Line {
        time: loaded,
        op: "GET",
        ..piece
    });
    assert_eq!(
        audit_text(render(&lines, Format::Node)).verdict,
        Verdict::Unjudged
    );
}

#[test]
fn a_short_log_is_not_called_clean() {
    let report = Setup {
        span: 50,
        ticks: 80,
        ..Setup::packed()
    }
    .audit();
    assert_eq!(report.verdict.exit_code(), 2);
    assert!(
        report
            .finding(Check::Budgets)
            .unwrap()
            .detail
            .contains("too short"),
        "{report}"
    );
}

/// Audits a random honest log for each seed, half of them cut at random bytes at both ends.
/// Gives how many were not clean.
fn false_alarms(seeds: Range<u64>) -> usize {
    let fails = |&seed: &u64| {
        let setup = Setup::random(seed);
        let (text, mut rng) = (setup.text(), ChaCha8Rng::seed_from_u64(seed));
        let mut cut = || rng.random_range(0..text.len() / 4) * (seed as usize % 2);
        let report = audit_text(&text[cut()..text.len() - cut()]);
        let failed = report.verdict != Verdict::Clean;
        if failed {
            println!("{setup:?}\n{report}\n");
        }
        failed
    };
    seeds.filter(fails).count()
}

#[test]
fn random_honest_logs_pass() {
    assert_eq!(false_alarms(0..30), 0);
}

#[test]
fn rare_honest_logs_pass() {
    for (seed, case) in [
        (100_913, "a log that begins in the middle of a recovery"),
        (102_623, "a batch that takes the server whole intervals"),
        (102_195, "a standby's reads in the second of a recovery"),
        (102_755, "a standby's reads just before a crash"),
        (102_003, "two crashes one tick apart"),
    ] {
        assert_eq!(false_alarms(seed..seed + 1), 0, "{case}");
    }
}

#[test]
#[ignore = "a measurement; run it with --release"]
fn honest_logs_fail_less_than_once_in_a_thousand() {
    let alarms = false_alarms(100_000..110_000);
    println!("{alarms} of 10000 honest logs were not clean");
    assert!(alarms < 10);
}
