//! Access traces: CSV files with a `key` column and optional `op` and `size` columns.
//!
//! A file is read the way it was meant or refused with its line and the cause; no row is guessed at.

mod table;
#[cfg(test)]
mod tests;
mod text;

use std::{fmt, fs::File, io::Read, path::Path, sync::Arc};

use hashbrown::HashMap;

/// The most requests that a trace may hold.
const MAX_REQUESTS: usize = 50_000_000;
/// The most distinct keys that a trace may name.
const MAX_KEYS: usize = 20_000_000;

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Reads the key.
    Get,
    /// Writes the key.
    Put,
    /// Removes the key.
    Delete,
}

/// One request of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// What it does; a trace without an `op` column only reads.
    pub op: Op,
    /// The key's number. Keys count from 0 in order of first appearance.
    pub key: u32,
    /// The value's size in bytes, if the trace gives one.
    pub size: Option<u64>,
}

/// A sequence of at least one request.
#[derive(Clone, PartialEq, Eq)]
pub struct Trace {
    accesses: Vec<Access>,
    keys: Vec<Arc<str>>,
}

impl Trace {
    /// Reads a plain or gzipped file.
    pub fn open(path: &Path) -> Result<Self, TraceError> {
        File::open(path)
            .map_err(|error| TraceError::new(format!("cannot open it: {error}")))
            .and_then(Self::read)
            .map_err(|error| TraceError {
                file: Some(path.display().to_string()),
                ..error
            })
    }

    /// Reads plain or gzipped CSV.
    pub fn read(input: impl Read) -> Result<Self, TraceError> {
        let text = text::read(input, text::MAX_BYTES)?;
        Self::parse(&text, MAX_REQUESTS, MAX_KEYS)
    }

    /// The requests, in order.
    pub fn accesses(&self) -> &[Access] {
        &self.accesses
    }

    /// How many distinct keys the requests name.
    pub fn key_count(&self) -> u32 {
        self.keys.len() as u32
    }

    /// The key with this number, as the file spells it.
    ///
    /// # Panics
    /// If `key` is not below [`Self::key_count`].
    pub fn key(&self, key: u32) -> &str {
        &self.keys[key as usize]
    }

    fn parse(text: &str, max_requests: usize, max_keys: usize) -> Result<Self, TraceError> {
        let mut accesses = Vec::new();
        let mut keys: Vec<Arc<str>> = Vec::new();
        let mut numbers: HashMap<Arc<str>, u32> = HashMap::new();
        let too_many = |limit, what| {
            format!("a trace may hold {limit} {what} at most; keep the lines before this one")
        };
        table::for_each_row(text, |op, name, size| {
            if accesses.len() == max_requests {
                return Err(too_many(max_requests, "requests"));
            }
            let key = match numbers.get(name) {
                Some(&key) => key,
                None if keys.len() == max_keys => return Err(too_many(max_keys, "distinct keys")),
                None => {
                    let (name, key) = (Arc::from(name), keys.len() as u32);
                    keys.push(Arc::clone(&name));
                    numbers.insert(name, key);
                    key
                }
            };
            accesses.push(Access { op, key, size });
            Ok(())
        })?;
        if accesses.is_empty() {
            return Err(TraceError::new("it has a header but no requests"));
        }
        Ok(Self { accesses, keys })
    }
}

impl fmt::Debug for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Trace")
            .field("requests", &self.accesses.len())
            .field("keys", &self.keys.len())
            .finish()
    }
}

/// Why a trace cannot be read: one line, with the file and the line number where they are known.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct TraceError {
    file: Option<String>,
    line: Option<usize>,
    cause: String,
}

impl TraceError {
    fn new(cause: impl Into<String>) -> Self {
        Self {
            file: None,
            line: None,
            cause: cause.into(),
        }
    }
}

impl fmt::Display for TraceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("trace")?;
        if let Some(file) = &self.file {
            write!(f, " {file}")?;
        }
        if let Some(line) = self.line {
            write!(f, ", line {line}")?;
        }
        write!(f, ": {}", self.cause)
    }
}
