//! The names of the objects that a store consists of.

use std::fmt;

use arrayvec::ArrayString;

const TICK_DIGITS: usize = 16;

/// The name of an object on the storage server. Addresses of one kind sort as their text does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Address {
    /// One object of the piece uploaded at a tick, under a pseudorandom name.
    Data(u64, [u8; 16]),
    /// The header.
    Header,
    /// The record of a tick.
    Record(u64),
}

impl Address {
    /// The prefix of every [`Self::Data`].
    pub const DATA: &str = "data/";
    /// The prefix of every [`Self::Record`].
    pub const LOG: &str = "log/";

    /// The name as the server sees it. Its length depends on its kind alone.
    pub fn text(self) -> ArrayString<54> {
        let mut text = ArrayString::new();
        match self {
            Self::Header => text.push_str("header"),
            Self::Record(tick) => {
                text.push_str(Self::LOG);
                push_tick(&mut text, tick);
            }
            Self::Data(tick, name) => {
                text.push_str(Self::DATA);
                push_tick(&mut text, tick);
                let mut digits = [b'-'; 33];
                hex::encode_to_slice(name, &mut digits[1..]).expect("16 bytes are 32 digits");
                text.push_str(str::from_utf8(&digits).expect("digits are ASCII"));
            }
        }
        text
    }

    /// The address whose text is exactly `text`.
    pub fn parse(text: &str) -> Option<Self> {
        let tick = |digits: &str| digits.parse().ok().filter(|_| digits.len() == TICK_DIGITS);
        let address = if let Some(digits) = text.strip_prefix(Self::LOG) {
            Self::Record(tick(digits)?)
        } else if let Some(rest) = text.strip_prefix(Self::DATA) {
            let (digits, name) = rest.split_once('-')?;
            Self::Data(tick(digits)?, hex::FromHex::from_hex(name).ok()?)
        } else {
            Self::Header
        };
        (address.text().as_str() == text).then_some(address)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text())
    }
}

/// `write!` would take most of the time that a batch spends on names.
fn push_tick(text: &mut ArrayString<54>, mut tick: u64) {
    let mut digits = [b'0'; TICK_DIGITS];
    for digit in digits.iter_mut().rev() {
        *digit += (tick % 10) as u8;
        tick /= 10;
    }
    text.push_str(str::from_utf8(&digits).expect("digits are ASCII"));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_text_parses() {
        for address in [
            Address::Header,
            Address::Record(42),
            Address::Data(7, [0xab; 16]),
        ] {
            assert_eq!(Address::parse(&address.text()), Some(address));
        }
        assert_eq!(Address::Record(42).to_string(), "log/0000000000000042");
        for foreign in [
            "probe",
            "log/42",
            "log/+000000000000042",
            "data/0000000000000007-ab",
        ] {
            assert_eq!(Address::parse(foreign), None);
        }
    }
}
