//! The `Range` header (RFC 9110, section 14).

use std::ops::Range;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Selection {
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

/// What the header selects from `size` bytes. One that is malformed, or has several ranges, is
/// ignored, as the RFC allows.
pub(crate) fn select(header: &str, size: u64) -> Selection {
    let bounds = header
        .split_once('=')
        .filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"));
    let Some((first, last)) = bounds.and_then(|(_, bounds)| bounds.trim().split_once('-')) else {
        return Selection::Whole;
    };
    let range = match (number(first), number(last)) {
        (Some(first), Some(last)) if first <= last => first..size.min(last.saturating_add(1)),
        (Some(first), None) if last.is_empty() => first..size,
        // The last bytes of nothing are satisfiable, but no Content-Range could describe them.
        (None, Some(1..)) if size == 0 => return Selection::Whole,
        (None, Some(length)) if first.is_empty() => size.saturating_sub(length)..size,
        _ => return Selection::Whole,
    };
    if range.is_empty() {
        Selection::Unsatisfiable
    } else {
        Selection::Part(range)
    }
}

/// Decimal digits and nothing else. A number too large to hold counts as the largest.
pub(crate) fn number(digits: &str) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::Selection::{Part, Unsatisfiable, Whole};
    use super::select;

    #[test]
    fn every_form_of_range() {
        for (header, size, selection) in [
            ("bytes=0-0", 10, Part(0..1)),
            ("Bytes=6-", 10, Part(6..10)),
            ("bytes=6-99999999999999999999999", 10, Part(6..10)),
            ("bytes=-4", 10, Part(6..10)),
            ("bytes=-99", 10, Part(0..10)),
            ("bytes=10-", 10, Unsatisfiable),
            ("bytes=10-20", 10, Unsatisfiable),
            ("bytes=-0", 10, Unsatisfiable),
            ("bytes=0-", 0, Unsatisfiable),
            ("bytes=-1", 0, Whole),
            ("bytes=5-2", 10, Whole),
            ("bytes=0-1,4-5", 10, Whole),
            ("bytes=+1-2", 10, Whole),
            ("bytes=-", 10, Whole),
            ("lines=0-1", 10, Whole),
        ] {
            assert_eq!(select(header, size), selection, "{header} of {size}");
        }
    }
}
