//! The manifest of an export: a line of JSON for its version, then one for each bucket, object and
//! open multipart upload.

use std::io::{BufRead, Read};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use cloak_protocol::Metadata;
use serde::{Deserialize, Serialize};

use crate::offline::error::{OfflineError, Result, at};

const VERSION: u32 = 1;
/// Room for 10,000 parts with metadata at its limit.
const MAX_LINE_BYTES: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct FirstLine {
    cloak_manifest: u32,
}

/// A bucket if it has no key, an open upload if it has an `upload`, and otherwise an object.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Line {
    pub(super) bucket: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) key: Option<String>,
    /// The id of an open upload.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) upload: Option<String>,
    /// The id of the upload that made an object of its parts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) multipart: Option<String>,
    /// The file that holds the value, or all its parts one after another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) file: Option<String>,
    /// Of an object that has no parts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) md5: Option<String>,
    pub(super) modified_ms: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) metadata: Metadata,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) parts: Vec<Part>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Part {
    pub(super) number: u16,
    pub(super) size: u64,
    pub(super) md5: String,
    pub(super) modified_ms: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) metadata: Metadata,
}

pub(super) const FIRST_LINE: FirstLine = FirstLine {
    cloak_manifest: VERSION,
};

/// Passes each line to `take`, whose refusal is told with the line's number.
pub(super) fn read(path: &Path, mut take: impl FnMut(Line) -> Result<()>) -> Result<()> {
    let mut input = super::open(path).map_err(at(path))?;
    let (mut bytes, mut has_version) = (Vec::new(), false);
    for number in 1_u64.. {
        let refuse =
            |cause: String| OfflineError::Refused(format!("{path:?}, line {number}: {cause}"));
        bytes.clear();
        let read = input
            .by_ref()
            .take(MAX_LINE_BYTES)
            .read_until(b'\n', &mut bytes);
        match read.map_err(at(path))? as u64 {
            0 if has_version => break,
            0 => return Err(refuse("the manifest is empty".into())),
            MAX_LINE_BYTES => return Err(refuse("it is longer than 64 MiB".into())),
            _ => {}
        }
        let text = str::from_utf8(&bytes).map_err(|_| refuse("it is not UTF-8".into()))?;
        let text = text.trim_start_matches('\u{feff}').trim();
        if text.is_empty() {
            continue;
        }
        if std::mem::replace(&mut has_version, true) {
            // The parser sees one line at a time, and calls each the first.
            let line = serde_json::from_str(text).map_err(|error| {
                refuse(error.to_string().replace(" at line 1 column", " at column"))
            })?;
            take(line).map_err(|error| match error {
                OfflineError::Refused(cause) => refuse(cause),
                other => other,
            })?;
            continue;
        }
        match serde_json::from_str(text).map(|first: FirstLine| first.cloak_manifest) {
            Ok(VERSION) => {}
            Ok(newer) if newer > VERSION => {
                return Err(refuse(format!("it has format {newer}; upgrade Cloak")));
            }
            _ => {
                let cause =
                    format!(r#"a manifest begins with the line {{"cloak_manifest":{VERSION}}}"#);
                return Err(refuse(cause));
            }
        }
    }
    Ok(())
}

pub(super) fn to_ms(time: SystemTime) -> u64 {
    let since = time.duration_since(UNIX_EPOCH);
    since.map_or(0, |since| since.as_millis() as u64)
}

pub(super) fn from_ms(ms: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(ms)
}
