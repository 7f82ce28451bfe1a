//! The binary many-operations request and its reply.

#![no_main]

use cloak_gateway::wire;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(operations) = wire::decode_request(data) {
        assert_eq!(wire::encode_request(operations), data);
    }
    drop(wire::decode_reply(data));
});
