//! Groups of flags that several commands share.

mod shape;
mod store;

pub(crate) use shape::{PriceArgs, ShapeArgs};
pub(crate) use store::{StoreArgs, WitnessArgs, state_folder};
