//! Log records, the entries in them, and a recovery from them.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    cloak_protocol::fuzzing::log(data);
});
