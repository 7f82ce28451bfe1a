//! Groups of flags that several commands share.

mod shape;

#[allow(unused_imports)]
pub(crate) use shape::{PriceArgs, ShapeArgs};
