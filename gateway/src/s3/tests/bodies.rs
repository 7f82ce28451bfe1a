//! Upload bodies: their framing, their digests, and those that end early.

use super::client::{Request, Rig, UNSIGNED_CHUNKS};

const HELLO_ETAG: &str = "\"5d41402abc4b2a76b9719d911017c592\"";
const HELLO_CRC32: (&str, &str) = ("x-amz-checksum-crc32", "NhCmhg==");
/// The published check values, which are those of `123456789`.
pub(super) const CHECK_VALUES: [(&str, &str); 5] = [
    ("x-amz-checksum-crc32", "y/Q5Jg=="),
    ("x-amz-checksum-crc32c", "4waSgw=="),
    ("x-amz-checksum-crc64nvme", "rosUhgp5mIg="),
    ("x-amz-checksum-sha1", "98O8HYCOBHMq32eZZczDTKeuNEE="),
    (
        "x-amz-checksum-sha256",
        "FeKw08M4keuw8e9gnsQZQgwg4yDOlMZfvIwzEkSOsiU=",
    ),
];

/// The default upload of the AWS CLI: no `Content-Length`, and the checksum in a trailer.
fn with_trailer<'a>(request: Request<'a>, data: &str, (name, value): (&str, &str)) -> Request<'a> {
    let body = format!("{:x}\r\n{data}\r\n0\r\n{name}:{value}\r\n\r\n", data.len());
    let request = request
        .framed(UNSIGNED_CHUNKS, data.len())
        .header("x-amz-trailer", name);
    request.unsigned("transfer-encoding", "chunked").body(body)
}

