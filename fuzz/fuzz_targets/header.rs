//! The header object.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| _ = cloak_protocol::fuzzing::header(data));
