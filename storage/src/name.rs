//! The name of an object on the storage server.

use std::fmt;

/// A name under the store's prefix. It is held inline, so a batch allocates nothing per slot.
///
/// A client's key is never an `ObjectName`: the two are different types so that one cannot be
/// sent in place of the other.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectName {
    /// Padded with zeros, so that names sort as their text does.
    bytes: [u8; Self::MAX_LEN],
    len: u8,
}

impl ObjectName {
    /// The longest name, in bytes.
    pub const MAX_LEN: usize = 60;

    /// Accepts 1 to [`Self::MAX_LEN`] ASCII letters, digits, `-` and `/`, which need no escaping
    /// in a URL or a log.
    #[inline]
    pub fn new(name: &(impl AsRef<[u8]> + ?Sized)) -> Option<Self> {
        let name = name.as_ref();
        // A whole number of vectors, which the compiler checks without a branch.
        let mut padded = [0; 64];
        padded[..Self::MAX_LEN]
            .get_mut(..name.len())?
            .copy_from_slice(name);
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() | (byte == b'-') | (byte == b'/');
        let len: u8 = padded.iter().map(|&byte| u8::from(is_plain(byte))).sum();
        let bytes = *padded.first_chunk()?;
        (len > 0 && usize::from(len) == name.len()).then_some(Self { bytes, len })
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        str::from_utf8(self.as_bytes()).expect("a name is ASCII")
    }

    /// The name as ASCII.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_short_plain_names_are_taken_and_they_sort_as_text() {
        let longest = "z".repeat(ObjectName::MAX_LEN);
        for bad in ["", "a b", "a\0", "\0a", "é", "a.b", &format!("{longest}z")] {
            assert_eq!(ObjectName::new(bad), None, "{bad:?}");
        }
        let texts = ["-", "/", "0", "A", "a", "a/", "a/0", "b", &longest];
        let names = texts.map(|text| ObjectName::new(text).unwrap());
        assert!(names.is_sorted() && names.iter().map(ObjectName::as_str).eq(texts));
    }
}
