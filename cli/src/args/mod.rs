//! Groups of flags that several commands share.

mod ack;
mod shape;
mod store;

pub(crate) use ack::AckArg;
pub(crate) use shape::{PriceArgs, ShapeArgs};
pub(crate) use store::{StoreArgs, WitnessArgs, state_folder};
