//! The node's record of every request: what `cloak audit` judges.
//!
//! Each start of the node appends the line `#cloak-node-log 1`. Every other line is one item, with
//! these fields between tabs: the arrival of its frame in Unix microseconds, the connection's
//! number, the operation, the name with its prefix, the offset or `-`, the bytes stored or
//! returned, and an HTTP-like status.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use cloak_storage::{ObjectName, Operation};
use tokio::sync::mpsc;

use crate::objects::Miss;

const FIRST_LINE: &[u8] = b"#cloak-node-log 1\n";
/// When this many batches wait for the disk, serving waits too: a log with gaps proves nothing.
const QUEUE_BATCHES: usize = 64;

pub(crate) struct Entry {
    pub(crate) arrival_micros: u64,
    pub(crate) operation: Operation,
    /// `None` for a listing of everything.
    pub(crate) name: Option<ObjectName>,
    pub(crate) offset: Option<u64>,
    pub(crate) bytes: usize,
    pub(crate) miss: Option<Miss>,
}

pub(crate) struct Batch {
    pub(crate) connection: u64,
    pub(crate) prefix: Arc<str>,
    pub(crate) entries: Vec<Entry>,
}

pub(crate) fn open(path: &Path) -> io::Result<File> {
    let mut file = File::options().create(true).append(true).open(path)?;
    file.write_all(FIRST_LINE)?;
    Ok(file)
}

/// The queue, and the blocking work that empties it into `file` until every sender is gone.
pub(crate) fn writer(
    mut file: impl Write,
) -> (mpsc::Sender<Batch>, impl FnOnce() -> io::Result<()>) {
    let (sender, mut batches) = mpsc::channel::<Batch>(QUEUE_BATCHES);
    let work = move || {
        let (mut waiting, mut lines) = (Vec::new(), Vec::new());
        while batches.blocking_recv_many(&mut waiting, QUEUE_BATCHES) > 0 {
            for batch in waiting.drain(..) {
                batch.format(&mut lines)?;
            }
            file.write_all(&lines)?;
            lines.clear();
        }
        Ok(())
    };
    (sender, work)
}

impl Batch {
    fn format(&self, lines: &mut Vec<u8>) -> io::Result<()> {
        let Self {
            connection,
            prefix,
            entries,
        } = self;
        let slash = if prefix.is_empty() { "" } else { "/" };
        for Entry {
            arrival_micros,
            operation,
            name,
            offset,
            bytes,
            miss,
        } in entries
        {
            let name = name
                .as_ref()
                .map_or(if prefix.is_empty() { "-" } else { "" }, ObjectName::as_str);
            write!(
                lines,
                "{arrival_micros}\t{connection}\t{operation}\t{prefix}{slash}{name}\t"
            )?;
            match offset {
                Some(offset) => write!(lines, "{offset}")?,
                None => lines.push(b'-'),
            }
            let status = match miss {
                None => "200",
                Some(Miss::NotFound) => "404",
                Some(Miss::Exists) => "412",
                Some(Miss::Truncated) => "416",
                Some(Miss::Full) => "507",
            };
            writeln!(lines, "\t{bytes}\t{status}")?;
        }
        Ok(())
    }
}
