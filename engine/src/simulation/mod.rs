//! A deterministic simulation of the real engine.

use cloak_protocol::Machine;

use crate::shared::Shared;

/// A fault that is planted in the engine, to show that the simulation catches it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Bug {
    AcksBeforeAppend,
    FreesBlocksEarly,
    ReadsBeforeAppend,
    IgnoresLease,
}

pub(crate) fn plant<T>(shared: &Shared, mut machine: Machine<T>) -> Machine<T> {
    if shared.has_bug(Bug::FreesBlocksEarly) {
        machine.plant_early_free();
    }
    machine
}
