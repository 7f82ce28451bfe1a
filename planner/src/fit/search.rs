//! The search for budgets: the best of a few curves, then one knot at a time up or down.

use std::thread;

use cloak_protocol::Shape;
use hashbrown::HashSet;

use super::{
    curve::{Curve, KNOTS},
    dry_run::DryRun,
};

const EXPONENTS: [[f64; 2]; 3] = [[1.0, 0.5], [0.0, 0.25], [0.75, 1.5]];
/// How far a knot moves in each pass, in doublings.
const STEPS: [f64; 3] = [1.0, 1.0, 0.5];
/// A smaller saving may be chance, and would not carry over to other requests.
const LEAST_SAVING: f64 = 0.005;

pub(super) const MAX_REPLAYS: u64 = 2 * (1 + EXPONENTS.len() + STEPS.len() * KNOTS) as u64;

/// The budgets for `shape` that serve the first half of the workload with the fewest GETs.
pub(super) fn best_budgets(dry_run: &DryRun<'_>, shape: &Shape, algorithm_3: &[u32]) -> Vec<u32> {
    let planned = &shape.spec().budgets;
    let on_curve = |curve: Curve| (curve, curve.budgets(shape));
    let as_it_is = |budgets: &[u32]| (Curve::like(budgets), budgets.to_vec());
    let mut search = Search {
        dry_run,
        tried: HashSet::new(),
        best: as_it_is(planned),
        gets: u64::MAX,
    };
    search.try_both([as_it_is(planned), as_it_is(algorithm_3)]);
    for pair in EXPONENTS {
        search
            .try_both(pair.map(|exponent| on_curve(Curve::power_law(exponent, algorithm_3.len()))));
    }
    for step in STEPS {
        for knot in 0..KNOTS {
            let (curve, _) = search.best;
            search.try_both([step, -step].map(|step| on_curve(curve.raised(knot, step))));
        }
    }
    search.best.1
}

struct Search<'a> {
    dry_run: &'a DryRun<'a>,
    tried: HashSet<Vec<u32>>,
    best: (Curve, Vec<u32>),
    gets: u64,
}

impl Search<'_> {
    /// Replays two candidates side by side. Each stops once it cannot win.
    fn try_both(&mut self, candidates: [(Curve, Vec<u32>); 2]) {
        let to_beat = (self.gets as f64 * (1.0 - LEAST_SAVING)) as u64;
        let dry_run = self.dry_run;
        thread::scope(|scope| {
            let untried = candidates
                .into_iter()
                .filter(|(_, budgets)| self.tried.insert(budgets.clone()));
            let replays: Vec<_> = untried
                .map(|candidate| {
                    scope.spawn(move || {
                        (
                            dry_run.gets_for_first_half(&candidate.1, to_beat),
                            candidate,
                        )
                    })
                })
                .collect();
            for replay in replays {
                let (gets, candidate) = replay.join().expect("a replay does not panic");
                if let Some(gets) = gets.filter(|&gets| gets < self.gets) {
                    (self.gets, self.best) = (gets, candidate);
                }
            }
        });
    }
}
