//! The S3 store against the in-process server, and against a real one.

mod replies;

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use cloak_storage::{
    Creation, ErrorKind, ObjectName, Operation, Read, Store, StoreError, conformance, list_all,
    probe_conditional_put,
};
use cloak_storage_s3::test_server::{
    ACCESS_KEY, BUCKET, EXPRESS_BUCKET, Fault, Settings, TestServer,
};
use cloak_storage_s3::{S3Options, S3Store};

fn name(text: &str) -> ObjectName {
    ObjectName::new(text).unwrap()
}

/// Without hedging, so that a slow machine cannot change the number of requests.
async fn open(server: &TestServer, path: &str) -> S3Store {
    let options = S3Options {
        no_hedging: true,
        concurrency: Some(32),
        ..server.options()
    };
    S3Store::open(&format!("s3://{path}"), options)
        .await
        .unwrap()
}

/// A server and a store that holds `0123456789` as `a`.
async fn seeded() -> (TestServer, S3Store) {
    let server = TestServer::start();
    server.set_object(BUCKET, "a", Some("0123456789".into()));
    let store = open(&server, BUCKET).await;
    (server, store)
}

async fn get_part(store: &S3Store) -> Result<BytesMut, StoreError> {
    store
        .get(&[Read {
            name: name("a"),
            range: Some(2..5),
        }])
        .await
        .remove(0)
}

#[tokio::test]
async fn conforms_under_a_prefix_and_leaves_other_objects_alone() {
    let server = TestServer::start();
    let strangers = ["my störe+&%2F/not ours", "my störe+&%2F2/log/1", "log/1"];
    strangers
        .iter()
        .for_each(|key| server.set_object(BUCKET, key, Some(Bytes::new())));
    let store = open(&server, "cloak/my störe+&%2F").await;
    conformance::check(&store).await.unwrap();
    assert_eq!(server.objects(BUCKET).len(), strangers.len());
    assert!(!store.is_aws());
}

#[tokio::test]
async fn conforms_on_express_with_one_session() {
    let server = TestServer::start();
    let store = open(&server, EXPRESS_BUCKET).await;
    conformance::check(&store).await.unwrap();
    assert_eq!(server.sessions(), 1);
}

#[tokio::test]
#[ignore = "needs an S3 server at AWS_ENDPOINT_URL"]
async fn conforms_on_a_real_server() {
    let endpoint = std::env::var("AWS_ENDPOINT_URL").expect("AWS_ENDPOINT_URL names the server");
    let options = S3Options {
        endpoint: Some(endpoint),
        concurrency: Some(16),
        no_hedging: true,
        ..S3Options::default()
    };
    let url = format!("s3://cloak/conformance-{}", std::process::id());
    let store = S3Store::open(&url, options).await.unwrap();
    assert!(!store.is_aws(), "this test is for a server of your own");
    conformance::check(&store).await.unwrap();
    assert_eq!(store.warnings().await, [""; 0]);
}

#[tokio::test]
async fn express_renews_its_session_and_sorts_its_listing() {
    let server = TestServer::start();
    // Within the ten seconds before the end in which the SDK renews.
    server.configure(Settings {
        session_lifetime: Duration::from_secs(9),
        ..Settings::default()
    });
    let names: Vec<_> = (10..30).map(|tick| name(&format!("log/{tick}"))).collect();
    names.iter().for_each(|name| {
        server.set_object(EXPRESS_BUCKET, &format!("p/{name}"), Some(Bytes::new()))
    });
    let store = open(&server, &format!("{EXPRESS_BUCKET}/p")).await;
    assert!(
        !store
            .list("log/", None, None)
            .await
            .unwrap()
            .names
            .is_sorted()
    );
    assert_eq!(
        list_all(&store, "log/", Some(names[4])).await.unwrap(),
        names[5..]
    );
    assert_eq!(server.sessions(), 2);
}

