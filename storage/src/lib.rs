//! What Cloak needs from a storage server: the [`Store`] trait.

mod error;
mod name;
mod store;

pub use error::{ErrorKind, StoreError};
pub use name::ObjectName;
pub use store::{Creation, Page, Read, Store};
