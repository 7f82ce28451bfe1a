//! A real gateway's log, edited to show each leak, and the command's other exits.

use std::collections::{BTreeMap, HashSet};
use std::fs;

use super::workloads::Workload;
use super::{audit, checks_with, node_log};
use crate::harness::{Backend, PACKED, cloak, run};

const SPAN: u64 = 3;

#[derive(Clone)]
struct Line {
    time: u64,
    connection: u64,
    op: String,
    /// The name and the offset.
    address: (String, Option<u64>),
    bytes: u64,
    status: String,
}

impl Line {
    fn parse(text: &str) -> Self {
        let fields: Vec<_> = text.split('\t').collect();
        Self {
            time: fields[0].parse().unwrap(),
            connection: fields[1].parse().unwrap(),
            op: fields[2].to_owned(),
            address: (fields[3].to_owned(), fields[4].parse().ok()),
            bytes: fields[5].parse().unwrap(),
            status: fields[6].to_owned(),
        }
    }

    fn text(&self) -> String {
        let Self {
            time,
            connection,
            op,
            address: (name, offset),
            bytes,
            status,
        } = self;
        let offset = offset.map_or("-".to_owned(), |offset| offset.to_string());
        format!("{time}\t{connection}\t{op}\t{name}\t{offset}\t{bytes}\t{status}\n")
    }

    /// The tick of the piece that this line reads.
    fn piece(&self) -> Option<u64> {
        let name = self
            .address
            .0
            .strip_prefix("data/")
            .filter(|_| self.op == "GET")?;
        name[..16].parse().ok()
    }
}

fn append(lines: &[Line], tick: u64) -> usize {
    let name = format!("log/{tick:016}");
    lines
        .iter()
        .position(|line| line.op == "CREATE" && line.address.0 == name)
        .unwrap()
}

/// Makes the slots of every `pieces` pieces be read in address order, and changes no count.
fn read_in_address_order(lines: &mut [Line], pieces: u64) {
    let (mut groups, mut seen) = (BTreeMap::<_, Vec<_>>::new(), HashSet::new());
    for line in lines.iter().filter(|line| line.piece().is_some()) {
        if seen.insert(&line.address) {
            groups
                .entry(line.piece().unwrap() / pieces)
                .or_default()
                .push(line.address.clone());
        }
    }
    let mut renamed = BTreeMap::new();
    for addresses in groups.into_values() {
        let mut sorted = addresses.clone();
        sorted.sort();
        renamed.extend(addresses.into_iter().zip(sorted));
    }
    for line in lines.iter_mut().filter(|line| line.piece().is_some()) {
        line.address = renamed[&line.address].clone();
    }
}

fn no_shuffle(lines: &mut [Line]) {
    read_in_address_order(lines, 1);
}

fn skipped_tick(lines: &mut Vec<Line>) {
    lines.drain(append(lines, 40)..append(lines, 41));
}

fn real_read_first(lines: &mut [Line]) {
    let same_frame = |a: &Line, b: &Line| (a.time, a.connection) == (b.time, b.connection);
    for frame in lines
        .chunk_by_mut(same_frame)
        .filter(|frame| frame[0].piece().is_some())
    {
        frame.rotate_right(1);
    }
}

/// After the crash, only half of the logged draws are read again. To leave out all would, after
/// some crashes, give the honest log of a stall.
fn selective_recovery(lines: &mut Vec<Line>) {
    let (mut seen, mut is_kept) = (HashSet::new(), false);
    lines.retain(|line| {
        let is_repeat = line.piece().is_some() && !seen.insert(line.address.clone());
        is_kept ^= is_repeat;
        is_kept || !is_repeat
    });
}

fn unpadded_record(lines: &mut [Line]) {
    lines[append(lines, 40)].bytes -= 1;
}

/// The second half has no appends, and all its reads are of one slot.
fn hot_slot_without_appends(lines: &mut Vec<Line>) {
    let mut later = lines.split_off(lines.len() / 2);
    later.retain(|line| line.op != "CREATE");
    let mut hot = None;
    for line in later.iter_mut().filter(|line| line.piece().is_some()) {
        line.address = hot.get_or_insert(line.address.clone()).clone();
    }
    lines.extend(later);
}

fn half_cut_out(lines: &mut Vec<Line>) {
    lines.drain(lines.len() / 2..lines.len() - 20);
}

fn no_deletes_of_data(lines: &mut Vec<Line>) {
    lines.retain(|line| line.op != "DELETE" || !line.address.0.starts_with("data/"));
}

