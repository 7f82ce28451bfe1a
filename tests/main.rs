//! End-to-end tests, through the built binary: `cargo test -p cloak --test e2e`.

mod harness;

mod storage_node;
