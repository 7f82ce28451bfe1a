//! Buckets and single objects: names, metadata, ranges, conditions and deletes.

use futures::future::join_all;

use super::client::{Rig, TEN_ETAG};
use crate::testing::{BLOCK, noise};

const PAST: &str = "Thu, 01 Jan 2004 00:00:00 GMT";

#[tokio::test]
async fn a_bucket_is_made_found_and_deleted() {
    let rig = Rig::start().await;
    let in_europe = |line| rig.to(line).with(|it| it.region = "eu-west-1");
    let configuration = "<CreateBucketConfiguration><LocationConstraint>eu-west-1</LocationConstraint></CreateBucketConfiguration>";
    in_europe("PUT /new")
        .body(configuration)
        .send()
        .await
        .is(200);
    in_europe("PUT /b")
        .send()
        .await
        .fails(409, "BucketAlreadyOwnedByYou");
    rig.to("PUT /b").send().await.is(200);
    rig.to("PUT /Bad_Name")
        .send()
        .await
        .fails(400, "InvalidBucketName");
    assert!(
        in_europe("GET /new?location")
            .send()
            .await
            .text()
            .contains(">eu-west-1<")
    );
    assert_eq!(
        rig.to("HEAD /new")
            .send()
            .await
            .header("x-amz-bucket-region"),
        "us-east-1"
    );

    let page = rig.to("GET /?max-buckets=2").send().await;
    assert_eq!(page.all("Name"), ["b", "default"]);
    let next = format!(
        "GET /?max-buckets=2&continuation-token={}",
        page.one("ContinuationToken")
    );
    assert_eq!(rig.to(&next).send().await.all("Name"), ["new"]);

    rig.to("DELETE /b")
        .send()
        .await
        .fails(409, "BucketNotEmpty");
    rig.to("DELETE /new").send().await.is(204);
    for line in [
        "GET /new",
        "GET /new/k",
        "PUT /new/k",
        "DELETE /new/k",
        "GET /new?location",
        "GET /new?uploads",
    ] {
        let reply = rig.to(line).send().await.fails(404, "NoSuchBucket");
        assert_eq!(
            reply.header("x-amz-request-id"),
            reply.one("RequestId").as_str()
        );
    }
    rig.is_untouched().await;
}

#[tokio::test]
async fn a_host_under_the_domain_names_a_bucket() {
    let rig = Rig::start().await;
    for (host, line) in [
        ("b.s3.test", "GET /ten"),
        ("B.S3.test:9000", "GET /ten"),
        ("s3.test:9000", "GET /b/ten"),
        ("bs3.test", "GET /b/ten"),
        ("[::1]:9000", "GET /b/ten"),
    ] {
        let reply = rig.to(line).with(|it| it.host = host.into()).send().await;
        assert_eq!(reply.text(), "0123456789", "{host}");
    }
    let hosted = |line| rig.to(line).with(|it| it.host = "b.s3.test".into()).send();
    hosted("PUT //b/k").await.is(200);
    assert_eq!(hosted("GET /").await.all("Key"), ["/b/k", "ten"]);
}

#[tokio::test]
async fn keys_are_not_paths() {
    let rig = Rig::start().await;
    let longest = "é".repeat(512);
    let mut keys = vec![
        "a",
        "/a",
        "a/",
        "a/b",
        "a//b",
        "https://example.org",
        "/",
        ".",
        "..",
        "a/../b",
        "./a",
        "A",
    ];
    keys.extend([
        "a b", "a+b", "a%20b", "a?acl", "a#b", "a\\b", " a ", "e\u{301}", "é", "😀", &longest,
    ]);
    join_all(keys.iter().map(|key| rig.put(key, key))).await;
    for key in &keys {
        assert_eq!(rig.get(key).await.text(), *key);
        assert_eq!(
            rig.gateway.engine.head("b", key).unwrap().size,
            key.len() as u64
        );
    }
    keys.push("ten");
    keys.sort_unstable();
    assert_eq!(rig.keys().await, keys);
    rig.get(&format!("{longest}a"))
        .await
        .fails(400, "KeyTooLongError");
    rig.to("GET /b/%ff").send().await.fails(400, "InvalidURI");
}

