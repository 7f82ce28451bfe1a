//! A file of many blocks goes in through one gateway and comes out through the next.

use sha2::{Digest, Sha256};

use crate::harness::{Backend, Site, noise};

#[test]
fn six_mib_on_s3() {
    keeps_its_checksum(
        &Backend::s3(),
        6 << 20,
        &["--capacity=8MiB", "--block-size=32KiB", "--batch=32"],
    );
}

#[test]
#[ignore = "needs minio"]
fn two_hundred_mib_on_minio() {
    keeps_its_checksum(
        &Backend::minio(),
        200 << 20,
        &["--capacity=256MiB", "--block-size=256KiB", "--batch=48"],
    );
}

fn keeps_its_checksum(backend: &Backend, size: usize, shape: &[&str]) {
    let site = Site::new(backend);
    site.init(
        &[
            shape,
            &["--interval=50ms", "--span=1", "--depth=2", "--write-area=0"],
        ]
        .concat(),
    );
    let file = noise(1, size);
    let checksum = Sha256::digest(&file);
    // A lease that lapsed on a busy machine would cut the transfer off.
    let flags = ["--lease=100s"];

    let mut gateway = site.serve(&flags);
    gateway
        .client()
        .insist("PUT", "/v1/default/large", file)
        .success();
    gateway.terminate().success();

    let gateway = site.serve(&flags);
    let copy = gateway.client().value("/v1/default/large").unwrap();
    assert_eq!((copy.len(), Sha256::digest(&copy)), (size, checksum));
}
