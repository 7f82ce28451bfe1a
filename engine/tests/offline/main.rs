//! Checking, repairing, migrating and rekeying, against the real engine on a virtual clock.

mod folder;
mod migrate;
mod oblivious;
mod rekey;
mod repair;
mod rig;