#[tokio::test]
async fn passing_faults_are_retried_with_requests_that_look_alike() {
    let (server, store) = seeded().await;
    for fault in [Fault::SlowDown, Fault::DropReply, Fault::CutBody] {
        server.inject(Operation::Get, fault, 1);
    }
    assert_eq!(get_part(&store).await.unwrap(), "234");
    let seen = server.take_seen();
    assert_eq!(seen.len(), 4);
    let looks = seen.iter().map(|request| {
        let lengths = request
            .headers
            .iter()
            .map(|(name, value)| (name.as_str(), value.len()));
        (
            &request.target,
            &request.headers["amz-sdk-request"],
            Vec::from_iter(lengths),
        )
    });
    assert_eq!(looks.collect::<BTreeSet<_>>().len(), 1);
}

#[tokio::test]
async fn retries_end_and_a_refusal_has_none() {
    let (server, store) = seeded().await;
    for (fault, kind, requests, complaint) in [
        (Fault::SlowDown, ErrorKind::Unavailable, 4, "SlowDown"),
        (Fault::Deny, ErrorKind::Refused, 1, "s3:GetObject"),
        (Fault::IgnoreRange, ErrorKind::Refused, 1, "ignores `Range`"),
    ] {
        server.inject(Operation::Get, fault, usize::MAX);
        let error = get_part(&store).await.unwrap_err();
        assert_eq!((error.kind(), server.take_seen().len()), (kind, requests));
        assert!(error.to_string().contains(complaint), "{error}");
        server.heal();
    }
}

#[tokio::test]
async fn a_conditional_put_retries_a_conflict_and_may_meet_its_own_echo() {
    let (server, store) = seeded().await;
    for (key, fault, outcome) in [
        ("b", Fault::Conflict, Creation::Created),
        ("c", Fault::DropReply, Creation::Exists),
    ] {
        server.inject(Operation::Create, fault, 1);
        assert_eq!(
            store.put_if_absent(name(key), "mine".into()).await.unwrap(),
            outcome
        );
        assert_eq!(server.objects(BUCKET)[key], "mine");
    }
}

#[tokio::test]
async fn the_probe_refuses_a_server_that_ignores_the_condition() {
    let (server, store) = seeded().await;
    server.inject(Operation::Create, Fault::IgnoreCondition, usize::MAX);
    assert!(
        probe_conditional_put(&store)
            .await
            .unwrap_err()
            .to_string()
            .contains("If-None-Match")
    );
    assert!(!server.objects(BUCKET).contains_key("probe"));
}

#[tokio::test]
async fn a_partial_delete_retries_the_failed_keys_and_reports_each() {
    let server = TestServer::start();
    let store = open(&server, BUCKET).await;
    let names: Vec<_> = (10..42).map(|index| name(&index.to_string())).collect();
    names
        .iter()
        .for_each(|name| server.set_object(BUCKET, name.as_str(), Some(Bytes::new())));
    // Each of the four attempts deletes half of what is left.
    server.inject(Operation::Delete, Fault::PartialDelete, 4);
    let results = store.delete(&names).await;
    let failed = names
        .iter()
        .zip(results)
        .filter(|(_, result)| result.is_err());
    assert_eq!(
        Vec::from_iter(failed.map(|(name, _)| name.as_str())),
        ["10", "26"]
    );
    assert_eq!(
        Vec::from_iter(server.objects(BUCKET).into_keys()),
        ["10", "26"]
    );
}