#[tokio::test]
async fn every_reply_gives_the_same_size_tag_and_time() {
    let rig = Rig::start().await;
    let listed = rig.to("GET /b?list-type=2").send().await;
    assert_eq!(
        [listed.one("Key"), listed.one("Size"), listed.one("ETag")],
        ["ten", "10", TEN_ETAG]
    );
    for line in ["GET /b/ten", "HEAD /b/ten", "GET /b/ten?versionId=null"] {
        let reply = rig.to(line).send().await.is(200);
        assert_eq!(
            (reply.header("content-length"), reply.header("etag")),
            ("10", TEN_ETAG)
        );
        let time = &reply.header("last-modified")[17..25];
        assert!(
            listed
                .one("LastModified")
                .ends_with(&format!("T{time}.000Z"))
        );
    }
    let attributes = rig
        .to("GET /b/ten?attributes")
        .header("x-amz-object-attributes", "ETag, ObjectSize");
    let attributes = attributes.send().await;
    assert_eq!(
        [attributes.one("ETag"), attributes.one("ObjectSize")],
        [TEN_ETAG.trim_matches('"'), "10"]
    );
    assert!(attributes.all("StorageClass").is_empty());
}

#[tokio::test]
async fn metadata_comes_back_as_it_was_sent() {
    let rig = Rig::start().await;
    let sent = [
        ("content-type", "text/html"),
        ("content-disposition", "inline; filename=\"café.html\""),
        ("content-encoding", "gzip"),
        ("content-language", "fr"),
        ("cache-control", "max-age=60"),
        ("expires", "0"),
        ("x-amz-meta-name", "Zoë"),
        ("x-amz-meta-encoded", "=?UTF-8?B?w6k=?="),
    ];
    rig.to("PUT /b/page")
        .headers(&sent)
        .body("<script>1</script>")
        .send()
        .await
        .is(200);
    for line in ["GET /b/page", "HEAD /b/page"] {
        let reply = rig.to(line).send().await;
        for (name, value) in sent {
            assert_eq!(reply.header(name), value);
        }
        assert!(reply.header("content-security-policy").contains("sandbox"));
        assert_eq!(reply.header("x-content-type-options"), "nosniff");
        let changed = rig
            .to(&format!("{line}?response-content-disposition=caf%C3%A9"))
            .send()
            .await;
        assert_eq!(changed.header("content-disposition"), "café");
    }
    rig.to("GET /b/page?response-expires=0%0D%0Aa:b")
        .send()
        .await
        .fails(400, "InvalidArgument");
    assert_eq!(
        rig.get("ten").await.header("content-type"),
        "application/octet-stream"
    );

    let with_metadata = |bytes| rig.to("PUT /b/k").header("x-amz-meta-a", "a".repeat(bytes));
    with_metadata(3100)
        .send()
        .await
        .fails(400, "MetadataTooLarge");
    with_metadata(3050)
        .header("x-amz-sdk-checksum-algorithm", "SHA256")
        .send()
        .await
        .is(200);
}

#[tokio::test]
async fn ranges_give_exactly_their_bytes() {
    let rig = Rig::start().await;
    let long = noise(2 * BLOCK + 2);
    rig.put("long", &long).await;
    for (key, data) in [("ten", &b"0123456789"[..]), ("long", &long)] {
        let (size, start) = (data.len(), data.len() - 4);
        for (range, bytes) in [
            (format!("{start}-"), start..size),
            (format!("{start}-{}", size + 90), start..size),
            ("-4".to_owned(), start..size),
            (format!("-{}", size + 1), 0..size),
            ("0-0".to_owned(), 0..1),
            (format!("1-{}", size - 2), 1..size - 1),
        ] {
            let ask = |method| {
                rig.to(&format!("{method} /b/{key}"))
                    .header("range", format!("bytes={range}"))
                    .send()
            };
            let reply = ask("GET").await;
            assert_eq!(reply.body, data[bytes.clone()]);
            for reply in [reply.is(206), ask("HEAD").await.is(206)] {
                let expected = format!("bytes {}-{}/{size}", bytes.start, bytes.end - 1);
                assert_eq!(reply.header("content-range"), expected.as_str());
                assert_eq!(
                    reply.header("content-length"),
                    bytes.len().to_string().as_str()
                );
            }
        }
    }
}

