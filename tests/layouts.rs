//! Both layouts on each kind of server: values come back, and the server holds what it should.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use cloak_storage::{Operation, Read};
use cloak_storage_s3::test_server::Fault;

use crate::harness::{Backend, Client, ONE_SLOT, PACKED, Site, noise, wait_until};

/// What sealing adds to a block.
const SEAL_BYTES: usize = 17;
const PIECE_BYTES: usize = 16 * (4096 + SEAL_BYTES);
const SLOT_BYTES: usize = 8192 + SEAL_BYTES;
/// Around the block sizes of both shapes.
const SIZES: [usize; 8] = [0, 1, 4095, 4096, 4097, 8192, 8193, 50_000];
const SECRET: &str = "words-that-the-server-must-not-see";

#[test]
fn packed_on_the_node() {
    keeps_values(&Backend::node(), PACKED, PIECE_BYTES);
}

#[test]
fn one_slot_on_the_node() {
    keeps_values(&Backend::node(), ONE_SLOT, SLOT_BYTES);
}

#[test]
fn packed_on_express() {
    keeps_values(&Backend::express(), PACKED, PIECE_BYTES);
}

#[test]
fn one_slot_on_s3() {
    keeps_values(&Backend::s3(), ONE_SLOT, SLOT_BYTES);
}

#[test]
fn packed_on_an_s3_server_that_falters() {
    let backend = Backend::s3();
    let server = backend.test_server();
    // A delay of nothing lets a request pass, which spaces the faults out.
    let sound = Fault::Delay(Duration::ZERO);
    for (operation, fault, gap) in [
        (Operation::Create, Fault::DropReply, 8),
        (Operation::Create, Fault::Conflict, 3),
        (Operation::Put, Fault::DropReply, 3),
        (Operation::Put, Fault::SlowDown, 3),
        (Operation::Get, Fault::CutBody, 20),
        (Operation::Get, Fault::SlowDown, 20),
        (Operation::Delete, Fault::PartialDelete, 1),
    ]
    .repeat(5)
    {
        server.inject(operation, sound, gap);
        server.inject(operation, fault, 1);
    }
    keeps_values(&backend, PACKED, PIECE_BYTES);
}

fn keeps_values(backend: &Backend, shape: &[&str], object_bytes: usize) {
    let site = Site::new(backend);
    site.init(shape);
    let mut gateway = site.serve(&["--cache=0"]);
    let client = gateway.client();
    for version in 0..2 {
        each_size(|size| {
            client
                .insist("PUT", &path(size), value(size, version))
                .success()
        });
        has_version(&client, version);
    }

    // Once the oldest object is younger than all writes, every block has been moved.
    let written = backend.names("data/").pop();
    wait_until("the objects are replaced", || {
        (backend.names("data/").first() > written.as_ref()).then_some(())
    });
    has_version(&client, 1);
    gateway.terminate().success();

    let reads: Vec<_> = backend
        .names("")
        .into_iter()
        .map(|name| Read { name, range: None })
        .collect();
    let objects = backend.with_store(async |store| store.get(&reads).await);
    let mut sizes = BTreeSet::new();
    for (read, object) in reads.iter().zip(objects) {
        let object = object.unwrap();
        assert!(
            !String::from_utf8_lossy(&object).contains(SECRET),
            "{} is not sealed",
            read.name
        );
        sizes.extend(
            read.name
                .as_str()
                .split_once('/')
                .map(|(folder, _)| (folder, object.len())),
        );
    }
    assert!(
        matches!(Vec::from_iter(&sizes)[..], [("data", size), ("log", _)] if *size == object_bytes),
        "{sizes:?}"
    );
}

fn has_version(client: &Client, version: u64) {
    each_size(|size| {
        assert!(
            client.value(&path(size)) == Some(value(size, version)),
            "size {size}"
        )
    });
}

/// Side by side, since each request takes several ticks.
fn each_size<T: Send>(request: impl Fn(usize) -> T + Sync) {
    let request = &request;
    std::thread::scope(|scope| {
        for size in SIZES {
            scope.spawn(move || request(size));
        }
    });
}

fn path(size: usize) -> String {
    format!("/v1/default/{SECRET}-{size}")
}

fn value(size: usize, version: u64) -> Bytes {
    Bytes::from(
        [
            SECRET.as_bytes(),
            &noise(size as u64 + (version << 32), size),
        ]
        .concat(),
    )
    .slice(..size)
}
