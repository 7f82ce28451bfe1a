//! The name of an object on the storage server.

use std::fmt;

use arrayvec::ArrayString;

/// A name under the store's prefix. It is held inline, so a batch allocates nothing per slot.
///
/// A client's key is never an `ObjectName`: the two are different types so that one cannot be
/// sent in place of the other.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectName(ArrayString<{ Self::MAX_LEN }>);

impl ObjectName {
    /// The longest name, in bytes.
    pub const MAX_LEN: usize = 60;

    /// Accepts 1 to [`Self::MAX_LEN`] ASCII letters, digits, `-` and `/`, which need no escaping
    /// in a URL or a log.
    pub fn new(name: &str) -> Option<Self> {
        let plain = |byte: u8| byte.is_ascii_alphanumeric() | (byte == b'-') | (byte == b'/');
        if name.is_empty() || !name.bytes().fold(true, |all, byte| all & plain(byte)) {
            return None;
        }
        ArrayString::from(name).ok().map(Self)
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}
