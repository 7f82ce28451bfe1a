//! The witness: a local note of the last record, which catches an older copy of the bucket.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use cloak_protocol::{RecordHash, StoreId};
use hex::FromHex;
use parking_lot::Mutex;

use crate::Witness;

const FORMAT: &str = "1";
const MAX_BYTES: u64 = 4096;

/// A record that is known to have been in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sighting {
    pub(crate) tick: u64,
    pub(crate) hash: RecordHash,
}

pub(crate) struct WitnessLog {
    id: StoreId,
    file: Option<(PathBuf, File)>,
    /// With or without a file, a running process never accepts less than it has seen.
    seen: Mutex<Option<Sighting>>,
}

impl WitnessLog {
    /// Opens the file, or creates it empty. The error is one line that names the fix.
    pub(crate) fn open(place: &Witness, id: StoreId) -> Result<Self, String> {
        let path = match place {
            Witness::None => {
                return Ok(Self {
                    id,
                    file: None,
                    seen: Mutex::default(),
                });
            }
            Witness::File(path) => path.clone(),
            Witness::Folder(folder) => folder.join(format!("{id}.witness")),
        };
        let open = || {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(false)
                .mode(0o600)
                .open(&path)
        };
        let file = open().map_err(|error| {
            format!(
                "cannot write the witness {}: {error}; choose another --witness",
                path.display()
            )
        })?;
        let witness = Self {
            id,
            file: Some((path, file)),
            seen: Mutex::default(),
        };
        witness.last()?;
        Ok(witness)
    }

    pub(crate) fn has_file(&self) -> bool {
        self.file.is_some()
    }

    /// The newest record known. The file is read afresh: another gateway may share it.
    pub(crate) fn last(&self) -> Result<Option<Sighting>, String> {
        let seen = *self.seen.lock();
        let Some((path, _)) = &self.file else {
            return Ok(seen);
        };
        let mut bytes = Vec::new();
        let noted = File::open(path)
            .and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes))
            .map_err(|error| format!("cannot be read: {error}"))
            .and_then(|_| self.parse(&String::from_utf8_lossy(&bytes)))
            .map_err(|cause| format!("the witness {} {cause}", path.display()))?;
        Ok(noted
            .into_iter()
            .chain(seen)
            .max_by_key(|sighting| sighting.tick))
    }

    /// Notes a record in this process only.
    pub(crate) fn saw(&self, sighting: Sighting) {
        *self.seen.lock() = Some(sighting);
    }

    /// Notes a record. The note has a fixed length within one sector, so it is written in place.
    pub(crate) fn write(&self, sighting: Sighting) -> io::Result<()> {
        self.saw(sighting);
        let Some((_, file)) = &self.file else {
            return Ok(());
        };
        let (id, tick, hash) = (self.id, sighting.tick, hex::encode(sighting.hash));
        let text = format!("cloak-witness {FORMAT}\nstore {id}\ntick {tick:016}\nrecord {hash}\n");
        file.write_all_at(text.as_bytes(), 0)
    }

    /// Makes the note survive a power cut. One that falls behind checks less, but is never wrong.
    pub(crate) fn sync(&self) -> io::Result<()> {
        self.file
            .as_ref()
            .map_or(Ok(()), |(_, file)| file.sync_data())
    }

    /// How to accept a log that the witness speaks against.
    pub(crate) fn remedy(&self) -> String {
        match &self.file {
            Some((path, _)) => format!("delete {} and restart", path.display()),
            None => "restart".to_owned(),
        }
    }

    fn parse(&self, text: &str) -> Result<Option<Sighting>, String> {
        let damaged =
            || "is damaged or is no witness; choose another --witness, or delete it".into();
        let words: Vec<_> = text
            .trim_start_matches('\u{feff}')
            .split_whitespace()
            .collect();
        match words[..] {
            [] => Ok(None),
            // An editor may have left a longer note behind the one written in place.
            [
                "cloak-witness",
                FORMAT,
                "store",
                id,
                "tick",
                tick,
                "record",
                hash,
                ..,
            ] => {
                if id != self.id.to_string() {
                    return Err("belongs to another store; check --store, or delete it".into());
                }
                let sighting = tick.parse().ok().zip(FromHex::from_hex(hash).ok());
                sighting
                    .map(|(tick, hash)| Some(Sighting { tick, hash }))
                    .ok_or_else(damaged)
            }
            ["cloak-witness", format, ..] if format != FORMAT => {
                Err("has a newer format; upgrade Cloak".into())
            }
            _ => Err(damaged()),
        }
    }
}
