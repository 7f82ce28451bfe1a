//! From a user's needs to a shape and its bill.
//!
//! [`choose`] fills in whatever [`Wishes`] leave out, [`Estimate`] says what the shape takes and
//! gives, and [`Prices`] turn that into a [`Bill`]. A [`Plan`] is all three, and a [`Fit`] is a
//! plan whose budgets suit a [`Trace`].

mod budgets;
mod choose;
mod error;
mod estimate;
mod fit;
mod plan;
mod prices;
mod report;
mod store;
mod trace;
mod units;
mod wishes;

pub use budgets::Budgets;
pub use choose::choose;
pub use error::PlanError;
pub use estimate::Estimate;
pub use fit::Fit;
pub use plan::Plan;
pub use prices::{Bill, Prices};
pub use report::{shape_flags, summary};
pub use store::StoreKind;
pub use trace::{Access, Op, Trace, TraceError};
pub use wishes::{Needs, Preset, Wishes};
