use serde_json::json;

use super::{DIGITS, DIGITS_ETAG, TEN};
use crate::testing::{BLOCK, TestGateway, noise};

#[tokio::test]
async fn values_of_every_size_come_back_and_go_away() {
    let (_gateway, mut client) = TestGateway::with_client().await;
    for size in [
        0,
        1,
        BLOCK - 1,
        BLOCK,
        BLOCK + 1,
        64 << 10,
        (64 << 10) + 1,
        1 << 20,
    ] {
        let etag = client.put("/v1/default/k", noise(size)).await;
        let reply = client.get("/v1/default/k").await;
        assert_eq!((reply.status, reply.header("etag")), (200, &*etag));
        assert!(reply.body == noise(size), "{size} bytes");
    }
    for _ in 0..2 {
        assert_eq!(
            client.request("DELETE /v1/default/k", &[], "").await.status,
            204
        );
    }
    assert_eq!(
        client.get("/v1/default/k").await.problem(),
        "404 no_such_key"
    );
    assert_eq!(
        client.get("/v1/other/k").await.problem(),
        "404 no_such_bucket"
    );
}

#[tokio::test]
async fn put_head_get_and_the_listing_agree() {
    let (_gateway, mut client) = TestGateway::with_client().await;
    assert_eq!(client.put(TEN, DIGITS).await, DIGITS_ETAG);
    let head = client.request(&format!("HEAD {TEN}"), &[], "").await;
    for reply in [head, client.get(TEN).await] {
        let described = ["etag", "content-length", "content-type"].map(|name| reply.header(name));
        assert_eq!(described, [DIGITS_ETAG, "10", "application/octet-stream"]);
    }
    let page = client.get("/v1/default").await.json();
    let modified = page["objects"][0]["modified"].as_str().unwrap();
    let listed = json!({"key": "ten", "size": 10, "etag": DIGITS_ETAG, "modified": modified});
    assert_eq!(page, json!({"objects": [listed], "next": null}));
    let modified = httpdate::fmt_http_date(humantime::parse_rfc3339(modified).unwrap());
    assert_eq!(client.get(TEN).await.header("last-modified"), modified);
}

#[tokio::test]
async fn keys_are_not_paths() {
    let (_gateway, mut client) = TestGateway::with_client().await;
    let keys = [
        ("a", "a"),
        ("/a", "/a"),
        ("a/", "a/"),
        ("a/b", "a/b"),
        ("a//b", "a//b"),
        ("a/../b", "a/../b"),
        ("..", ".."),
        ("https://example.org", "https://example.org"),
        ("a%20b", "a b"),
        ("a+b", "a+b"),
        ("a%252Fb", "a%2Fb"),
        ("100%", "100%"),
        ("%3Fx=1&%23", "?x=1&#"),
        ("%C3%A9", "\u{e9}"),
        ("e%CC%81", "e\u{301}"),
        ("%00%0D%0A", "\0\r\n"),
    ];
    for (in_path, key) in keys {
        client.put(&format!("/v1/default/{in_path}"), key).await;
    }
    for (in_path, key) in keys {
        assert_eq!(
            client.get(&format!("/v1/default/{in_path}")).await.text(),
            key
        );
        let in_query: String = form_urlencoded::byte_serialize(key.as_bytes()).collect();
        assert_eq!(
            client
                .get(&format!("/v1/default?key={in_query}"))
                .await
                .text(),
            key
        );
    }
    let page: crate::ObjectList =
        serde_json::from_value(client.get("/v1/default").await.json()).unwrap();
    let mut sorted = keys.map(|(_, key)| key);
    sorted.sort_unstable();
    assert_eq!(
        page.objects
            .iter()
            .map(|object| &object.key)
            .collect::<Vec<_>>(),
        sorted
    );
}

#[tokio::test]
async fn the_key_parameter_serves_every_method() {
    let (_gateway, mut client) = TestGateway::with_client().await;
    client.put("/v1/default?key=..", DIGITS).await;
    assert_eq!(
        client
            .request("HEAD /v1/default?key=..", &[], "")
            .await
            .header("etag"),
        DIGITS_ETAG
    );
    assert_eq!(
        client
            .request("DELETE /v1/default?key=..", &[], "")
            .await
            .status,
        204
    );
    assert_eq!(
        client.get("/v1/default?key=..").await.problem(),
        "404 no_such_key"
    );
}

