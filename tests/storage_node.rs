//! `cloak storage-node`.

use cloak_storage::conformance;

use crate::harness::{Backend, Site, run};

#[test]
fn conforms_and_completes_its_log_when_it_stops() {
    let mut node = Backend::node();
    node.with_store(async |store| conformance::check(store).await)
        .unwrap();
    node.names("last/");
    node.process().terminate().success();
    let log = std::fs::read_to_string(node.access_log()).unwrap();
    assert!(log.starts_with("#cloak-node-log 1\n") && log.ends_with("\tLIST\tlast/\t-\t0\t200\n"));
}

#[test]
fn refuses_a_port_in_use() {
    let node = Backend::node();
    let address = node.url().trim_start_matches("tcp://");
    let line = run(Site::new(&node)
        .cloak()
        .args(["storage-node", "--listen", address]))
    .refusal();
    assert!(
        line.contains(address) && line.contains("choose another"),
        "{line}"
    );
}

#[cfg(target_os = "linux")]
#[test]
fn refuses_to_serve_what_it_cannot_log() {
    let folder = tempfile::tempdir().unwrap();
    let flags = [
        "storage-node",
        "--listen",
        "127.0.0.1:0",
        "--access-log",
        "/dev/full",
    ];
    let line = run(crate::harness::cloak(folder.path()).args(flags)).refusal();
    assert!(line.contains("cannot write the access log"), "{line}");
}
