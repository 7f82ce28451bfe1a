//! The REST API over sockets, against a real engine.

mod buckets;
mod conditions;
mod many;
mod objects;
mod uploads;

const TEN: &str = "/v1/default/ten";
const DIGITS: &str = "0123456789";
const DIGITS_ETAG: &str = "\"781e5e245d69b566979b86e28d23f2c7\"";
const STALE_ETAG: &str = "\"00000000000000000000000000000000\"";
