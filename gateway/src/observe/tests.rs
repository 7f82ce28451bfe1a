use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use super::Status;
use crate::Options;
use crate::testing::{BLOCK, CAPACITY, TestGateway, eventually, private_file, with_tokens};

const TWO_GETS: &str =
    r#"{"operations": [{"op": "get", "key": "private"}, {"op": "get", "key": "b\n"}]}"#;

/// A gateway that has answered three requests, with four operations.
async fn used_gateway() -> TestGateway {
    let gateway = TestGateway::start(Options::default()).await;
    let mut client = gateway.client().await;
    client.put("/v1/default/private", "value").await;
    client.request("POST /v1/default", &[], TWO_GETS).await;
    client
        .request("INVENTED /v1/default/private", &[], "")
        .await;
    client.get("/readyz").await;
    eventually("the engine has counted the object", async || {
        gateway.engine.stats().objects == 1
    })
    .await;
    gateway
}

/// The metric names in `text` that are no series of `metrics`.
fn unknown_names<'a>(text: &'a str, metrics: &str) -> Vec<&'a str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let exists = |name| {
        metrics
            .lines()
            .any(|line| line.split([' ', '{']).next() == Some(name))
    };
    words
        .filter(|word| word.starts_with("cloak_") && !exists(word))
        .collect()
}

fn lines_of(log: &Path) -> Vec<Value> {
    fs::read_to_string(log)
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[tokio::test]
async fn the_status_and_the_metrics_count_the_load_and_name_no_key() {
    let gateway = used_gateway().await;
    let status: Status =
        serde_json::from_value(gateway.request("GET /status.json", &[], "").await.json()).unwrap();
    assert_eq!(
        (&*status.health, status.monthly_cost_usd),
        ("serving", Some(12.5))
    );
    assert_eq!(
        (
            status.clients.requests,
            status.clients.operations,
            status.engine.used_blocks
        ),
        (3, 4, 1)
    );

    let metrics = gateway.request("GET /metrics", &[], "").await;
    for line in [
        r#"cloak_request_duration_seconds_count{api="rest",method="PUT",code="200"} 1"#,
        r#"cloak_request_duration_seconds_count{api="rest",method="other",code="405"} 1"#,
        r#"cloak_health{state="serving"} 1"#,
        r#"cloak_health{state="stalled"} 0"#,
        "cloak_operations_total 4",
        "cloak_objects 1",
        "cloak_monthly_cost_usd 12.5",
        &format!("cloak_free_bytes {}.0", CAPACITY - BLOCK),
    ] {
        assert!(
            metrics.text().lines().any(|found| found == line),
            "{line} is not in {}",
            metrics.text()
        );
    }
    assert!(!metrics.text().contains("private"));
}

#[tokio::test]
async fn the_dashboard_the_alerts_and_the_manual_name_only_metrics_that_exist() {
    let metrics = used_gateway().await.request("GET /metrics", &[], "").await;
    assert_eq!(
        unknown_names("cloak_ticks_total / cloak_ticks", metrics.text()),
        ["cloak_ticks"]
    );
    for file in [
        "infra/grafana-dashboard.json",
        "infra/alerts.yml",
        "docs/operations.md",
    ] {
        let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(file))
            .unwrap();
        assert!(
            !unknown_names(&text, "").is_empty(),
            "{file} names no metric"
        );
        assert_eq!(unknown_names(&text, metrics.text()), [""; 0], "{file}");
    }
}

#[tokio::test]
async fn the_access_log_says_who_asked_for_what_and_holds_no_secret() {
    let folder = tempfile::tempdir().unwrap();
    let (log, rotated) = (folder.path().join("log"), folder.path().join("log.1"));
    let tokens = private_file("the-secret-of-ada name=ada");
    let gateway = TestGateway::start(Options {
        access_log: Some(log.clone()),
        ..with_tokens(&tokens)
    })
    .await;
    let ada = ["Authorization: Bearer the-secret-of-ada"];
    gateway
        .request("PUT /v1/default?key=private", &ada, "secret value")
        .await;
    gateway.request("POST /v1/default", &ada, TWO_GETS).await;
    gateway.request("GET /healthz", &[], "").await;
    fs::rename(&log, &rotated).unwrap();
    gateway.reloader.reload().unwrap();
    gateway
        .request("GET /v1/default/private?X-Amz-Signature=secret", &[], "")
        .await;

    let lines = [lines_of(&rotated), lines_of(&log)];
    let gist = |line: &Value| {
        json!(["token", "method", "path", "query", "status"].map(|field| &line[field]))
    };
    assert_eq!(lines.each_ref().map(Vec::len), [2, 1]);
    assert_eq!(
        gist(&lines[0][0]),
        json!(["ada", "PUT", "/v1/default", "key=private", 200])
    );
    let operations = json!([{"op": "get", "key": "private", "status": 200}, {"op": "get", "key": "b\n", "status": 404}]);
    assert_eq!(lines[0][1]["operations"], operations);
    assert_eq!(
        gist(&lines[1][0]),
        json!([null, "GET", "/v1/default/private", "", 401])
    );
    assert!(!json!(lines).to_string().contains("secret"));
}
