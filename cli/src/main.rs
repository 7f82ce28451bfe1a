//! The `cloak` binary.

fn main() {}
