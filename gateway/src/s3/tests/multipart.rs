//! Multipart uploads.

use futures::future::join;

use super::bodies::CHECK_VALUES;
use super::client::Rig;
use crate::testing::{BLOCK, eventually};

const MIN_PART: usize = 5 << 20;

#[tokio::test]
async fn every_reply_gives_the_multipart_etag_of_s3() {
    let etag = "\"62109206880d38a4010a98e11243924a-1\"";
    let rig = Rig::start().await;
    let upload = rig.begin("k", &[("content-type", "text/plain")]).await;
    let part = rig.part(&upload, 3).body("hello").send().await.etag();
    rig.get("k").await.fails(404, "NoSuchKey");
    // The second time is a client's retry after a lost reply.
    for _ in 0..2 {
        assert_eq!(
            rig.complete(&upload, &[(3, &part)])
                .send()
                .await
                .one("ETag"),
            etag
        );
    }
    rig.complete(&upload, &[(4, &part)])
        .send()
        .await
        .fails(404, "NoSuchUpload");
    for line in ["GET /b/k", "HEAD /b/k"] {
        let reply = rig.to(line).header("if-match", etag).send().await;
        assert_eq!(
            (reply.header("etag"), reply.header("content-type")),
            (etag, "text/plain")
        );
    }
    assert_eq!(rig.to("GET /b?prefix=k").send().await.one("ETag"), etag);
    let attributes = rig
        .to("GET /b/k?attributes")
        .header("x-amz-object-attributes", "ETag");
    assert_eq!(attributes.send().await.one("ETag"), etag.trim_matches('"'));
}

#[tokio::test]
async fn parts_are_joined_and_can_be_read_apart() {
    let rig = Rig::start().await;
    let data: Vec<u8> = (0..MIN_PART + 8).map(|index| (index % 251) as u8).collect();
    let (first, second) = data.split_at(MIN_PART + 1);
    let scheme = [
        ("x-amz-checksum-algorithm", "CRC32"),
        ("x-amz-checksum-type", "FULL_OBJECT"),
    ];
    let upload = rig.begin("k", &scheme).await;
    let (two, one) = join(
        rig.part(&upload, 7).body(second).send(),
        rig.part(&upload, 2).body(first).send(),
    )
    .await;
    rig.part(&upload, 5).body("left out").send().await.is(200);

    let page = rig
        .to(&format!("GET {upload}&part-number-marker=2&max-parts=1"))
        .send()
        .await;
    assert_eq!(
        [
            page.one("PartNumber"),
            page.one("NextPartNumberMarker"),
            page.one("IsTruncated")
        ],
        ["5", "5", "true"]
    );
    let (one, two) = (one.etag(), two.etag());
    let complete = || rig.complete(&upload, &[(2, &one), (7, &two)]);
    complete()
        .header("x-amz-checksum-crc32", "AAAAAA==")
        .send()
        .await
        .fails(400, "BadDigest");
    complete()
        .header("x-amz-mp-object-size", 1)
        .send()
        .await
        .fails(400, "InvalidRequest");
    let completed = complete()
        .header("x-amz-checksum-crc32", "zYJXsg==")
        .send()
        .await;
    assert_eq!(
        completed.one("ETag"),
        "\"f3e34321187eea968bc8a04ae513492a-2\""
    );

    let across = rig.to("GET /b/k").header("range", "bytes=-20").send().await;
    assert_eq!(across.body, data[data.len() - 20..]);
    let part = rig
        .to("GET /b/k?partNumber=2")
        .header("x-amz-checksum-mode", "ENABLED")
        .send()
        .await
        .is(206);
    assert_eq!(
        (&part.body[..], part.header("x-amz-mp-parts-count")),
        (second, "2")
    );
    assert_eq!(part.header("x-amz-checksum-crc32"), "twahYw==");
    rig.to("GET /b/k?partNumber=3")
        .send()
        .await
        .fails(400, "InvalidPart");
    let attributes = rig
        .to("GET /b/k?attributes")
        .header("x-amz-object-attributes", "ObjectParts");
    assert_eq!(
        attributes.send().await.all("Size"),
        [first.len().to_string(), second.len().to_string()]
    );
}

