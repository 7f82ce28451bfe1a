//! Budgets as a smooth curve with few parameters, so that a search is short and cannot overfit much.

use cloak_protocol::Shape;

use crate::budgets::{self, coverage_needed, total};

/// The points that define a curve.
pub(super) const KNOTS: usize = 6;
/// The scales tried for a curve are powers of two, in this many steps to each doubling.
const SCALE_STEPS: u32 = 1 << 10;
/// The doublings that they range over, on either side of one.
const SCALE_DOUBLINGS: u32 = 40;

/// How a batch is shared among sets: straight lines between knots, on logarithmic axes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Curve {
    /// The age of the last knot. The first is at age 1, and past the last the curve is level.
    last_age: f64,
    /// The base-2 logarithm of the relative budget at each knot.
    heights: [f64; KNOTS],
}

impl Curve {
    /// Budgets that fall as `age^-exponent` up to `last_age`. Algorithm 3 has exponent 1.
    pub(super) fn power_law(exponent: f64, last_age: usize) -> Self {
        Self::through(last_age, |age| age.powf(-exponent))
    }

    /// The curve that passes through `budgets` at its knots.
    pub(super) fn like(budgets: &[u32]) -> Self {
        let at = |age: f64| budgets[(age.round() as usize).clamp(1, budgets.len()) - 1].into();
        Self::through(budgets.len(), at)
    }

    /// The same curve with one knot `doublings` higher.
    pub(super) fn raised(mut self, knot: usize, doublings: f64) -> Self {
        self.heights[knot] += doublings;
        self
    }

    /// Budgets along this curve that cover the capacity of `shape` and sum to its batch.
    ///
    /// As in Algorithm 3, sets are added until they cover it, and the scale is the largest that fits.
    pub(super) fn budgets(&self, shape: &Shape) -> Vec<u32> {
        let needed = coverage_needed(shape.spec().capacity, shape.spec().span);
        let batch = u64::from(shape.batch());
        let scaled = |step: u32| {
            let doublings = f64::from(step) / f64::from(SCALE_STEPS) - f64::from(SCALE_DOUBLINGS);
            let (mut budgets, mut covered) = (Vec::new(), 0);
            while covered < needed {
                let age = budgets.len() as u64 + 1;
                let budget = ((self.height(age as f64) + doublings).exp2().round() as u32).max(1);
                budgets.push(budget);
                covered += age * u64::from(budget);
            }
            budgets
        };
        let most = 2 * SCALE_DOUBLINGS * SCALE_STEPS;
        let too_large = budgets::least(1, most, |step| total(&scaled(step)) > batch);
        let mut budgets = scaled(too_large.unwrap_or(most) - 1);
        let (left, sets) = (
            batch.saturating_sub(total(&budgets)) as usize,
            budgets.len(),
        );
        (0..left).for_each(|index| budgets[index % sets] += 1);
        budgets
    }

    fn through(last_age: usize, budget: impl Fn(f64) -> f64) -> Self {
        let last_age = last_age.max(2) as f64;
        let age = |knot: usize| last_age.powf(knot as f64 / (KNOTS - 1) as f64);
        Self {
            last_age,
            heights: std::array::from_fn(|knot| budget(age(knot)).log2()),
        }
    }

    fn height(&self, age: f64) -> f64 {
        let place = age.log(self.last_age).min(1.0) * (KNOTS - 1) as f64;
        let knot = (place as usize).min(KNOTS - 2);
        let along = place - knot as f64;
        self.heights[knot] * (1.0 - along) + self.heights[knot + 1] * along
    }
}
