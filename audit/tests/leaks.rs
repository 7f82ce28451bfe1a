//! Each planted leak fails the check that is meant to catch it.

use cloak_audit::{Check, Outcome, Verdict};

use crate::synthetic::{
    Format, Leak, Setup, assert_clean, assert_ends, audit_lines, audit_text, render,
};

#[track_caller]
fn assert_found(setup: Setup, leak: Leak, check: Check, outcome: Outcome) {
    let honest = setup.audit();
    assert_eq!(honest.verdict, Verdict::Clean, "{setup:?}\n{honest}");
    let report = Setup {
        leak: Some(leak),
        ..setup.clone()
    }
    .audit();
    assert_eq!(
        report.finding(check).unwrap().outcome,
        outcome,
        "{setup:?}\n{report}"
    );
    assert_eq!(
        report.verdict.exit_code(),
        if outcome == Outcome::Leak { 1 } else { 2 }
    );
}

/// In both shapes, with and without the faults that a leak might hide among.
#[track_caller]
fn assert_caught(leak: Leak, check: Check, formats: &[Format]) {
    for setup in [Setup::paper(), Setup::packed()] {
        for (&format, rough) in formats
            .iter()
            .flat_map(|format| [(format, false), (format, true)])
        {
            let crashes = if rough { vec![100, 160] } else { vec![160] };
            assert_found(
                Setup {
                    format,
                    rough,
                    crashes,
                    ..setup.clone()
                },
                leak,
                check,
                Outcome::Leak,
            );
        }
    }
}

const NODE: &[Format] = &[Format::Node];
const FINE: &[Format] = &[Format::Node, Format::Webhook];

#[test]
fn no_shuffle() {
    // Where a slot is an object, its pseudorandom name is a shuffle by itself.
    for (span, depth, format) in [
        (1, 1, Format::Node),
        (4, 3, Format::Node),
        (4, 2, Format::Trace),
    ] {
        let setup = Setup {
            span,
            depth,
            format,
            slots_per_object: 20,
            ..Setup::packed()
        };
        assert_found(setup, Leak::NoShuffle, Check::Shuffle, Outcome::Leak);
    }
}

#[test]
fn dummies_in_position_order() {
    for format in [Format::Node, Format::Webhook] {
        for (span, depth, rough) in [(1, 1, false), (4, 3, true)] {
            let setup = Setup {
                span,
                depth,
                rough,
                format,
                slots_per_object: 20,
                ..Setup::packed()
            };
            assert_found(
                setup,
                Leak::DummiesInPositionOrder,
                Check::Positions,
                Outcome::Leak,
            );
        }
    }
    let coarse = Setup {
        span: 16,
        format: Format::Aws,
        interval: 250_000,
        ..Setup::packed()
    };
    assert_found(
        coarse,
        Leak::DummiesInPositionOrder,
        Check::Positions,
        Outcome::Leak,
    );
}

#[test]
fn skipped_idle_ticks() {
    for format in [Format::Node, Format::Webhook] {
        let setup = Setup {
            format,
            ..Setup::packed()
        };
        assert_found(
            setup.clone(),
            Leak::SkippedIdleTicks,
            Check::Clock,
            Outcome::Leak,
        );
        let rough = Setup {
            rough: true,
            ticks: 600,
            ..setup
        };
        assert_found(rough, Leak::SkippedIdleTicks, Check::Clock, Outcome::Leak);
    }
}

#[test]
fn one_skipped_tick_number() {
    let mut lines = Setup::paper().lines();
    let append = |tick: u32| {
        lines
            .iter()
            .find(|l| l.name == format!("log/{tick:016}"))
            .unwrap()
            .time
    };
    let skipped = append(200)..append(201);
    lines.retain(|line| !skipped.contains(&line.time));
    let report = audit_text(render(&lines, Format::Node));
    assert!(
        report
            .finding(Check::Uploads)
            .unwrap()
            .detail
            .contains("tick 200 is missing"),
        "{report}"
    );
    assert_eq!(report.verdict, Verdict::Leak);
}