#[tokio::test]
async fn ranges_that_hold_nothing_or_make_no_sense() {
    let rig = Rig::start().await;
    rig.put("empty", "").await;
    let ask = |key, range| rig.to(&format!("GET /b/{key}")).header("range", range);
    for (key, range, size) in [
        ("empty", "bytes=0-", 0),
        ("ten", "bytes=10-", 10),
        ("ten", "bytes=-0", 10),
    ] {
        let reply = ask(key, range).send().await.fails(416, "InvalidRange");
        assert_eq!(
            reply.header("content-range"),
            format!("bytes */{size}").as_str()
        );
    }
    let reply = ask("empty", "bytes=-1").send().await.is(200);
    assert_eq!((reply.header("content-range"), reply.body.len()), ("", 0));
    for range in ["bytes=5-2", "bytes=0-1,4-5", "lines=1-2"] {
        assert_eq!(ask("ten", range).send().await.is(200).text(), "0123456789");
    }
    ask("ten", "bytes=1-2")
        .header("if-range", TEN_ETAG)
        .send()
        .await
        .is(206);
    ask("ten", "bytes=1-2")
        .header("if-range", "\"older\"")
        .send()
        .await
        .is(200);
}

#[tokio::test]
async fn a_range_comes_without_the_whole_objects_checksum() {
    let rig = Rig::start().await;
    rig.to("PUT /b/ten")
        .header("x-amz-checksum-crc32", "poTHxg==")
        .body("0123456789")
        .send()
        .await
        .is(200);
    for line in ["GET /b/ten", "HEAD /b/ten"] {
        let read = || rig.to(line).header("x-amz-checksum-mode", "ENABLED");
        assert_eq!(
            read().send().await.header("x-amz-checksum-crc32"),
            "poTHxg=="
        );
        let part = read().header("range", "bytes=0-3").send().await.is(206);
        assert_eq!(part.header("x-amz-checksum-crc32"), "");
    }
}

#[tokio::test]
async fn conditional_reads_follow_the_order_of_http() {
    let rig = Rig::start().await;
    let modified = rig.get("ten").await.header("last-modified").to_owned();
    let (weak, list) = (format!("W/{TEN_ETAG}"), format!("\"other\", {TEN_ETAG}"));
    let cases: [(&[(&str, &str)], u16); 13] = [
        (&[("if-match", &list)], 200),
        (&[("if-match", TEN_ETAG.trim_matches('"'))], 200),
        (&[("if-match", "\"other\"")], 412),
        (&[("if-match", &weak)], 412),
        (&[("if-none-match", &weak)], 304),
        (&[("if-none-match", "*")], 304),
        (&[("if-modified-since", &modified)], 304),
        (&[("if-modified-since", PAST)], 200),
        (&[("if-modified-since", "yesterday")], 200),
        (&[("if-unmodified-since", &modified)], 200),
        (&[("if-unmodified-since", PAST)], 412),
        (
            &[("if-match", TEN_ETAG), ("if-unmodified-since", PAST)],
            200,
        ),
        (
            &[
                ("if-none-match", "\"other\""),
                ("if-modified-since", &modified),
            ],
            200,
        ),
    ];
    for (headers, status) in cases {
        for line in ["GET /b/ten", "HEAD /b/ten"] {
            let reply = rig.to(line).headers(headers).send().await;
            assert_eq!(reply.status, status, "{headers:?}");
            assert_eq!(reply.header("etag").is_empty(), status == 412);
        }
    }
}

#[tokio::test]
async fn one_of_many_racing_conditional_writes_wins() {
    let rig = Rig::start().await;
    for (key, name, value) in [("new", "if-none-match", "*"), ("ten", "if-match", TEN_ETAG)] {
        let put = |racer| {
            rig.to(&format!("PUT /b/{key}"))
                .header(name, value)
                .body(format!("racer {racer}"))
        };
        // All have begun, and would have passed an early check, before the first one ends.
        let held = join_all((0..16).map(|racer| put(racer).hold())).await;
        let replies = join_all(held.into_iter().map(|held| held.finish())).await;
        let winner = replies
            .iter()
            .position(|reply| reply.status == 200)
            .unwrap();
        assert_eq!(
            replies.iter().filter(|reply| reply.status == 412).count(),
            15
        );
        assert_eq!(rig.get(key).await.text(), format!("racer {winner}"));
    }
    rig.to("PUT /b/absent")
        .header("if-match", "*")
        .send()
        .await
        .fails(404, "NoSuchKey");
}