#[tokio::test]
async fn framing_is_never_stored_as_content() {
    let forms: [fn(Request<'_>) -> Request<'_>; 5] = [
        |request| request.signed_chunks(&["hello"], None),
        |request| request.signed_chunks(&["he", "l", "lo"], Some(HELLO_CRC32)),
        |request| with_trailer(request, "hello", HELLO_CRC32),
        |request| {
            request
                .body("hello")
                .with(|it| it.body_hash = Some("UNSIGNED-PAYLOAD"))
        },
        |request| {
            request
                .body("hello")
                .unsigned("transfer-encoding", "chunked")
        },
    ];
    for rig in [Rig::start().await, Rig::without_keys().await] {
        for form in forms {
            assert_eq!(form(rig.to("PUT /b/plain")).send().await.etag(), HELLO_ETAG);
            let upload = rig.begin("parts", &[]).await;
            assert_eq!(form(rig.part(&upload, 1)).send().await.etag(), HELLO_ETAG);
            rig.complete(&upload, &[(1, HELLO_ETAG)])
                .send()
                .await
                .is(200);
            for key in ["plain", "parts"] {
                let stored = rig.get(key).await;
                assert_eq!(stored.text(), "hello");
                assert_eq!(stored.header("content-encoding"), "");
            }
        }
    }
}

#[tokio::test]
async fn framing_is_read_however_the_network_cuts_it() {
    let rig = Rig::start().await;
    let mut connection = rig.connect().await;
    for byte in rig
        .to("PUT /b/k")
        .signed_chunks(&["hel", "lo"], Some(HELLO_CRC32))
        .bytes()
    {
        connection.send(&[byte]).await;
        tokio::task::yield_now().await;
    }
    assert_eq!(connection.reply().await.etag(), HELLO_ETAG);
}

#[tokio::test]
async fn every_checksum_is_verified_and_kept() {
    let rig = Rig::start().await;
    let upload = rig.begin("k", &[]).await;
    for (name, value) in CHECK_VALUES {
        for line in ["PUT /b/ten", &format!("PUT {upload}&partNumber=1")] {
            rig.to(line)
                .header(name, value)
                .body("12345678!")
                .send()
                .await
                .fails(400, "BadDigest");
            with_trailer(rig.to(line), "12345678!", (name, value))
                .send()
                .await
                .fails(400, "BadDigest");
        }
    }
    rig.is_untouched().await;
    assert!(
        rig.to(&format!("GET {upload}"))
            .send()
            .await
            .is(200)
            .all("Part")
            .is_empty()
    );

    for (name, value) in CHECK_VALUES {
        let algorithm = name.rsplit('-').next().unwrap();
        for request in [
            rig.to("PUT /b/k").header(name, value).body("123456789"),
            rig.to("PUT /b/k")
                .header("x-amz-sdk-checksum-algorithm", algorithm)
                .body("123456789"),
            with_trailer(rig.to("PUT /b/k"), "123456789", (name, value)),
        ] {
            assert_eq!(request.send().await.header(name), value);
            let read = rig
                .to("GET /b/k")
                .header("x-amz-checksum-mode", "ENABLED")
                .send()
                .await;
            assert_eq!(read.header(name), value);
            assert_eq!(rig.get("k").await.header(name), "");
        }
    }
}

#[tokio::test]
async fn a_body_that_belies_its_head_changes_nothing() {
    let rig = Rig::start().await;
    let put = || rig.to("PUT /b/ten").body("hello");
    put()
        .header("content-md5", "eB5eJF1ptWaXm4bijSPyxw==")
        .send()
        .await
        .fails(400, "BadDigest");
    put()
        .header("content-md5", "short")
        .send()
        .await
        .fails(400, "InvalidDigest");
    put()
        .send_replacing("hello", "jello")
        .await
        .fails(400, "XAmzContentSHA256Mismatch");
    put()
        .headers(&CHECK_VALUES[..2])
        .send()
        .await
        .fails(400, "InvalidRequest");
    put()
        .header("x-amz-trailer", HELLO_CRC32.0)
        .send()
        .await
        .fails(400, "MalformedTrailerError");
    put()
        .header("x-amz-decoded-content-length", 2)
        .send()
        .await
        .fails(400, "InvalidRequest");
    let no_length = rig
        .to("PUT /b/ten")
        .send_replacing("content-length: 0\r\n", "");
    no_length.await.fails(411, "MissingContentLength");
    rig.is_untouched().await;
    put()
        .header("content-md5", "XUFAKrxLKna5cZ2REBfFkg==")
        .send()
        .await
        .is(200);
}

#[tokio::test]
async fn a_changed_chunk_or_trailer_changes_nothing() {
    let rig = Rig::start().await;
    let put = || {
        rig.to("PUT /b/ten").signed_chunks(
            &["first", "second"],
            Some(("x-amz-checksum-crc32", "AAAAAA==")),
        )
    };
    for (from, to) in [
        ("first", "fir5t"),
        ("second", "sec0nd"),
        ("AAAAAA==", "AAAAAQ=="),
        ("x-amz-trailer-signature", "x-amz-trailer-signatura"),
    ] {
        put()
            .send_replacing(from, to)
            .await
            .fails(403, "SignatureDoesNotMatch");
    }
    put().send().await.fails(400, "BadDigest");
    rig.is_untouched().await;
}

#[tokio::test]
async fn broken_framing_changes_nothing() {
    let rig = Rig::start().await;
    let trailer = "x-amz-checksum-crc32:NhCmhg==\r\n";
    for (body, code) in [
        ("5\r\nhello\r\n", "IncompleteBody"),
        ("5\r\nhel", "IncompleteBody"),
        (&format!("4\r\nhell\r\n0\r\n{trailer}"), "IncompleteBody"),
        ("5\r\nhello\r\n0\r\n\r\n", "MalformedTrailerError"),
        (
            "5\r\nhello\r\n0\r\nx-amz-checksum-crc32c:NhCmhg==\r\n",
            "BadDigest",
        ),
        ("4\r\nhello\r\n0\r\n", "InvalidRequest"),
        ("ffffffffff\r\nhello", "InvalidRequest"),
        ("five\r\nhello\r\n0\r\n", "InvalidRequest"),
        (&"0".repeat(300), "InvalidRequest"),
        (
            &format!("5\r\nhello\r\n0\r\n{}", "\r\n".repeat(20)),
            "InvalidRequest",
        ),
        (
            &format!("5\r\nhello\r\n0\r\n{trailer}\r\nmore"),
            "InvalidRequest",
        ),
    ] {
        let request = rig.to("PUT /b/ten").framed(UNSIGNED_CHUNKS, 5);
        request
            .header("x-amz-trailer", HELLO_CRC32.0)
            .body(body)
            .send()
            .await
            .fails(400, code);
    }
    rig.is_untouched().await;
}

#[tokio::test]
async fn an_upload_cut_short_is_not_published() {
    let rig = Rig::start().await;
    let upload = rig.begin("k", &[]).await;
    for line in [
        "PUT /b/ten",
        "PUT /b/new",
        &format!("PUT {upload}&partNumber=1"),
    ] {
        let plain = || rig.to(line).presigned().body([7; 100]);
        plain().hold().await.cut().await;
        plain()
            .unsigned("transfer-encoding", "chunked")
            .hold()
            .await
            .cut()
            .await;
        rig.to(line)
            .signed_chunks(&["hello"], None)
            .hold()
            .await
            .cut()
            .await;
    }
    // A later write is logged after any that these could have made.
    rig.to("PUT /later").send().await.is(200);
    rig.is_untouched().await;
    assert!(
        rig.to(&format!("GET {upload}"))
            .send()
            .await
            .is(200)
            .all("Part")
            .is_empty()
    );
}

#[tokio::test]
async fn an_empty_body_gets_its_100_continue() {
    let rig = Rig::start().await;
    let mut connection = rig.connect().await;
    for body in ["", "x"] {
        let bytes = rig
            .to("PUT /b/k")
            .unsigned("expect", "100-continue")
            .body(body)
            .bytes();
        connection
            .send(bytes.strip_suffix(body.as_bytes()).unwrap())
            .await;
        connection.reply_head().await.is(100);
        connection.send(body.as_bytes()).await;
        connection.reply().await.is(200);
        assert_eq!(rig.get("k").await.text(), body);
    }
}

#[tokio::test]
async fn oversized_bodies_are_refused_before_they_are_sent() {
    let rig = Rig::start().await;
    let announce = |line, length: u64| rig.to(line).header("content-length", length).send();
    let reply = announce("PUT /b/k", (5 << 30) + 1)
        .await
        .fails(400, "EntityTooLarge");
    assert!(reply.text().contains("5 GiB"));
    announce("PUT /b/k", 4 << 30)
        .await
        .fails(400, "EntityTooLarge");
    announce("POST /b?delete", (4 << 20) + 1)
        .await
        .fails(400, "MaxMessageLengthExceeded");
    announce("PUT /new", (4 << 20) + 1)
        .await
        .fails(400, "MaxMessageLengthExceeded");
}
