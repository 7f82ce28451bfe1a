//! Holds a plan to its monthly budget, or finds which single demand would have to give.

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
    let cheapest = Priced::choose(wishes, store, prices)?;
    let cost = cheapest.bill.on(store);
    let Some(budget) = wishes.needs.usd_per_month.filter(|&budget| cost > budget) else {
        return Ok(cheapest);
    };
    let fits = |change: &dyn Fn(&mut Wishes)| {
        let mut changed = wishes.clone();
        change(&mut changed);
        let priced = Priced::choose(&changed, store, prices).ok();
        priced.filter(|priced| priced.bill.on(store) <= budget)
    };
    let mut fixes = vec![format!("raise --max-usd to {}", cost.ceil())];

    let spec = cheapest.shape.spec();
    let longer = intervals(store)
        .rev()
        .filter(|&interval| interval > spec.interval);
    let mut slower = longer
        .filter_map(|interval| fits(&|w| (w.interval, w.needs.latency) = (Some(interval), None)));
    match (slower.next(), wishes.needs.latency, wishes.interval) {
        (Some(slower), None, None) => return Ok(slower),
        (Some(slower), Some(_), None) => {
            let latency = slowest_request(&slower.shape, wishes, store);
            fixes.push(format!("raise --latency to {}", Time(latency).flag()));
        }
        (Some(slower), _, Some(_)) => {
            fixes.push(format!(
                "raise --interval to {}",
                Time(slower.shape.spec().interval).flag()
            ));
        }
        (None, ..) => {}
    }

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
    Err(PlanError::NothingFits(format!(
        "the cheapest costs {} a month on {}; {}",
        Usd(cost),
        store.profile().name,
        fixes.join(", or "),
    )))
}
