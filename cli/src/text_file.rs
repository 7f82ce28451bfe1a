//! Small text files, read alike however an editor saved them.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use zeroize::Zeroizing;

const MAX_BYTES: u64 = 1 << 20;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and gives every line ending as `\n`.
/// `what` names the kind of file in errors.
pub(crate) fn read(path: &Path, what: &str) -> Result<Zeroizing<String>> {
    read_open(open(path, what)?, path, what)
}

/// As [`read`], but refuses a file that anyone but its owner can read or write.
pub(crate) fn read_secret(path: &Path, what: &str) -> Result<Zeroizing<String>> {
    let file = open(path, what)?;
    let mode = file
        .metadata()
        .with_context(|| cannot_read(path, what))?
        .mode()
        & 0o777;
    // systemd grants a service its credentials by an ACL, which shows as a right of the group.
    let from_systemd = std::env::var_os("CREDENTIALS_DIRECTORY")
        .is_some_and(|folder| path.parent() == Some(Path::new(&folder)));
    let forbidden = if from_systemd { 0o026 } else { 0o066 };
    ensure!(
        mode & forbidden == 0,
        "the {what} {path} is open to other users (mode {mode:04o}); run `chmod 600` on it",
        path = path.display()
    );
    read_open(file, path, what)
}

fn open(path: &Path, what: &str) -> Result<File> {
    if path.is_dir() {
        bail!("the {what} {} is a folder; name a file", path.display());
    }
    match File::open(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            bail!(
                "the {what} {} does not exist; check the path",
                path.display()
            )
        }
        result => result.with_context(|| cannot_read(path, what)),
    }
}

fn read_open(file: File, path: &Path, what: &str) -> Result<Zeroizing<String>> {
    // Room for a whole key file, so that growing leaves no copy of it behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
    file.take(MAX_BYTES + 1)
        .read_to_end(&mut bytes)
        .with_context(|| cannot_read(path, what))?;
    let path = path.display();
    ensure!(
        bytes.len() as u64 <= MAX_BYTES,
        "the {what} {path} is over 1 MiB; check the path"
    );
    decode(&bytes).with_context(|| format!("the {what} {path} is not text; save it as UTF-8"))
}

fn cannot_read(path: &Path, what: &str) -> String {
    format!("cannot read the {what} {}", path.display())
}

fn decode(bytes: &[u8]) -> Option<Zeroizing<String>> {
    // These files begin with an ASCII character, so a zero byte beside it betrays UTF-16.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])?;
    let text = Zeroizing::new(text.into_owned());
    let text = Zeroizing::new(text.replace("\r\n", "\n"));
    Some(Zeroizing::new(text.replace('\r', "\n")))
}

#[cfg(test)]
mod tests {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn every_way_of_saving_reads_alike() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        for bytes in [
            "a\né".into(),
            "\u{feff}a\r\né".into(),
            "a\ré".into(),
            utf16("\u{feff}a\r\né", u16::to_le_bytes),
            utf16("\u{feff}a\né", u16::to_be_bytes),
            utf16("a\né", u16::to_le_bytes),
            utf16("a\né", u16::to_be_bytes),
        ] {
            assert_eq!(*decode(&bytes).unwrap(), "a\né", "{bytes:?}");
        }
        assert!(decode(b"caf\xe9").is_none());
    }

    #[test]
    fn a_secret_that_others_can_reach_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for (mode, accepted) in [
            (0o600, true),
            (0o400, true),
            (0o640, false),
            (0o604, false),
            (0o620, false),
        ] {
            fs::set_permissions(file.path(), Permissions::from_mode(mode)).unwrap();
            assert_eq!(
                read_secret(file.path(), "key file").is_ok(),
                accepted,
                "{mode:o}"
            );
        }
    }

    #[test]
    fn an_endless_file_is_refused() {
        let error = read(Path::new("/dev/zero"), "config file").unwrap_err();
        assert!(error.to_string().contains("over 1 MiB"), "{error}");
    }
}
