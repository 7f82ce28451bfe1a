//! From a user's needs to a shape and its bill.

mod trace;
mod units;

pub use trace::{Access, Op, Trace, TraceError};
