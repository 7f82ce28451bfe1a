//! Holds a plan to its monthly budget, or finds which single demand would have to give.

use std::time::Duration;

use super::Priced;
use crate::{
    PlanError, Prices, StoreKind, Wishes,
    choose::{intervals, slowest_request},
    units::{Number, Size, Time, Usd},
};

/// How many times a demand is halved, or doubled, in search of a fit.
const STEPS: u32 = 8;

pub(super) fn within_budget(
    wishes: &Wishes,
    store: StoreKind,
    prices: &Prices,
) -> Result<Priced, PlanError> {
    let mut cheapest = Priced::choose(wishes, store, prices)?;
    let Some(budget) = wishes.needs.usd_per_month else {
        return Ok(cheapest);
    };
    let usd = |priced: &Priced| priced.bill.on(store);
    let mut wishes = wishes.clone();
    // An interval that was left free grows until the budget is met.
    if wishes.interval.is_none() && wishes.needs.latency.is_none() {
        for interval in longer_intervals(&cheapest, store) {
            if usd(&cheapest) <= budget {
                break;
            }
            wishes.interval = Some(interval);
            match Priced::choose(&wishes, store, prices) {
                Ok(slower) if usd(&slower) < usd(&cheapest) => cheapest = slower,
                _ => {}
            }
        }
        wishes.interval = Some(cheapest.shape.spec().interval);
    }
    if usd(&cheapest) <= budget {
        return Ok(cheapest);
    }
    Err(PlanError::NothingFits(format!(
        "the cheapest costs {} a month on {}; {}",
        Usd(usd(&cheapest)),
        store.profile().name,
        fixes(&wishes, &cheapest, budget, store, prices).join(", or "),
    )))
}

/// Shortest first.
fn longer_intervals(than: &Priced, store: StoreKind) -> impl Iterator<Item = Duration> + use<> {
    let own = than.shape.spec().interval;
    intervals(store).rev().filter(move |&other| other > own)
}

/// Each change of one demand that would bring `wishes` within `budget`.
fn fixes(
    wishes: &Wishes,
    cheapest: &Priced,
    budget: f64,
    store: StoreKind,
    prices: &Prices,
) -> Vec<String> {
    let fits = |change: &dyn Fn(&mut Wishes)| {
        let mut changed = wishes.clone();
        change(&mut changed);
        let priced = Priced::choose(&changed, store, prices).ok();
        priced.filter(|priced| priced.bill.on(store) <= budget)
    };
    let cost = cheapest.bill.on(store);
    let mut fixes = vec![format!("raise --max-usd to {}", cost.ceil())];

    let slower = longer_intervals(cheapest, store)
        .find_map(|interval| fits(&|w| (w.interval, w.needs.latency) = (Some(interval), None)));
    fixes.extend(slower.map(|Priced { shape, .. }| match wishes.interval {
        Some(_) => format!("raise --interval to {}", Time(shape.spec().interval).flag()),
        None => {
            let latency = slowest_request(&shape, wishes, store);
            format!("raise --latency to {}", Time(latency).flag())
        }
    }));

    let gib = cheapest
        .estimate
        .memory_bytes
        .div_ceil(1 << 30)
        .next_power_of_two();
    let mut memories = (0..STEPS).map(|step| gib.saturating_mul(1 << (30 + step)));
    if let Some(memory) = memories.find(|&memory| fits(&|w| w.memory = Some(memory)).is_some()) {
        fixes.push(format!("raise --memory to {}", Size(memory).flag()));
    }

    let lighten = |wishes: &mut Wishes, share: f64| {
        for rate in [
            &mut wishes.needs.reads_per_s,
            &mut wishes.needs.writes_per_s,
        ] {
            *rate = rate.map(|rate| rate * share);
        }
    };
    let mut shares = (1..=STEPS).map(|step| 0.5_f64.powi(step as i32));
    if wishes.needs.has_load()
        && let Some(share) = shares.find(|&share| fits(&|w| lighten(w, share)).is_some())
    {
        fixes.push(format!(
            "lower --reads and --writes to {}%",
            Number(100.0 * share)
        ));
    }

    if store == StoreKind::S3
        && Priced::choose(wishes, StoreKind::Express, prices)
            .is_ok_and(|express| express.bill.s3_express <= budget)
    {
        fixes.push("use S3 Express One Zone".into());
    }
    fixes
}
