//! A whole plan: the shape for some wishes, its bill, and the paper's shape beside it.

mod afford;
#[cfg(test)]
mod tests;

use std::fmt;

use cloak_protocol::Shape;
use serde_json::{Value, json};

use crate::{
    Bill, Budgets, Estimate, Needs, PlanError, Preset, Prices, StoreKind, Wishes, choose,
    report::{self, Row},
    units::{Number, Size, Time},
};

/// A shape with all that a user wants to know before creating it. `Display` gives a table.
#[derive(Clone, Debug)]
pub struct Plan {
    store: StoreKind,
    needs: Needs,
    prices: Prices,
    chosen: Priced,
    /// `None` if the paper's shape for these needs is past the protocol's limits.
    paper: Option<Priced>,
}

#[derive(Clone, Debug)]
struct Priced {
    shape: Shape,
    estimate: Estimate,
    bill: Bill,
}

impl Plan {
    /// The cheapest shape that serves `wishes`, or which of them to relax.
    pub fn new(wishes: &Wishes, store: StoreKind, prices: &Prices) -> Result<Self, PlanError> {
        let chosen = afford::within_budget(wishes, store, prices)?;
        let spec = chosen.shape.spec();
        let as_in_paper = Wishes {
            preset: Some(Preset::Paper),
            capacity: Some(spec.capacity * u64::from(spec.block_size)),
            block_size: Some(spec.block_size.into()),
            interval: Some(spec.interval),
            needs: Needs {
                // With a load, even of nothing, the paper's shape too gets its least batch.
                reads_per_s: wishes.needs.reads_per_s.or(Some(0.0)),
                latency: None,
                ..wishes.needs.clone()
            },
            ..Wishes::default()
        };
        Ok(Self {
            store,
            needs: wishes.needs.clone(),
            prices: prices.clone(),
            paper: Priced::choose(&as_in_paper, store, prices).ok(),
            chosen,
        })
    }

    /// The planned shape.
    pub fn shape(&self) -> &Shape {
        &self.chosen.shape
    }

    /// The same plan with another shape, such as one fitted to a trace.
    pub(crate) fn with_shape(self, shape: Shape) -> Self {
        let chosen = Priced::new(shape, self.store, &self.needs, &self.prices);
        Self { chosen, ..self }
    }

    /// The plan for scripts. The figures of the planned shape are at the top level.
    pub fn to_json(&self) -> Value {
        let mut plan = self.chosen.to_json();
        plan["paper"] = self.paper.as_ref().map(Priced::to_json).into();
        plan["prices_date"] = self.prices.date().into();
        plan["warnings"] = self.warnings().into();
        plan
    }

    /// What would keep the shape from running as estimated.
    fn warnings(&self) -> Vec<String> {
        let Priced {
            shape, estimate, ..
        } = &self.chosen;
        let (spec, profile) = (shape.spec(), self.store.profile());
        let append = Time::seconds(profile.put_time(shape.record_bytes() as f64));
        let mut warnings = Vec::new();
        if append.0 > spec.interval {
            warnings.push(format!(
                "An append takes about {append} on {}, so ticks will come later than every {}.",
                profile.name,
                Time(spec.interval)
            ));
        }
        if estimate.cores > 1.0 {
            let cores = Number(estimate.cores);
            warnings.push(format!("The cover traffic alone keeps {cores} cores busy."));
        }
        if self.store == StoreKind::S3
            && (estimate.gets_per_s > 5500.0 || estimate.puts_per_s > 1750.0)
        {
            warnings.push("S3 Standard throttles a new prefix at this many requests.".into());
        }
        if self
            .needs
            .usd_per_month
            .is_some_and(|most| self.chosen.bill.on(self.store) > most)
        {
            warnings.push("The space for these budgets takes the bill past --max-usd.".into());
        }
        if let Some(size) = self.needs.object_size {
            let objects = spec.capacity / self.needs.object_blocks(spec.block_size);
            let filled = objects as f64 * size as f64;
            if filled < 0.8 * spec.capacity as f64 * f64::from(spec.block_size) {
                warnings.push(format!(
                    "Objects take whole blocks: {} of {} fill the store, with {} of data.",
                    Number(objects as f64),
                    Size(size),
                    Size(filled as u64),
                ));
            }
        }
        warnings
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let chosen = self.chosen.rows("Planned shape");
        let paper = self
            .paper
            .as_ref()
            .map(|paper| paper.rows("The paper's shape"));
        let width = chosen
            .iter()
            .map(|(_, value)| value.len() + 3)
            .max()
            .unwrap_or(0);
        for (index, (label, value)) in chosen.iter().enumerate() {
            let beside = paper.as_ref().map_or("", |rows| &rows[index].1);
            writeln!(
                f,
                "{}",
                format!("{label:<17}{value:<width$}{beside}").trim_end()
            )?;
        }
        let (store, date) = (self.store.profile().name, self.prices.date());
        writeln!(
            f,
            "\nTimes are for {store}. Prices are of {date}; load does not change the bill."
        )?;
        if self.paper.is_none() {
            writeln!(
                f,
                "The paper's shape for these needs is past the limits of a batch."
            )?;
        }
        self.warnings()
            .iter()
            .try_for_each(|warning| writeln!(f, "{warning}"))
    }
}

impl Priced {
    fn choose(wishes: &Wishes, store: StoreKind, prices: &Prices) -> Result<Self, PlanError> {
        Ok(Self::new(
            choose(wishes, store)?,
            store,
            &wishes.needs,
            prices,
        ))
    }

    fn new(shape: Shape, store: StoreKind, needs: &Needs, prices: &Prices) -> Self {
        let estimate = Estimate::for_needs(&shape, shape.spec().interval, store, needs);
        let bill = prices.bill(&estimate);
        Self {
            shape,
            estimate,
            bill,
        }
    }

    fn rows(&self, title: &str) -> Vec<Row> {
        let gap = || vec![("", String::new())];
        [
            vec![("", title.to_owned())],
            report::shape_rows(&self.shape),
            gap(),
            report::estimate_rows(&self.estimate),
            gap(),
            report::bill_rows(&self.bill),
        ]
        .concat()
    }

    fn to_json(&self) -> Value {
        let spec = self.shape.spec();
        let mut object = json!(self.estimate);
        object["usd_per_month"] = json!(self.bill);
        object["shape_flags"] = report::shape_flags(&self.shape).into();
        object["shape"] = json!({
            "capacity_blocks": spec.capacity,
            "block_size": spec.block_size,
            "batch": self.shape.batch(),
            "budgets": Budgets(spec.budgets.clone()).to_string(),
            "span": spec.span,
            "depth": spec.depth,
            "write_area": spec.write_area,
            "catalog_area": spec.catalog_area,
            "catalog_capacity": spec.catalog_capacity,
            "slots_per_object": spec.slots_per_object,
            "interval_ms": spec.interval.as_micros() as f64 / 1e3,
            "slots": self.shape.slots(),
            "retained_records": self.shape.retained_records(),
            "warm_up_ticks": self.shape.warm_up_ticks(),
        });
        object
    }
}
