use super::{DIGITS, DIGITS_ETAG, TEN};
use crate::testing::{CAPACITY, TestGateway, eventually, noise};

const CHUNKED: &str = "Transfer-Encoding: chunked";
const EXPECT: &str = "Expect: 100-continue";

#[tokio::test]
async fn an_upload_cut_short_changes_nothing() {
    let (gateway, mut client) = TestGateway::with_client().await;
    client.put(TEN, DIGITS).await;
    for path in [TEN, "/v1/default/new"] {
        for (framing, sent) in [
            ("Content-Length: 100", noise(40)),
            ("Content-Length: 1000000", noise(999_999)),
            (CHUNKED, b"5\r\nhello\r\n".to_vec()),
            (CHUNKED, b"5\r\nhello\r\nnot a size\r\n".to_vec()),
        ] {
            let mut cut = gateway.client().await;
            cut.send_head(&format!("PUT {path}"), &[framing]).await;
            cut.send(sent).await;
            cut.hang_up().await;
            assert_eq!(
                cut.reply().await.problem(),
                "400 incomplete_body",
                "{framing}"
            );
        }
    }
    assert_eq!(client.get(TEN).await.text(), DIGITS);
    assert_eq!(client.get("/v1/default/new").await.status, 404);
    eventually("the space is free again", async || {
        gateway.engine.stats().used_blocks == 1
    })
    .await;
}

#[tokio::test]
async fn chunk_framing_is_not_stored_and_other_framing_is_refused() {
    let (_gateway, mut client) = TestGateway::with_client().await;
    client.send_head(&format!("PUT {TEN}"), &[CHUNKED]).await;
    client
        .send("4;note\r\n0123\r\n6\r\n456789\r\n0\r\nx-trailer: 1\r\n\r\n")
        .await;
    assert_eq!(client.reply().await.header("etag"), DIGITS_ETAG);
    assert_eq!(client.get(TEN).await.text(), DIGITS);

    client
        .send_head(&format!("PUT {TEN}"), &["Transfer-Encoding: gzip, chunked"])
        .await;
    assert_eq!(client.reply().await.problem(), "400 bad_request");
}

#[tokio::test]
async fn continue_is_sent_once_for_any_body_even_an_empty_one() {
    let (_gateway, mut client) = TestGateway::with_client().await;
    for value in ["", "x", ""] {
        let length = format!("Content-Length: {}", value.len());
        client
            .send_head("PUT /v1/default/k", &[EXPECT, &length])
            .await;
        assert_eq!(client.reply().await.status, 100);
        client.send(value).await;
        assert_eq!(client.reply().await.status, 200);
        assert_eq!(client.get("/v1/default/k").await.text(), value);
    }
}

#[tokio::test]
async fn an_upload_that_cannot_fit_is_refused_before_its_body() {
    let (gateway, mut client) = TestGateway::with_client().await;
    client.put(TEN, DIGITS).await;
    for (length, problem) in [(CAPACITY + 1, "413 too_large"), (CAPACITY, "507 full")] {
        let mut upload = gateway.client().await;
        upload
            .send_head(
                "PUT /v1/default/k",
                &[EXPECT, &format!("Content-Length: {length}")],
            )
            .await;
        assert_eq!(upload.reply().await.problem(), problem);
    }
}

#[tokio::test]
async fn a_client_that_sends_everything_first_still_hears_why_it_was_refused() {
    let (gateway, _) = TestGateway::with_client().await;
    let reply = gateway
        .request("PUT /v1/missing/k", &[], vec![0; 16 << 20])
        .await;
    assert_eq!(
        (&*reply.problem(), reply.header("connection")),
        ("404 no_such_bucket", "close")
    );
}
