//! Cloak's store on Amazon S3, S3 Express One Zone and compatible servers.

mod failure;
mod hedge;
mod location;
mod requests;
mod retry;
mod store;
#[cfg(feature = "test-server")]
pub mod test_server;
mod warnings;

pub use store::{S3Options, S3Store};
