use cloak_engine::Settings;
use serde_json::{Value, json};

use super::{DIGITS, DIGITS_ETAG, STALE_ETAG, TEN};
use crate::testing::{Client, TestGateway, engine_with, eventually, noise};
use crate::wire::{self, Operation};
use crate::{Limits, Options};

const POST: &str = "POST /v1/default";
const BINARY: &str = "Content-Type: application/vnd.cloak.operations";

async fn run_json(client: &mut Client, operations: Value) -> Value {
    let body = json!({"operations": operations}).to_string();
    client.request(POST, &[], body).await.json()["results"].take()
}

async fn run_binary<'a>(
    client: &mut Client,
    operations: impl IntoIterator<Item = Operation<'a>>,
) -> Vec<(u16, Vec<u8>)> {
    let reply = client
        .request(POST, &[BINARY], wire::encode_request(operations))
        .await;
    assert_eq!(
        (reply.status, reply.header("content-type")),
        (200, wire::CONTENT_TYPE)
    );
    let outcomes = wire::decode_reply(&reply.body).unwrap();
    outcomes
        .iter()
        .map(|outcome| (outcome.status, outcome.body.to_vec()))
        .collect()
}

async fn with_sixteen_places() -> TestGateway {
    let engine = engine_with(Settings {
        max_requests: Some(16),
        ..Settings::default()
    })
    .await;
    TestGateway::over(engine, Options::default()).await
}

#[tokio::test]
async fn each_json_operation_has_its_own_result() {
    let (_gateway, mut client) = TestGateway::with_client().await;
    client.put("/v1/default/doomed", "").await;
    let writes = json!([
        {"op": "put", "key": "ten", "value": DIGITS, "content_type": "text/plain", "if_none_match": "*"},
        {"op": "put", "key": "bytes", "base64": "AP8=\n"},
        {"op": "put", "key": "never", "value": "", "if_match": STALE_ETAG},
        {"op": "put", "key": "", "value": ""},
        {"op": "delete", "key": "doomed"},
    ]);
    let results = run_json(&mut client, writes).await;
    assert_eq!(
        [0, 1, 2, 3, 4].map(|index| &results[index]["status"]),
        [200, 200, 412, 400, 204]
    );
    assert_eq!(client.get(TEN).await.header("content-type"), "text/plain");
    assert_eq!(client.get("/v1/default/bytes").await.body, [0, 255]);

    let reads = ["ten", "bytes", "never", "doomed"].map(|key| json!({"op": "get", "key": key}));
    let results = run_json(&mut client, json!(reads)).await;
    assert_eq!(
        results[0],
        json!({"status": 200, "etag": DIGITS_ETAG, "value": DIGITS})
    );
    assert_eq!(results[1]["base64"], "AP8=");
    assert_eq!(
        [&results[2]["code"], &results[3]["code"]],
        ["no_such_key"; 2]
    );
}

#[tokio::test]
async fn json_saved_on_windows_reads_the_same() {
    let (_gateway, mut client) = TestGateway::with_client().await;
    let text = "\u{feff}{\"operations\":\r\n[{\"op\": \"put\", \"key\": \"é\", \"value\": \"0123456789\"}]}\r\n";
    for body in [
        text.into(),
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    ] {
        assert_eq!(
            client.request(POST, &[], body).await.json()["results"][0]["etag"],
            DIGITS_ETAG
        );
    }
}

#[tokio::test]
async fn a_malformed_request_runs_none_of_its_operations() {
    let (_gateway, mut client) = TestGateway::with_client().await;
    let good = json!({"op": "put", "key": "ten", "value": DIGITS});
    for bad in [
        json!({"op": "put", "key": "k"}),
        json!({"op": "put", "key": "k", "value": "", "base64": ""}),
        json!({"op": "put", "key": "k", "base64": "!"}),
        json!({"op": "put", "key": "k", "value": "", "if_mtach": "*"}),
        json!({"op": "put", "key": "k", "value": "", "content_type": "a\r\nb: c"}),
        json!({"op": "get", "key": "k", "if_match": "*"}),
        json!({"op": "delete", "key": "k", "value": ""}),
        json!({"op": "copy", "key": "k"}),
    ] {
        let reply = client
            .request(POST, &[], json!({"operations": [good, bad]}).to_string())
            .await;
        assert_eq!(reply.problem(), "400 bad_request", "{bad}");
    }
    let binary = wire::encode_request(
        [Operation::Put {
            key: "ten",
            value: b"x",
        }; 2],
    );
    assert_eq!(
        client
            .request(POST, &[BINARY], &binary[..binary.len() - 1])
            .await
            .problem(),
        "400 bad_request"
    );
    assert_eq!(client.get(TEN).await.status, 404);
}

#[tokio::test]
async fn more_operations_than_the_engine_admits_all_succeed_in_order() {
    let gateway = with_sixteen_places().await;
    let mut client = gateway.client().await;
    // Other clients leave fewer places than one request may take.
    let _others = [(); 13].map(|()| gateway.engine.upload("default", "other", None).unwrap());
    let keys: Vec<_> = (0..100).map(|number| number.to_string()).collect();
    let puts = keys.iter().map(|key| Operation::Put {
        key,
        value: key.as_bytes(),
    });
    assert_eq!(
        run_binary(&mut client, puts).await,
        vec![(200, Vec::new()); 100]
    );

    let gets = keys.iter().map(|key| Operation::Get { key });
    let values: Vec<_> = keys
        .iter()
        .map(|key| (200, key.clone().into_bytes()))
        .collect();
    assert_eq!(run_binary(&mut client, gets).await, values);
    let last = [
        Operation::Delete { key: "0" },
        Operation::Get { key: "100" },
    ];
    assert_eq!(
        run_binary(&mut client, last).await,
        [(204, Vec::new()), (404, b"no_such_key".to_vec())]
    );
}

