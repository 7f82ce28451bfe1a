//! The headers that are kept with an object. The S3 API keeps the same ones.

use cloak_engine::Metadata;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::Refusal;

pub(crate) const DEFAULT_CONTENT_TYPE: &str = "application/octet-stream";

pub(crate) fn from_headers(headers: &HeaderMap) -> Result<Metadata, Refusal> {
    let mut metadata = Metadata::new();
    for (name, value) in headers.iter().filter(|(name, _)| is_kept(name.as_str())) {
        keep(&mut metadata, name.as_str(), value.as_bytes())?;
    }
    Ok(metadata)
}

/// Adds one header, unless it only says what goes without saying: that would cost catalog room.
pub(crate) fn keep(metadata: &mut Metadata, name: &str, value: &[u8]) -> Result<(), Refusal> {
    let value = str::from_utf8(value)
        .ok()
        .filter(|value| !value.contains(|c: char| c.is_ascii_control() && c != '\t'))
        .ok_or_else(|| Refusal::bad_request(format!("{name} must be one line of UTF-8")))?;
    if name != CONTENT_TYPE || !(value.is_empty() || value == DEFAULT_CONTENT_TYPE) {
        metadata.push((name.to_owned(), value.to_owned()));
    }
    Ok(())
}

pub(crate) fn add_headers(metadata: &Metadata, headers: &mut HeaderMap) {
    for (name, value) in metadata.iter().filter(|(name, _)| is_kept(name)) {
        // A program that embeds the engine can store text that no header can carry.
        if let (Ok(name), Ok(value)) = (
            HeaderName::try_from(name),
            HeaderValue::from_bytes(value.as_bytes()),
        ) {
            headers.append(name, value);
        }
    }
    headers
        .entry(CONTENT_TYPE)
        .or_insert(const { HeaderValue::from_static(DEFAULT_CONTENT_TYPE) });
}

fn is_kept(name: &str) -> bool {
    matches!(
        name,
        "content-type"
            | "content-encoding"
            | "content-disposition"
            | "content-language"
            | "cache-control"
            | "expires"
    ) || name.starts_with("x-amz-meta-")
}