#[tokio::test]
async fn an_objects_checksum_follows_from_its_parts() {
    let rig = Rig::start().await;
    for (algorithm, expected) in [
        ("CRC32", "7kxlUA==-1"),
        ("CRC64NVME", CHECK_VALUES[2].1),
        ("SHA256", "KSsNAHVmgy25S/rmic1w0at3KBH9RLn0nYVQ7p6mpJQ=-1"),
    ] {
        let upload = rig
            .begin("k", &[("x-amz-checksum-algorithm", algorithm)])
            .await;
        let etag = rig
            .part(&upload, 1)
            .headers(&CHECK_VALUES[..1])
            .body("123456789")
            .send()
            .await
            .etag();
        let listed = format!(
            "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{etag}</ETag><Checksum{algorithm}>AAAA</Checksum{algorithm}></Part></CompleteMultipartUpload>"
        );
        rig.to(&format!("POST {upload}"))
            .body(listed)
            .send()
            .await
            .fails(400, "InvalidPart");
        let completed = rig.complete(&upload, &[(1, &etag)]).send().await;
        assert_eq!(completed.one(&format!("Checksum{algorithm}")), expected);
    }
    let impossible = [
        ("x-amz-checksum-algorithm", "SHA1"),
        ("x-amz-checksum-type", "FULL_OBJECT"),
    ];
    rig.to("POST /b/k?uploads")
        .headers(&impossible)
        .send()
        .await
        .fails(400, "InvalidRequest");
}

#[tokio::test]
async fn a_refused_completion_leaves_the_upload_open() {
    let rig = Rig::start().await;
    let upload = rig.begin("ten", &[]).await;
    let one = rig.part(&upload, 1).body("one").send().await.etag();
    let two = rig.part(&upload, 2).body("two").send().await.etag();
    let cases: [(&[(u32, &str)], &str); 6] = [
        (&[], "MalformedXML"),
        (&[(1, &two)], "InvalidPart"),
        (&[(3, &two)], "InvalidPart"),
        (&[(2, &two), (1, &one)], "InvalidPartOrder"),
        (&[(1, &one), (1, &one)], "InvalidPartOrder"),
        (&[(1, &one), (2, &two)], "EntityTooSmall"),
    ];
    for (parts, code) in cases {
        rig.complete(&upload, parts).send().await.fails(400, code);
    }
    let complete = || rig.complete(&upload, &[(2, &two)]);
    complete()
        .header("if-none-match", "*")
        .send()
        .await
        .fails(412, "PreconditionFailed");
    for number in [0, 10_001, 65_537] {
        rig.part(&upload, number)
            .send()
            .await
            .fails(400, "InvalidArgument");
    }
    rig.part(&upload.replace("/ten", "/other"), 1)
        .send()
        .await
        .fails(404, "NoSuchUpload");
    rig.is_untouched().await;
    complete().send().await.is(200);
    assert_eq!(rig.get("ten").await.text(), "two");
}

#[tokio::test]
async fn a_part_in_flight_does_not_revive_an_aborted_upload() {
    let rig = Rig::start().await;
    let used = || rig.gateway.engine.stats().used_blocks;
    let upload = rig.begin("k", &[]).await;
    let data = vec![7; 3 * BLOCK];
    let etag = rig.part(&upload, 1).body(&data).send().await.etag();
    let held = rig.part(&upload, 2).body(&data).hold().await;
    rig.to(&format!("DELETE {upload}")).send().await.is(204);
    held.finish().await.fails(404, "NoSuchUpload");
    rig.complete(&upload, &[(1, &etag)])
        .send()
        .await
        .fails(404, "NoSuchUpload");
    rig.is_untouched().await;
    assert!(
        rig.to("GET /b?uploads")
            .send()
            .await
            .is(200)
            .all("Upload")
            .is_empty()
    );
    eventually("the parts' room is freed", async || used() == 1).await;
}

#[tokio::test]
async fn a_part_in_flight_does_not_change_a_completed_object() {
    let rig = Rig::start().await;
    let upload = rig.begin("k", &[]).await;
    let etag = rig.part(&upload, 1).body("first try").send().await.etag();
    let held = rig.part(&upload, 1).body("second try").hold().await;
    rig.complete(&upload, &[(1, &etag)]).send().await.is(200);
    held.finish().await.fails(404, "NoSuchUpload");
    rig.to(&format!("DELETE {upload}"))
        .send()
        .await
        .fails(404, "NoSuchUpload");
    assert_eq!(rig.get("k").await.text(), "first try");
}