#[tokio::test]
async fn a_request_waits_for_a_busy_engine_but_not_for_ever() {
    let gateway = with_sixteen_places().await;
    let mut client = gateway.client().await;
    let others = [(); 16].map(|()| gateway.engine.upload("default", "other", None).unwrap());
    let large = noise(2 * crate::testing::BLOCK);
    let puts = [("small", &b"x"[..]), ("large", &large)];
    let puts = puts.map(|(key, value)| Operation::Put { key, value });
    let busy = vec![(503, b"busy".to_vec()); 2];
    assert_eq!(run_binary(&mut client, puts).await, busy);

    let refused = gateway.engine.stats().refused;
    let leave = async {
        let is_waiting = async || gateway.engine.stats().refused > refused;
        eventually("the large value is turned away", is_waiting).await;
        drop(others);
    };
    let mut second = gateway.client().await;
    let small = run_binary(&mut client, [puts[0]]);
    let results = tokio::join!(small, run_binary(&mut second, [puts[1]]), leave);
    assert_eq!(
        [results.0, results.1],
        [[(200, Vec::new())], [(200, Vec::new())]]
    );
}

#[tokio::test]
async fn count_request_and_reply_are_bounded() {
    let (gateway, mut client) = TestGateway::with_client().await;
    let get = Operation::Get { key: "k" };
    assert_eq!(
        run_binary(&mut client, vec![get; wire::MAX_OPERATIONS])
            .await
            .len(),
        wire::MAX_OPERATIONS
    );
    let too_many = wire::MAX_OPERATIONS + 2;
    let json = json!({"operations": vec![json!({"op": "get", "key": "k"}); too_many]});
    for (headers, body) in [
        (&[BINARY][..], wire::encode_request(vec![get; too_many])),
        (&[], json.to_string().into_bytes()),
        (&[], vec![b' '; wire::MAX_REQUEST_BYTES + 1]),
    ] {
        assert_eq!(
            gateway.request(POST, headers, body).await.problem(),
            "413 request_too_large"
        );
    }
    let mut endless = gateway.client().await;
    endless
        .send_head(POST, &["Transfer-Encoding: chunked"])
        .await;
    endless
        .send(format!(
            "ffffffff\r\n{}",
            " ".repeat(wire::MAX_REQUEST_BYTES + 1)
        ))
        .await;
    assert_eq!(endless.reply().await.problem(), "413 request_too_large");

    client
        .put("/v1/default/k", noise(wire::MAX_REPLY_BYTES / 64))
        .await;
    let results = run_binary(&mut client, [get; 65]).await;
    assert!(results[..64].iter().all(|(status, _)| *status == 200));
    assert_eq!(results[64], (413, b"reply_too_large".to_vec()));
}

#[tokio::test]
async fn requests_share_a_memory_cap_and_give_it_back() {
    let limits = Limits {
        buffer_bytes: 1 << 20,
        ..Limits::default()
    };
    let gateway = TestGateway::start(Options {
        limits,
        ..Options::default()
    })
    .await;
    let mut client = gateway.client().await;
    client.put("/v1/default/k", noise(300_000)).await;
    let get = Operation::Get { key: "k" };
    for _ in 0..4 {
        let results = run_binary(&mut client, [get; 2]).await;
        let mut statuses = [results[0].0, results[1].0];
        statuses.sort_unstable();
        assert_eq!(statuses, [200, 503]);
    }
    let large = wire::encode_request([Operation::Put {
        key: "k",
        value: &noise(600_000),
    }]);
    assert_eq!(
        gateway.request(POST, &[BINARY], large).await.problem(),
        "503 busy"
    );
    assert_eq!(run_binary(&mut client, [get]).await[0].0, 200);
}

#[tokio::test]
async fn a_single_put_does_not_wait_behind_a_long_request() {
    let engine = engine_with(Settings {
        interval: Some(std::time::Duration::from_millis(100)),
        ..Settings::default()
    })
    .await;
    let gateway = TestGateway::over(engine, Options::default()).await;
    let keys: Vec<_> = (0..1500).map(|number| number.to_string()).collect();
    // Too large to share a block.
    let value = &vec![0; crate::testing::BLOCK / 2 + 1];
    let puts = wire::encode_request(keys.iter().map(|key| Operation::Put { key, value }));
    let (mut long, mut single) = (gateway.client().await, gateway.client().await);
    long.send_head(POST, &[BINARY, &format!("Content-Length: {}", puts.len())])
        .await;
    long.send(puts).await;
    let stats = || gateway.engine.stats();
    eventually("the long request fills the queue", async || {
        stats().waiting_blocks > 800
    })
    .await;
    let before = stats();
    single.put(TEN, DIGITS).await;
    let placed = stats().blocks_written - before.blocks_written;
    assert!(placed < before.waiting_blocks, "{placed} blocks went first");
}
