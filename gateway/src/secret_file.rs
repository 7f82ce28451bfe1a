//! Small text files, and those that only their owner may read: keys, tokens and the access log.

use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8};
use zeroize::Zeroizing;

use crate::SetupError;

const MAX_BYTES: usize = 1 << 20;

/// Reads a small text file, however an editor saved it.
///
/// A byte order mark is taken off, and selects UTF-16 if it says so. Every line ending becomes
/// `\n`. A file over 1 MiB is refused.
pub fn read_text_file(path: &Path) -> Result<Zeroizing<String>, SetupError> {
    read(path, 0)
}

/// Like [`read_text_file`], but refuses a file that other users can read or write.
pub fn read_secret_file(path: &Path) -> Result<Zeroizing<String>, SetupError> {
    let credentials = std::env::var_os("CREDENTIALS_DIRECTORY");
    let from_systemd = credentials.is_some_and(|folder| path.parent() == Some(Path::new(&folder)));
    // systemd grants a service its credentials by an ACL, which shows as a right of the group.
    read(path, if from_systemd { 0o026 } else { 0o066 })
}

fn read(path: &Path, forbidden_modes: u32) -> Result<Zeroizing<String>, SetupError> {
    let io_error = |cause| SetupError::file(path, cause);
    let file = File::open(path).map_err(|cause| match cause.kind() {
        ErrorKind::NotFound => SetupError::file(path, "this file does not exist; check the path"),
        _ => io_error(cause),
    })?;
    let metadata = file.metadata().map_err(io_error)?;
    if metadata.is_dir() {
        return Err(SetupError::file(path, "this is a folder; name a file"));
    }
    if metadata.permissions().mode() & forbidden_modes != 0 {
        return Err(SetupError::file(
            path,
            "other users can read or change this secret file; run chmod 600 on it",
        ));
    }
    // Sized at once, so that growing leaves no copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(
        MAX_BYTES.min(metadata.len() as usize) + 1,
    ));
    file.take(MAX_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(io_error)?;
    if bytes.len() > MAX_BYTES {
        return Err(SetupError::file(
            path,
            "over 1 MiB is too large for this file",
        ));
    }
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or((UTF_8, 0));
    encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
        .filter(|text| !text.contains('\0'))
        .map(|text| Zeroizing::new(text.into_owned()))
        .map(|text| Zeroizing::new(text.replace("\r\n", "\n")))
        .map(|text| Zeroizing::new(text.replace('\r', "\n")))
        .ok_or_else(|| SetupError::file(path, "this is not text; save it as UTF-8"))
}

/// Opens a file to add to its end. A new one is private to its owner.
pub(crate) fn open_for_append(path: &Path) -> Result<File, SetupError> {
    OpenOptions::new()
        .read(true)
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)
        .map_err(|cause| SetupError::file(path, cause))
}
