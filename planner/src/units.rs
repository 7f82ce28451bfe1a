//! Numbers as people read them.

use std::fmt;

const BINARY_UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/// A count of bytes, shown to three digits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size(pub(crate) u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog(1024) as usize).min(BINARY_UNITS.len() - 1);
        let value = self.0 as f64 / 1024f64.powi(power as i32);
        write!(f, "{} {}", Number(value), BINARY_UNITS[power])
    }
}

/// A quantity: three digits below 100, whole and grouped in thousands from there on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Number(pub(crate) f64);

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 < 100.0 {
            let text = format!("{:.*}", if self.0 < 10.0 { 2 } else { 1 }, self.0);
            return f.write_str(text.trim_end_matches('0').trim_end_matches('.'));
        }
        let digits = format!("{:.0}", self.0);
        for (index, digit) in digits.char_indices() {
            if index > 0 && (digits.len() - index) % 3 == 0 {
                f.write_str(",")?;
            }
            write!(f, "{digit}")?;
        }
        Ok(())
    }
}