#[tokio::test]
async fn stragglers_are_hedged() {
    let server = TestServer::start();
    let store = S3Store::open("s3://cloak", server.options()).await.unwrap();
    let round = async |index: u32| {
        let name = name(&index.to_string());
        assert_eq!(
            store.put_if_absent(name, "x".into()).await.unwrap(),
            Creation::Created
        );
        store.put(&[(name, "y".into())]).await.remove(0).unwrap();
        store
            .get(&[Read { name, range: None }])
            .await
            .remove(0)
            .unwrap();
    };
    // Enough to learn the latency, which happens at the last reply, so no hedge is spent before.
    for index in 0..32 {
        round(index).await;
    }
    server.take_seen();
    for operation in [Operation::Create, Operation::Put, Operation::Get] {
        server.inject(operation, Fault::Delay(Duration::from_secs(3600)), 1);
    }
    // Without hedges, three timeouts of ten seconds would pass.
    tokio::time::timeout(Duration::from_secs(29), round(32))
        .await
        .unwrap();
    assert_eq!(server.take_seen().len(), 6);
}

#[tokio::test]
async fn setup_mistakes_give_one_line_with_the_fix() {
    let server = TestServer::start();
    // Bound but not listening: nobody else can take the port, and connections are refused.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let unreachable = S3Options {
        endpoint: Some(format!("http://{}", closed.local_addr().unwrap())),
        ..server.options()
    };
    let keys = |id: &str| S3Options {
        credentials: Some((id.to_owned(), "wrong".to_owned())),
        ..server.options()
    };
    let elsewhere = S3Options {
        region: Some("eu-west-1".to_owned()),
        ..server.options()
    };
    for (bucket, options, kind, complaint) in [
        (
            "absent",
            server.options(),
            ErrorKind::Refused,
            "`absent` does not exist",
        ),
        (
            "absent--use1-az4--x-s3",
            server.options(),
            ErrorKind::Refused,
            "does not exist",
        ),
        (
            BUCKET,
            keys(ACCESS_KEY),
            ErrorKind::Refused,
            "refused the credentials",
        ),
        (
            EXPRESS_BUCKET,
            keys("stranger"),
            ErrorKind::Refused,
            "s3express:CreateSession",
        ),
        (
            BUCKET,
            elsewhere,
            ErrorKind::Refused,
            "set AWS_REGION to us-east-1",
        ),
        (
            BUCKET,
            unreachable,
            ErrorKind::Unavailable,
            "Connection refused",
        ),
    ] {
        let store = S3Store::open(&format!("s3://{bucket}"), options)
            .await
            .unwrap();
        let error = get_part(&store).await.unwrap_err();
        let line = error.to_string();
        assert!(
            line.contains(complaint) && line.contains("; ") && !line.contains('\n'),
            "{line}"
        );
        assert_eq!(error.kind(), kind, "{line}");
    }
}

#[tokio::test]
async fn warns_of_settings_that_it_may_read() {
    let server = TestServer::start();
    let store = open(&server, "cloak/p").await;
    assert_eq!(store.warnings().await, [""; 0]);
    let harmful = Settings {
        locked: true,
        expiring: Some("p/".to_owned()),
        ..Settings::default()
    };
    server.configure(harmful.clone());
    let warnings = store.warnings().await;
    let subjects = ["versioning", "Object Lock", "the lifecycle rule `tidy`"];
    assert_eq!(warnings.len(), subjects.len());
    assert!(
        warnings
            .iter()
            .zip(subjects)
            .all(|(line, subject)| line.starts_with(subject)),
        "{warnings:?}"
    );
    assert_eq!(
        open(&server, &format!("{EXPRESS_BUCKET}/p"))
            .await
            .warnings()
            .await
            .len(),
        1
    );
    server.configure(Settings {
        readable: false,
        ..harmful
    });
    assert_eq!(store.warnings().await, [""; 0]);
}

#[test]
fn a_store_does_not_depend_on_the_runtime_that_called_first() {
    let server = TestServer::start();
    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
    };
    let (idle, other) = (runtime(), runtime());
    let store = idle.block_on(open(&server, "fresh"));
    idle.block_on(store.create_bucket()).unwrap();
    other.block_on(store.create_bucket()).unwrap();
    other
        .block_on(store.put(&[(name("a"), "1".into())]))
        .remove(0)
        .unwrap();
    assert_eq!(server.objects("fresh")["a"], "1");
}