#[tokio::test]
async fn a_request_that_is_not_understood_changes_nothing() {
    let (gateway, mut client) = TestGateway::with_client().await;
    client.put(TEN, DIGITS).await;
    gateway.engine.create_bucket("empty").await.unwrap();
    let too_long = format!("PUT /v1/default/{}", "k".repeat(1025));
    for (line, problem) in [
        ("PUT /v1/default/ten?tagging", "400 bad_request"),
        ("DELETE /v1/default/ten?tagging", "400 bad_request"),
        ("DELETE /v1/default/ten?key=ten", "400 bad_request"),
        ("DELETE /v1/default?key=ten&key=other", "400 bad_request"),
        ("DELETE /v1/empty?kye=ten", "400 bad_request"),
        ("DELETE /v1/empty?key=", "400 invalid_key"),
        ("DELETE /v1/empty/", "400 invalid_key"),
        ("PUT /v1/forgot-the-key", "400 bad_request"),
        ("PUT /v1/default/%FF", "400 invalid_key"),
        ("PUT /v1/default?key=%FF", "400 bad_request"),
        (&too_long, "400 invalid_key"),
        ("POST /v1/missing", "404 no_such_bucket"),
        ("POST /v1/default/ten", "405 method_not_allowed"),
        ("PATCH /v1/default", "405 method_not_allowed"),
        ("PUT /default/ten", "404 no_such_route"),
    ] {
        assert_eq!(
            gateway.request(line, &[], "new").await.problem(),
            problem,
            "{line}"
        );
    }
    let piece = gateway
        .request(
            &format!("PUT {TEN}"),
            &["Content-Range: bytes 0-2/10"],
            "new",
        )
        .await;
    assert_eq!(piece.problem(), "400 bad_request");
    assert_eq!(client.get(TEN).await.text(), DIGITS);
    assert_eq!(
        client.get("/v1/default").await.json()["objects"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    assert_eq!(gateway.engine.buckets().unwrap().len(), 2);
}

#[tokio::test]
async fn headers_that_describe_the_value_are_kept_and_no_others() {
    let (gateway, mut client) = TestGateway::with_client().await;
    let kept = [
        "content-type: text/html; charset=utf-8",
        "content-encoding: gzip",
        "x-amz-meta-by: Zoë",
    ];
    let sent = [
        &kept[..],
        &["Set-Cookie: a=b", "Content-Security-Policy: default-src *"],
    ]
    .concat();
    assert_eq!(
        client
            .request(&format!("PUT {TEN}"), &sent, DIGITS)
            .await
            .status,
        200
    );
    let reply = client.get(TEN).await;
    for (name, value) in kept.map(|header| header.split_once(": ").unwrap()) {
        assert_eq!(reply.header(name), value);
    }
    let guards = [
        "set-cookie",
        "content-security-policy",
        "x-content-type-options",
    ];
    assert_eq!(
        guards.map(|name| reply.header(name)),
        ["", "sandbox", "nosniff"]
    );

    client
        .request(
            &format!("PUT {TEN}"),
            &["Content-Type: application/octet-stream"],
            "",
        )
        .await;
    assert_eq!(gateway.engine.head("default", "ten").unwrap().metadata, []);
    let large = format!("x-amz-meta-large: {}", "x".repeat(5000));
    assert_eq!(
        client
            .request(&format!("PUT {TEN}"), &[&large], "")
            .await
            .problem(),
        "400 metadata_too_large"
    );
}

#[tokio::test]
async fn ranges_are_exact_also_across_blocks() {
    let (_gateway, mut client) = TestGateway::with_client().await;
    let (size, get) = (2 * BLOCK + 10, "GET /v1/default/k");
    client.put("/v1/default/k", noise(size)).await;
    for (header, range) in [
        ("6-".to_owned(), 6..size),
        ("6-999999".to_owned(), 6..size),
        ("-14".to_owned(), size - 14..size),
        (format!("{}-{BLOCK}", BLOCK - 1), BLOCK - 1..BLOCK + 1),
    ] {
        let reply = client
            .request(get, &[&format!("Range: bytes={header}")], "")
            .await;
        let position = format!("bytes {}-{}/{size}", range.start, range.end - 1);
        assert_eq!(
            (reply.status, reply.header("content-range")),
            (206, &*position)
        );
        assert!(reply.body == noise(size)[range], "{header}");
    }

    client.put("/v1/default/k", "").await;
    let past = client.request(get, &["Range: bytes=0-"], "").await;
    assert_eq!(
        (&*past.problem(), past.header("content-range")),
        ("416 range_not_satisfiable", "bytes */0")
    );
    assert_eq!(
        client.request(get, &["Range: bytes=-1"], "").await.status,
        200
    );
}

#[tokio::test]
async fn a_download_keeps_its_version_while_the_key_is_replaced() {
    let (gateway, mut reader) = TestGateway::with_client().await;
    reader.put("/v1/default/k", noise(6 << 20)).await;
    reader.send_head("GET /v1/default/k", &[]).await;
    let mut reply = reader.reply_head().await;
    gateway.client().await.put("/v1/default/k", "new").await;
    reader.read_body(&mut reply).await;
    assert!(reply.body == noise(6 << 20));
}

#[tokio::test]
async fn a_stopped_engine_is_alive_but_not_ready() {
    let (gateway, mut client) = TestGateway::with_client().await;
    assert_eq!(client.get("/readyz").await.status, 200);
    gateway.engine.stop().await.unwrap();
    assert_eq!(client.get("/healthz").await.status, 200);
    for path in ["/readyz", TEN, "/v1/default"] {
        let reply = client.get(path).await;
        assert_eq!(
            (&*reply.problem(), reply.header("retry-after")),
            ("503 unavailable", "1")
        );
    }
}
