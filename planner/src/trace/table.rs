//! From text to rows: finds the header and the separator, and reads each cell.

use csv::{ReaderBuilder, StringRecord};

use super::{Op, TraceError};

/// How far down the header may stand.
const HEADER_LINES: usize = 100;
const MAX_KEY_BYTES: usize = 1024;
/// The largest object that S3 takes.
const MAX_SIZE: u64 = 5 << 40;
const SEPARATORS: [u8; 4] = *b",;\t|";
const LINE_ENDS: [char; 2] = ['\n', '\r'];

const KEY_NAMES: &[&str] = &["key"];
const OP_NAMES: &[&str] = &["op", "operation", "method"];
const SIZE_NAMES: &[&str] = &["size", "bytes"];
const OPS: [(Op, &[&str]); 3] = [
    (Op::Get, &["get", "read"]),
    (Op::Put, &["put", "write", "set"]),
    (Op::Delete, &["delete", "del"]),
];

/// Calls `visit` with each request's operation, key and size. Its error is given a line number.
pub(super) fn for_each_row(
    text: &str,
    mut visit: impl FnMut(Op, &str, Option<u64>) -> Result<(), String>,
) -> Result<(), TraceError> {
    let header = Header::find(text)?;
    let body = &text[header.end..];
    let mut reader = reader(body, header.separator);
    let mut row = StringRecord::new();
    loop {
        let start = reader.position().byte() as usize;
        let at_line = |cause| error_at(text, header.end + start, cause);
        if !reader
            .read_record(&mut row)
            .map_err(|error| at_line(error.to_string()))?
        {
            return Ok(());
        }
        let raw = body[start..reader.position().byte() as usize].trim();
        if raw.contains(LINE_ENDS) && raw.matches('"').count() % 2 == 1 {
            return Err(at_line("a quote opens here and is never closed".into()));
        }
        if raw != "```" && !header.is_filler(&row) {
            let (op, key, size) = header.read(&row).map_err(at_line)?;
            visit(op, key, size).map_err(at_line)?;
        }
    }
}

struct Header {
    names: StringRecord,
    separator: u8,
    key: usize,
    op: Option<usize>,
    size: Option<usize>,
    /// Where its line ends in the text.
    end: usize,
}

impl Header {
    fn find(text: &str) -> Result<Self, TraceError> {
        if text.trim().is_empty() {
            return Err(TraceError::new("it is empty"));
        }
        let mut end = 0;
        let mut found: Vec<Self> = text
            .split_inclusive(LINE_ENDS)
            .map(|line| {
                end += line.len();
                (line, end)
            })
            .filter(|(line, _)| !line.trim().is_empty())
            .take(HEADER_LINES)
            .filter_map(|(line, end)| SEPARATORS.iter().find_map(|&s| Self::of(line, s, end)))
            .collect();
        if found.is_empty() {
            return Err(TraceError::new(format!(
                "none of its first {HEADER_LINES} lines names a `key` column; \
                 add a header such as `op,key,size`"
            )));
        }
        // Export details above the table may well have a cell that says "Key".
        let fullest = found.iter().position(|header| header.op.is_some());
        let header = found.swap_remove(fullest.unwrap_or(0));
        for names in [KEY_NAMES, OP_NAMES, SIZE_NAMES] {
            let name = names[0];
            let count = header.names.iter().filter(|c| is_one_of(c, &[name]));
            if count.count() > 1 {
                let cause = format!("two columns are named `{name}`; rename one");
                return Err(error_at(text, header.end.saturating_sub(2), cause));
            }
        }
        Ok(header)
    }

    fn of(line: &str, separator: u8, end: usize) -> Option<Self> {
        let names = reader(line, separator).into_records().next()?.ok()?;
        let column = |wanted: &[&str]| {
            let named = |name| names.iter().position(|cell| is_one_of(cell, &[name]));
            wanted.iter().copied().find_map(named)
        };
        Some(Self {
            key: column(KEY_NAMES)?,
            op: column(OP_NAMES),
            size: column(SIZE_NAMES),
            names,
            separator,
            end,
        })
    }