#[test]
fn a_pace_that_follows_the_load() {
    assert_found(
        Setup::packed(),
        Leak::FasterUnderLoad,
        Check::Clock,
        Outcome::Leak,
    );
    assert_found(
        Setup::packed(),
        Leak::SleepsWhenIdle,
        Check::Clock,
        Outcome::Doubt,
    );
}

#[test]
fn an_unpadded_record() {
    assert_caught(
        Leak::UnpaddedRecord,
        Check::Sizes,
        &[Format::Node, Format::Trace, Format::Aws],
    );
}

#[test]
fn real_reads_first() {
    assert_caught(Leak::RealReadsFirst, Check::Order, NODE);
}

#[test]
fn uploads_in_their_secret_order() {
    assert_caught(Leak::UnsortedUploads, Check::Order, NODE);
}

#[test]
fn a_new_plan_after_a_crash() {
    assert_caught(Leak::NewPlanAfterCrash, Check::Repeats, FINE);
}

#[test]
fn a_recovery_that_leaves_out_the_dummies() {
    assert_caught(Leak::OnlyRealRereads, Check::Repeats, FINE);
}

#[test]
fn the_same_after_a_crash_that_leaves_no_piece_to_upload_anew() {
    const HEAD: i64 = 160;
    for depth in [1, 3] {
        let audit = |leak| {
            let setup = Setup {
                leak,
                depth,
                crashes: vec![HEAD],
                ..Setup::packed()
            };
            let mut lines = setup.lines();
            let oldest = format!("data/{:016}", HEAD + 1 - depth);
            let before = lines.iter().take_while(|line| line.name != "probe");
            let unsent = before.filter(|line| line.on_data("PUT") && line.name > oldest);
            let unsent = Vec::from_iter(unsent.map(|line| line.name.clone()));
            lines.retain(|line| !unsent.contains(&line.name));
            audit_lines(&lines)
        };
        assert_clean(&audit(None));
        let report = audit(Some(Leak::OnlyRealRereads));
        assert_ends(&report, Check::Repeats, Outcome::Leak, "does not repeat");
    }
}

#[test]
fn budgets_that_follow_the_load() {
    assert_caught(Leak::ExtraReadUnderLoad, Check::Order, NODE);
    for leak in [Leak::ExtraReadUnderLoad, Leak::BudgetLentToAnotherSet] {
        for format in [Format::Node, Format::Webhook] {
            assert_found(
                Setup {
                    format,
                    ..Setup::paper()
                },
                leak,
                Check::Budgets,
                Outcome::Leak,
            );
            let deep = Setup {
                format,
                span: 20,
                ..Setup::packed()
            };
            assert_found(deep, leak, Check::Budgets, Outcome::Leak);
        }
    }
}

#[test]
fn a_hot_slot_read_again() {
    assert_caught(Leak::HotSlotReadAgain, Check::Repeats, FINE);
}

#[test]
fn hedges_for_real_reads_only() {
    let setup = Setup {
        format: Format::Webhook,
        ..Setup::packed()
    };
    assert_found(setup, Leak::RealReadsHedged, Check::Repeats, Outcome::Doubt);
}

#[test]
fn a_piece_left_out() {
    assert_caught(Leak::NoUploadWhenIdle, Check::Uploads, FINE);
    let best_effort = Setup {
        format: Format::Aws,
        interval: 250_000,
        ..Setup::packed()
    };
    assert_found(
        best_effort,
        Leak::NoUploadWhenIdle,
        Check::Uploads,
        Outcome::Doubt,
    );
}

#[test]
fn deletes_that_follow_the_load() {
    assert_caught(Leak::EarlyDelete, Check::Deletes, FINE);
}

#[test]
fn the_unsafe_baseline() {
    let line = |n: i64| {
        format!(
            "{}\t1\tGET\tpatients/{}\t-\t900\t200\n",
            1_800_000_000_000_000 + n,
            n % 7
        )
    };
    let report = audit_text((0..100).map(line).collect::<String>());
    assert_eq!(report.finding(Check::Names).unwrap().outcome, Outcome::Leak);
    assert_eq!(report.verdict.exit_code(), 1);
}
