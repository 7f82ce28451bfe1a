//! Cloak's schedule, catalog, log records, sealing and recovery, free of I/O.

pub mod budgets;
mod shape;
#[allow(dead_code)]
mod timetable;

pub use shape::{Shape, ShapeError, ShapeSpec};
