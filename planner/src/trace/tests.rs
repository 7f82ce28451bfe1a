use std::io::{self, Write};

use flate2::{Compression, write::GzEncoder};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const PLAIN: &str = "op,key,size\nget,é,2048\nput,a b,15000\ndelete,é,\n";

fn read(bytes: impl AsRef<[u8]>) -> Result<Trace, String> {
    Trace::read(bytes.as_ref()).map_err(|error| error.to_string())
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn numbers_keys_by_first_appearance() {
    let trace = read(PLAIN).unwrap();
    let rows: Vec<_> = trace
        .accesses()
        .iter()
        .map(|a| (a.op, a.key, a.size))
        .collect();
    let expected = [
        (Op::Get, 0, Some(2048)),
        (Op::Put, 1, Some(15000)),
        (Op::Delete, 0, None),
    ];
    assert_eq!(rows, expected);
    assert_eq!(
        (trace.key_count(), trace.key(0), trace.key(1)),
        (2, "é", "a b")
    );
}

#[test]
fn a_lone_key_column_is_all_reads() {
    let trace = read("Key\n007\n7\nkey\n#7\n").unwrap();
    assert_eq!(trace.key_count(), 4);
    assert!(trace.accesses().iter().all(|a| a.op == Op::Get));
}

#[test]
fn reads_a_file_alike_however_it_was_saved() {
    let utf16 = format!("\u{feff}{PLAIN}");
    let (top, bottom) = PLAIN.split_at(12);
    let mut files: Vec<Vec<u8>> = vec![
        gzip(PLAIN),
        [gzip(top), gzip(bottom)].concat(),
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        utf16.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        PLAIN.chars().map(|c| c as u8).collect(),
    ];
    let texts = [
        format!("\u{feff}{PLAIN}"),
        format!("Shop \"traffic,,\n# Exported today\nKey,Value\n\n{PLAIN}"),
        format!("sep=,\n{PLAIN},,\n  \n\n"),
        format!("```csv\n{PLAIN}```\n"),
        PLAIN.replace('\n', "\r\n"),
        PLAIN.replace('\n', "\r"),
        PLAIN.replace('\n', ",\n"),
        PLAIN.replace(',', ";"),
        PLAIN.replace(',', "\t"),
        PLAIN.replace(',', " | "),
        PLAIN.replace("put", "\u{feff}op,key,size\nput"),
        PLAIN
            .replace("2048", "\"2,048\"")
            .replace("15000", "1.5E+04"),
        PLAIN
            .replace("2048", "2048.0")
            .replace("15000", "15\u{a0}000"),
        PLAIN.replace(",a b", ", \"a b\"").trim_end().to_owned(),
        "Size,Note,KEY ,Operation\n2048,\"x,\ny\",é,READ\n15000,,a b,Set\n,,é,del".to_owned(),
    ];
    files.extend(texts.map(String::into_bytes));
    for file in files {
        assert_eq!(read(&file), read(PLAIN), "{}", file.escape_ascii());
    }
}

#[test]
fn names_the_line_and_the_cause() {
    let long_key = format!("key\n{}", "k".repeat(1025));
    let cases = [
        ("", "trace: it is empty"),
        ("op,key\n\n", "trace: it has a header but no requests"),
        ("get,1\nget,2\n", "names a `key` column"),
        (
            "title\r\nkey,op,key\r\n1,get,2",
            "line 2: two columns are named `key`",
        ),
        (
            "op,key\r\n\r\nget,1\r\n\r\nhead,1\r\n",
            "line 5: the op is \"head\"",
        ),
        (
            "op,key\rget,1\r\x1b[0m,1\r",
            "line 3: the op is \"\\u{1b}[0m\"",
        ),
        ("op,key\n,1\n", "line 2: the op is \"\""),
        (
            "op,key,size\nget,1,2\nTotal,,2\n",
            "line 3: the key is empty",
        ),
        (
            "op,key\nget,a,b\n",
            "line 2: the row has 3 cells and the header 2",
        ),
        (
            "key,note\n1,\"oops\n2,x\n3,y\n",
            "line 2: a quote opens here",
        ),
        ("key;size\n1;15.000\n", "line 2: the size is \"15.000\""),
        ("key;size\n1;15,000\n", "line 2: the size is \"15,000\""),
        ("key,size\n1,NaN\n", "line 2: the size is \"NaN\""),
        ("key,size\n1,-1\n", "line 2: the size is \"-1\""),
        ("key,size\n1,1e30\n", "line 2: the size is \"1e30\""),
        (&long_key, "line 2: the key takes 1025 bytes"),
        ("PK\x03\x04rest", "a zip archive or a workbook"),
    ];
    for (text, cause) in cases {
        let error = read(text).unwrap_err();
        assert!(error.contains(cause), "{text:?} gave {error}");
    }
}

#[test]
fn a_cut_gzip_file_is_not_a_shorter_trace() {
    let packed = gzip(PLAIN);
    for length in 2..packed.len() {
        assert!(read(&packed[..length]).unwrap_err().contains("cut short"));
    }
}

#[test]
fn refuses_input_past_its_limits() {
    let error = |result: Result<Trace, TraceError>| result.unwrap_err().to_string();
    assert!(error(Trace::read(io::repeat(0))).contains("not text"));
    let endless = text::read(io::repeat(b'x'), 1024).unwrap_err();
    assert!(endless.to_string().contains("1 KiB unpacked at most"));
    assert!(Trace::parse(PLAIN, 3, 2).is_ok());
    assert!(error(Trace::parse(PLAIN, 2, 2)).contains("line 4: a trace may hold 2 requests"));
    assert!(error(Trace::parse(PLAIN, 3, 1)).contains("line 3: a trace may hold 1 distinct"));
}

#[test]
fn a_missing_file_is_named() {
    let error = Trace::open(Path::new("no-such.csv")).unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("trace no-such.csv: cannot open it")
    );
}

#[test]
fn damaged_files_give_a_trace_or_one_line() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let marks = b"\"\r\n,; \xef\xbb\xbf\xc3\x00.e";
    for _ in 0..500 {
        let mut bytes = PLAIN.as_bytes().to_vec();
        for _ in 0..3 {
            let at = rng.random_range(0..bytes.len());
            bytes[at] = marks[rng.random_range(0..marks.len())];
        }
        match read(&bytes) {
            Ok(trace) => assert!(!trace.accesses().is_empty()),
            Err(error) => assert!(!error.contains(char::is_control), "{error:?}"),
        }
    }
}
