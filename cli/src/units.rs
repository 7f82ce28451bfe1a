//! Sizes, times and addresses as people type them.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

/// Past this, adding a time to the clock could overflow.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Bytes. `4k` and `4KiB` are 4,096; `4kB` is 4,000.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let mut parser = parse_size::Config::new();
    if !text.ends_with(['b', 'B']) {
        parser = parser.with_binary();
    }
    parser.parse_size(text).map_err(|error| match error {
        parse_size::Error::PosOverflow => "too large a size".into(),
        _ => "expected a size such as 4096, 64KiB, 1.5G or 2 GB".into(),
    })
}

/// A time above zero, with its unit.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    match duration_or_zero(text)? {
        Duration::ZERO => Err("the time must be above zero".into()),
        time => Ok(time),
    }
}

pub(crate) fn duration_or_zero(text: &str) -> Result<Duration, String> {
    // In lower case `5M` is minutes, as people mean it, and not months.
    match humantime::parse_duration(&text.trim().to_lowercase()) {
        Ok(time) if time > LONGEST => Err("the time must be under 100 years".into()),
        Ok(time) => Ok(time),
        Err(_) => Err("expected a time with its unit, such as 20ms, 1.5s, 10min or 7d".into()),
    }
}

/// An address to listen on. A port alone, or with `localhost`, is on loopback.
pub(crate) fn address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let port = text.strip_prefix("localhost:").unwrap_or(text);
    port.parse::<u16>()
        .map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .or_else(|_| text.parse())
        .map_err(|_| "expected IP:PORT, such as 127.0.0.1:8080, [::1]:8080 or 0.0.0.0:443".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for (text, bytes) in [
            ("4096", 4096),
            ("4k", 4096),
            ("4KiB", 4096),
            (" 4 kib ", 4096),
            ("4kB", 4000),
            ("1 GB", 1_000_000_000),
            ("1G", 1 << 30),
            ("1.5MiB", 3 << 19),
            ("512B", 512),
            ("1_000", 1000),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "k", "-1", "1,5G", "4 apples", "99999EiB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times() {
        for (text, millis) in [
            ("20ms", 20),
            ("20 MS", 20),
            ("1.5s", 1500),
            ("5M", 300_000),
            ("1m 30s", 90_000),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "20", "0s", "-1s", "soon", "1000y"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn addresses() {
        for text in ["8080", "localhost:8080", "127.0.0.1:8080"] {
            assert_eq!(address(text).unwrap().to_string(), "127.0.0.1:8080");
        }
        assert_eq!(address("[::1]:0").unwrap().to_string(), "[::1]:0");
        for text in ["", ":8080", "127.0.0.1", "127.0.0.1:70000"] {
            assert!(address(text).is_err(), "{text}");
        }
    }
}
