//! A store as a folder of plain files: `BUCKET/KEY`, and a manifest for all that a file cannot say.
//!
//! No bucket's name holds `_`, so [`OWN`] is free for the manifest, and for the values whose keys
//! make no safe path.

mod export;
mod import;
mod manifest;

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

pub(super) use self::export::Export;
pub(super) use self::import::read;

const OWN: &str = "_cloak";
const MANIFEST: &str = "_cloak/manifest.jsonl";
/// Exists from the start of an export until all of it is verified.
const UNFINISHED: &str = "_cloak/unfinished";

fn open(path: &Path) -> io::Result<BufReader<File>> {
    File::open(path).map(|file| BufReader::with_capacity(1 << 16, file))
}

/// Reads the next `len` bytes into `block`, or as many as are left.
fn read_block(input: &mut impl Read, len: usize, block: &mut Vec<u8>) -> io::Result<usize> {
    block.clear();
    input.take(len as u64).read_to_end(block)
}
