//! End-to-end tests, through the built binary: `cargo test -p cloak --test e2e`.

mod harness;

mod bad_input;
mod bench;
mod client_commands;
mod plan;
mod serve;
mod storage_node;
