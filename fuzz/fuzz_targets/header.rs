//! The header object.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    cloak_protocol::fuzzing::header(data);
});
