//! Cloak's in-memory stores: in the process, and over TCP.

mod mem_store;
mod objects;

pub use mem_store::MemStore;
pub use objects::Usage;
