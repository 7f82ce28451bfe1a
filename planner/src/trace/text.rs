//! From a file's bytes to its text: compression and character encoding.

use std::io::{self, Read};

use encoding_rs::{Encoding, WINDOWS_1252};
use flate2::read::MultiGzDecoder;

use super::TraceError;
use crate::units::Size;

/// The most bytes that a trace may take once unpacked.
pub(super) const MAX_BYTES: u64 = 1 << 30;

/// Enough of a file to tell what it is.
const HEAD_BYTES: u64 = 64;
const GZIP: &[u8] = b"\x1f\x8b";
const OTHER_FORMATS: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "a zip archive or a workbook"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook"),
    (b"\xfd7zXZ", "compressed with xz"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"BZh9", "compressed with bzip2"),
    (b"PAR1", "a Parquet file"),
];

pub(super) fn read(mut input: impl Read, max_bytes: u64) -> Result<String, TraceError> {
    let head = read_up_to(&mut input, HEAD_BYTES)?;
    let whole = head.as_slice().chain(input);
    if head.starts_with(GZIP) {
        read_plain(MultiGzDecoder::new(whole), max_bytes)
    } else {
        read_plain(whole, max_bytes)
    }
}

fn read_plain(mut input: impl Read, max_bytes: u64) -> Result<String, TraceError> {
    let head = read_up_to(&mut input, HEAD_BYTES)?;
    let marked = Encoding::for_bom(&head);
    let known = OTHER_FORMATS.iter().find(|(m, _)| head.starts_with(m));
    let binary = marked.is_none() && head.contains(&0);
    if let Some(format) = known.map(|k| k.1).or(binary.then_some("not text")) {
        let cause = format!("it is {format}; save it as CSV in UTF-8, plain or gzipped");
        return Err(TraceError::new(cause));
    }
    let bytes = read_up_to(head.as_slice().chain(input), max_bytes + 1)?;
    if bytes.len() as u64 > max_bytes {
        let limit = Size(max_bytes);
        let cause = format!("a trace may take {limit} unpacked at most; keep its first lines");
        return Err(TraceError::new(cause));
    }
    Ok(match marked {
        Some((encoding, _)) => encoding.decode(&bytes).0.into_owned(),
        // Windows-1252 gives each byte its own character, so keys stay distinct whatever they were.
        None => String::from_utf8(bytes)
            .unwrap_or_else(|error| WINDOWS_1252.decode(error.as_bytes()).0.into_owned()),
    })
}

fn read_up_to(input: impl Read, limit: u64) -> Result<Vec<u8>, TraceError> {
    let mut bytes = Vec::new();
    match input.take(limit).read_to_end(&mut bytes) {
        Ok(_) => Ok(bytes),
        Err(error) => Err(TraceError::new(match error.kind() {
            io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidInput => {
                format!("its gzip stream is damaged or cut short ({error}); copy the file again")
            }
            _ => format!("cannot read it: {error}"),
        })),
    }
}