    /// Whether a row is blank, or the header again, as in files that were joined.
    fn is_filler(&self, row: &StringRecord) -> bool {
        row.iter().all(|cell| clean(cell).is_empty())
            || (row.len() > 1 && row.iter().map(clean).eq(self.names.iter().map(clean)))
    }

    fn read<'a>(&self, row: &'a StringRecord) -> Result<(Op, &'a str, Option<u64>), String> {
        let columns = self.names.len();
        if row.iter().skip(columns).any(|cell| !clean(cell).is_empty()) {
            return Err(format!(
                "the row has {} cells and the header {columns}; put quotes around a cell that contains {:?}",
                row.len(),
                char::from(self.separator),
            ));
        }
        let cell = |column| clean(row.get(column).unwrap_or_default());
        let key = check_key(cell(self.key))?;
        let op = self.op.map_or(Ok(Op::Get), |at| parse_op(cell(at)))?;
        let size = self.size.map(cell).filter(|size| !size.is_empty());
        let size = size.map(|size| parse_size(size, self.separator));
        Ok((op, key, size.transpose()?))
    }
}

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes())
}

/// A cell without its padding. The CSV reader leaves quotes in place when a space precedes them.
fn clean(cell: &str) -> &str {
    let trimmed = cell.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    let inner = trimmed.strip_prefix('"').and_then(|c| c.strip_suffix('"'));
    match inner {
        Some(inner) if !cell.starts_with('"') => inner,
        _ => trimmed,
    }
}

fn is_one_of(cell: &str, words: &[&str]) -> bool {
    let cell = clean(cell);
    words.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

fn check_key(key: &str) -> Result<&str, String> {
    match key.len() {
        0 => Err("the key is empty; fill it in, or remove the row if it is not a request".into()),
        1..=MAX_KEY_BYTES => Ok(key),
        bytes => Err(format!(
            "the key takes {bytes} bytes, and a key may take {MAX_KEY_BYTES} at most"
        )),
    }
}

fn parse_op(cell: &str) -> Result<Op, String> {
    OPS.iter()
        .find_map(|(op, words)| is_one_of(cell, words).then_some(*op))
        .ok_or_else(|| format!("the op is {}; write get, put or delete", quote(cell)))
}

fn parse_size(cell: &str, separator: u8) -> Result<u64, String> {
    let is_grouped_by = |mark: fn(char) -> bool| {
        let mut groups = cell.split(mark).map(str::len);
        matches!(groups.next(), Some(1..=3)) && groups.all(|digits| digits == 3)
    };
    // Where commas do not separate cells they may be decimal marks, and a point may be either.
    let grouped = is_grouped_by(char::is_whitespace)
        || (separator == b',' && is_grouped_by(|mark| mark == ','));
    let ambiguous = cell.contains('.') && is_grouped_by(|mark| mark == '.');
    let digits = cell.replace(|c: char| grouped && (c == ',' || c.is_whitespace()), "");
    match digits.parse::<f64>() {
        Ok(size)
            if !ambiguous && size.fract() == 0.0 && (0.0..=MAX_SIZE as f64).contains(&size) =>
        {
            Ok(size as u64)
        }
        _ => Err(format!(
            "the size is {}; write whole bytes in plain digits, up to {MAX_SIZE}, or leave it empty",
            quote(cell)
        )),
    }
}

/// A cell as an error shows it: short, on one line, and with no control characters.
fn quote(cell: &str) -> String {
    format!("{:?}", cell.chars().take(40).collect::<String>())
}

/// An error for the first line at or after `offset` that is not empty.
fn error_at(text: &str, offset: usize, cause: String) -> TraceError {
    let rest = text[text.floor_char_boundary(offset)..].trim_start_matches(LINE_ENDS);
    let before = &text[..text.len() - rest.len()];
    let breaks = before.matches(LINE_ENDS).count() - before.matches("\r\n").count();
    TraceError {
        line: Some(breaks + 1),
        ..TraceError::new(cause)
    }
}