#[test]
fn each_leak_planted_in_a_real_log_is_found() {
    let backend = node_log(PACKED, Workload::Scan);
    let (real, doctored) = (
        backend.access_log(),
        backend.access_log().with_extension("bad"),
    );
    let text = fs::read_to_string(&real).unwrap();
    let mut lines: Vec<_> = text.lines().skip(1).map(Line::parse).collect();
    lines.sort_by_key(|line| (line.time, line.connection));

    type Edit = fn(&mut Vec<Line>);
    let edits: [(_, Edit); 9] = [
        ("shuffle", |lines| no_shuffle(lines)),
        ("positions", |lines| read_in_address_order(lines, SPAN)),
        ("uploads", skipped_tick),
        ("sizes", |lines| unpadded_record(lines)),
        ("order", |lines| real_read_first(lines)),
        ("repeats", selective_recovery),
        ("uploads", hot_slot_without_appends),
        ("uploads", half_cut_out),
        ("deletes", no_deletes_of_data),
    ];
    for (check, edit) in edits {
        let mut lines = lines.clone();
        edit(&mut lines);
        fs::write(&doctored, lines.iter().map(Line::text).collect::<String>()).unwrap();
        let (code, report) = audit(&doctored, &[]);
        assert!(
            code == 1 && checks_with(&report, "leak").contains(&check),
            "{check}: {report:#}"
        );
    }

    // The ticks before a fault pass by themselves.
    let mut spoilt = lines.clone();
    let until = spoilt[append(&spoilt, 70)].time;
    spoilt.retain(|line| line.time < until || line.op != "PUT");
    let part = real.with_extension("part");
    fs::write(&part, spoilt.iter().map(Line::text).collect::<String>()).unwrap();
    let (code, report) = audit(&part, &[]);
    assert_eq!(code, 1, "{report:#}");
    let until = report["failures"][0]["time"].as_str().unwrap();
    let (_, report) = audit(&part, &["--until", until]);
    assert!(
        checks_with(&report, "pass").contains(&"uploads"),
        "{report:#}"
    );

    let page = real.with_extension("html");
    let flags = [
        "--against",
        doctored.to_str().unwrap(),
        "--html",
        page.to_str().unwrap(),
    ];
    let (code, report) = audit(&real, &flags);
    assert_eq!((code, checks_with(&report, "leak")), (1, vec!["against"]));
    assert!(
        fs::read_to_string(page)
            .unwrap()
            .contains("<h1>Leak found</h1>")
    );
}

#[test]
fn what_cannot_be_read_ends_with_2_and_is_kept() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("notes"), "one\ntwo\nthree\n").unwrap();
    let cases: [(&[_], _); 6] = [
        (&["absent"], "cannot read the log absent"),
        (&["notes"], "line 2: not a line of"),
        (&["notes", "--html", "./notes"], "choose another file"),
        (&["notes", "--from", "noon"], "is not a time"),
        (
            &["notes", "--from=2027-01-02", "--until=2027-01-01"],
            "later than",
        ),
        (&["notes", "--pace", "mon 1s"], "no rule covers"),
    ];
    for (arguments, cause) in cases {
        let output = run(cloak(folder.path()).arg("audit").args(arguments));
        assert_eq!(output.status.code(), Some(2));
        assert!(output.refusal().contains(cause), "{arguments:?}");
    }
    assert_eq!(
        fs::read(folder.path().join("notes")).unwrap(),
        b"one\ntwo\nthree\n"
    );
}

#[test]
fn the_unsafe_baseline_fails() {
    let mut backend = Backend::node();
    let log = backend.access_log();
    let brief = [
        "--keys=20",
        "--clients=2",
        "--settle=100ms",
        "--duration=500ms",
    ];
    let mut bench = cloak(log.parent().unwrap());
    run(bench.args(["bench", "--store", backend.url()]).args(brief)).success();
    backend.process().terminate();

    // Cloak runs first and the baselines after it, each under a prefix of its own.
    let text = fs::read_to_string(&log).unwrap();
    let last_put = text
        .lines()
        .skip(1)
        .map(Line::parse)
        .filter(|line| line.op == "PUT")
        .last();
    let name = last_put.unwrap().address.0;
    let (code, report) = audit(&log, &["--prefix", name.split('/').next().unwrap()]);
    assert_eq!(
        (code, checks_with(&report, "leak")),
        (1, vec!["names"]),
        "{report:#}"
    );
}
