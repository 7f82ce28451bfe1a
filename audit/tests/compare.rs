//! `--against`.

use cloak_audit::{Check, Finding, Outcome, Report, Verdict};

use crate::synthetic::{Leak, Setup};

fn against_idle(other: Setup) -> (Verdict, Finding) {
    let idle = Setup {
        busy: false,
        seed: 77,
        ..Setup::packed()
    };
    let report = Report::of_pair(&idle.log(), &other.log(), None);
    (
        report.verdict,
        report.finding(Check::Against).unwrap().clone(),
    )
}

#[test]
fn honest_logs_of_different_loads_agree() {
    for seed in 0..5 {
        let (verdict, finding) = against_idle(Setup {
            seed,
            ..Setup::packed()
        });
        assert_eq!(
            (verdict, finding.outcome),
            (Verdict::Clean, Outcome::Pass),
            "{finding:?}"
        );
    }
}

#[test]
fn a_shift_in_time_that_one_log_hides_is_found() {
    let slow = Setup {
        leak: Some(Leak::SlowUnderLoad),
        ..Setup::packed()
    };
    assert_eq!(slow.audit().verdict, Verdict::Clean);
    let (verdict, finding) = against_idle(slow);
    assert_eq!(verdict, Verdict::Leak);
    assert!(finding.detail.contains("the time to the"), "{finding:?}");
}

#[test]
fn a_leak_in_the_second_log_counts() {
    let unpadded = Setup {
        leak: Some(Leak::UnpaddedRecord),
        ..Setup::packed()
    };
    assert_eq!(against_idle(unpadded).0, Verdict::Leak);
}

#[test]
fn other_shapes_and_short_logs_are_not_compared() {
    for other in [
        Setup::paper(),
        Setup {
            ticks: 60,
            ..Setup::packed()
        },
    ] {
        assert_eq!(against_idle(other).0, Verdict::Unjudged);
    }
}
