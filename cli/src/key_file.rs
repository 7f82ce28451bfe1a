//! Key files: the line `cloak-key 1`, then 32 bytes in hexadecimal. `#` starts a comment line.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use cloak_engine::MasterKey;
use zeroize::Zeroizing;

const MAGIC: &str = "cloak-key";
const VERSION: u32 = 1;

type KeyBytes = Zeroizing<[u8; 32]>;

pub(crate) fn read(path: &Path) -> Result<MasterKey> {
    let text = cloak_gateway::read_secret_file(path).context("cannot use the key file")?;
    let key = parse(&text).map_err(|problem| anyhow!("{} {problem}", path.display()))?;
    Ok(MasterKey::from_bytes(*key))
}

/// A key that nothing depends on yet. If its file is new, dropping this removes it again.
pub(crate) struct KeyFile {
    key: MasterKey,
    /// A new file, which stays locked so that no other command comes to depend on it meanwhile.
    created: Option<(PathBuf, File)>,
}

impl KeyFile {
    /// A new file is on the disk before this returns, so no crash leaves a store without its key.
    pub(crate) fn read_or_create(path: &Path) -> Result<Self> {
        let cannot_create = || format!("cannot create the key file {}", path.display());
        let file = match File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)
        {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                let lock = path.is_file().then(|| {
                    File::open(path)
                        .map_err(TryLockError::Error)?
                        .try_lock_shared()
                });
                ensure!(
                    !matches!(lock, Some(Err(TryLockError::WouldBlock))),
                    "another command is making the key file {}; wait for it to end",
                    path.display()
                );
                return Ok(Self {
                    key: read(path)?,
                    created: None,
                });
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(anyhow!("its folder does not exist; make that first"))
                    .with_context(cannot_create);
            }
            result => result.with_context(cannot_create)?,
        };
        // Not every file system has locks, and only a race needs this one.
        let _ = file.lock();
        let bytes = random_key();
        let new = Self {
            key: MasterKey::from_bytes(*bytes),
            created: Some((path.to_owned(), file.try_clone()?)),
        };
        write_durably(file, path, &bytes).with_context(cannot_create)?;
        Ok(new)
    }

    pub(crate) fn key(&self) -> &MasterKey {
        &self.key
    }

    pub(crate) fn is_new(&self) -> bool {
        self.created.is_some()
    }

    /// Call this as soon as a store may depend on the key.
    pub(crate) fn keep(mut self) {
        self.created = None;
    }
}

impl Drop for KeyFile {
    fn drop(&mut self) {
        if let Some((path, _)) = &self.created
            && let Err(error) = fs::remove_file(path)
        {
            tracing::warn!(%error, ?path, "cannot remove the unused key file");
        }
    }
}

/// From the thread's cryptographic generator, which the operating system seeds.
pub(crate) fn random_key() -> KeyBytes {
    Zeroizing::new(rand::random())
}

fn write_durably(mut file: File, path: &Path, key: &KeyBytes) -> io::Result<()> {
    let note = "# Keep this file secret, and keep a copy: nothing else can open the store.";
    let digits = Zeroizing::new(hex::encode(key.as_slice()));
    // In one write, so that a kill leaves the file empty or whole.
    let text = Zeroizing::new([&format!("{MAGIC} {VERSION}\n{note}\n"), &**digits, "\n"].concat());
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    let folder = path.parent().filter(|folder| *folder != Path::new(""));
    File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
}

/// The error completes a sentence that begins with the file's name, and never quotes the file.
fn parse(text: &str) -> Result<KeyBytes, String> {
    let mut words = text
        .lines()
        .filter(|line| !line.trim_start().starts_with('#'))
        .flat_map(str::split_whitespace);
    if words.next() != Some(MAGIC) {
        return Err(format!(
            "is not a key file, which begins with `{MAGIC}`; name the file that `cloak init` made"
        ));
    }
    let damaged = || "is a damaged key file; restore it from a copy".to_owned();
    match words.next().and_then(|word| word.parse::<u32>().ok()) {
        Some(VERSION) => {}
        Some(newer) if newer > VERSION => {
            return Err(format!(
                "is a key file of the newer format {newer}; upgrade Cloak"
            ));
        }
        _ => return Err(damaged()),
    }
    let mut key = KeyBytes::default();
    match (words.next(), words.next()) {
        (Some(digits), None) if hex::decode_to_slice(digits, key.as_mut_slice()).is_ok() => Ok(key),
        _ => Err(damaged()),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn spacing_comments_and_case_do_not_matter() {
        let digits = "ab".repeat(32);
        for text in [
            format!("cloak-key 1\n{digits}\n"),
            format!("cloak-key 1 {digits}"),
            format!(
                "# mine\n\n cloak-key\t1 \n # note\n{}",
                digits.to_uppercase()
            ),
        ] {
            assert_eq!(*parse(&text).unwrap(), [0xab; 32], "{text}");
        }
    }

    #[test]
    fn a_wrong_file_is_told_apart_and_never_quoted() {
        let digits = "ab".repeat(32);
        for (text, problem) in [
            (String::new(), "not a key file"),
            (digits.clone(), "not a key file"),
            (format!("cloak-key 2\n{digits}"), "newer format 2"),
            (format!("cloak-key\n{digits}"), "damaged"),
            (format!("cloak-key 1\n{}", &digits[2..]), "damaged"),
            (format!("cloak-key 1\n{digits}\n{digits}"), "damaged"),
        ] {
            let error = parse(&text).unwrap_err();
            assert!(
                error.contains(problem) && !error.contains("abab"),
                "{error}"
            );
        }
    }

    #[test]
    fn a_new_file_stays_only_if_kept_and_is_never_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("cloak.key");
        let undecided = KeyFile::read_or_create(&path).unwrap();
        assert!(
            KeyFile::read_or_create(&path).is_err(),
            "it may yet be removed"
        );
        drop(undecided);
        assert!(!path.exists());

        KeyFile::read_or_create(&path).unwrap().keep();
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
        let first = fs::read(&path).unwrap();
        assert!(!KeyFile::read_or_create(&path).unwrap().is_new());
        assert_eq!(fs::read(&path).unwrap(), first);
    }
}