#[tokio::test]
async fn a_delete_can_be_conditional() {
    let rig = Rig::start().await;
    rig.to("DELETE /b/ten")
        .header("if-match", "\"other\"")
        .send()
        .await
        .fails(412, "PreconditionFailed");
    let listed = "<Delete><Object><Key>ten</Key><ETag>other</ETag></Object><Object><Key>ten</Key><VersionId>7</VersionId></Object></Delete>";
    let reply = rig.to("POST /b?delete").body(listed).send().await.is(200);
    assert_eq!(reply.all("Code"), ["PreconditionFailed", "InvalidArgument"]);
    rig.is_untouched().await;
    rig.to("DELETE /b/ten?versionId=null")
        .header("if-match", TEN_ETAG)
        .send()
        .await
        .is(204);
    rig.get("ten").await.fails(404, "NoSuchKey");
    rig.to("DELETE /b/ten").send().await.is(204);
}

fn delete_document<'a>(keys: impl IntoIterator<Item = &'a str>) -> String {
    let objects: String = keys
        .into_iter()
        .map(|key| format!("<Object><Key>{key}</Key></Object>"))
        .collect();
    format!("<Delete>{objects}</Delete>")
}

#[tokio::test]
async fn delete_objects_takes_any_digest_and_checks_it() {
    let rig = Rig::start().await;
    let delete = |keys| rig.to("POST /b?delete").body(delete_document(keys));
    for digest in [
        ("x-amz-checksum-crc32", "ASV1ug=="),
        ("content-md5", "gqozZQKOtJIKINxi8HZW6g=="),
    ] {
        delete(["ten", "other"])
            .headers(&[digest])
            .send()
            .await
            .fails(400, "BadDigest");
        rig.is_untouched().await;
        let reply = delete(["ten", "absent"])
            .headers(&[digest])
            .send()
            .await
            .is(200);
        assert_eq!(
            reply.all("Deleted"),
            ["<Key>ten</Key>", "<Key>absent</Key>"]
        );
        assert!(rig.keys().await.is_empty());
        rig.put("ten", "0123456789").await;
    }
}

#[tokio::test]
async fn delete_objects_deletes_only_what_it_names() {
    let rig = Rig::start().await;
    let delete = |document: String| rig.to("POST /b?delete").body(document).send();
    delete(delete_document(["ten"; 1001]))
        .await
        .fails(400, "MalformedXML");
    delete(delete_document(["ten<![CDATA[ths]]>"]))
        .await
        .fails(400, "MalformedXML");
    rig.put("<a> & b", "").await;
    let quiet = delete_document([" ten ", "&lt;a&gt; &amp; b"])
        .replace("</Delete>", "<Quiet>true</Quiet></Delete>");
    assert!(delete(quiet).await.is(200).all("Deleted").is_empty());
    rig.is_untouched().await;
    let names: Vec<_> = (0..1000).map(|number| number.to_string()).collect();
    assert_eq!(
        delete(delete_document(names.iter().map(String::as_str)))
            .await
            .all("Deleted")
            .len(),
        1000
    );
}

#[tokio::test]
async fn delete_objects_reads_every_character_reference() {
    let rig = Rig::start().await;
    let delete = |key| rig.to("POST /b?delete").body(delete_document([key])).send();
    for (key, escaped) in [
        ("😀 😀", "&#x1F600; &#128512;"),
        // As a listing gives it.
        ("\u{1}\r", "&#x1;&#xD;"),
        ("<&#x1F600;", "&#60;&#38;#x1F600;"),
        ("&#1;", "&amp;#1;"),
    ] {
        rig.put(key, "").await;
        delete(escaped).await.is(200);
        rig.is_untouched().await;
    }
    for escaped in ["ten&#xD800;", "ten&#x110000;", "ten&#;", "ten&#1"] {
        delete(escaped).await.fails(400, "MalformedXML");
    }
    rig.is_untouched().await;
}
