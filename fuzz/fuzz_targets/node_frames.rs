//! The frames between the storage node and its client.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| cloak_storage_mem::wire::fuzz(data));
