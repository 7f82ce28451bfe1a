//! Replies that the SDK would misread or hold whole, and requests that it would send amiss.

use cloak_storage::{ErrorKind, Operation, Read, Store, StoreError};
use cloak_storage_s3::S3Store;
use cloak_storage_s3::test_server::{BUCKET, EXPRESS_BUCKET, Fault, TestServer};

use crate::{get_part, name, open, seeded};

async fn call(store: &S3Store, operation: Operation) -> Result<(), StoreError> {
    let name = name("b");
    match operation {
        Operation::Get => get_part(store).await.map(drop),
        Operation::Put => store.put(&[(name, "1".into())]).await.remove(0),
        Operation::Create => store.put_if_absent(name, "1".into()).await.map(drop),
        Operation::Delete => store.delete(&[name]).await.remove(0),
        Operation::List => store.list("", None, None).await.map(drop),
    }
}

/// Asserts how a call fails when every attempt gets this reply.
async fn fails(operation: Operation, status: u16, body: &str, expected: (ErrorKind, usize, &str)) {
    let (server, store) = seeded().await;
    let reply = Fault::Reply(status, body.to_owned().leak());
    server.inject(operation, reply, usize::MAX);
    let case = format!("{operation} {status} {body:.80}");
    let error = call(&store, operation).await.expect_err(&case);
    let (kind, attempts, complaint) = expected;
    assert!(error.to_string().contains(complaint), "{case}: {error}");
    let found = (error.kind(), server.take_seen().len());
    assert_eq!(found, (kind, attempts), "{case}");
}

fn passing(complaint: &str) -> (ErrorKind, usize, &str) {
    (ErrorKind::Unavailable, 4, complaint)
}

fn lasting(complaint: &str) -> (ErrorKind, usize, &str) {
    (ErrorKind::Refused, 1, complaint)
}

fn error(code: &str) -> String {
    format!("<Error><Code>{code}</Code><Message>why</Message></Error>")
}

#[tokio::test]
async fn an_error_inside_a_200_is_that_error() {
    for operation in [Operation::Create, Operation::Delete, Operation::List] {
        tokio::join!(
            async { fails(operation, 200, &error("SlowDown"), passing("SlowDown")).await },
            async { fails(operation, 200, &error("AccessDenied"), lasting("denied")).await },
        );
    }
}

#[tokio::test]
async fn a_document_that_breaks_off_is_not_a_short_answer() {
    let listing = "<ListBucketResult><IsTruncated>false</IsTruncated>";
    let entry = "<Contents><Key>a</Key></Contents>";
    let cut = format!("{listing}{entry}");
    let spoilt = format!("{listing}<<{entry}</ListBucketResult>");
    tokio::join!(
        fails(Operation::List, 200, &cut, passing("broken XML")),
        fails(Operation::List, 200, &spoilt, passing("broken XML")),
        fails(
            Operation::Delete,
            200,
            "<DeleteResult>",
            passing("broken XML")
        ),
        fails(Operation::List, 200, "<html></html>", passing("not S3's")),
    );
}

#[tokio::test]
async fn only_an_object_may_be_long() {
    let padding = " ".repeat(9 << 20);
    let listing =
        format!("<ListBucketResult><IsTruncated>false</IsTruncated>{padding}</ListBucketResult>");
    let missing = error("NoSuchKey") + &padding;
    tokio::join!(
        fails(Operation::List, 200, &listing, passing("too long")),
        fails(Operation::Put, 200, &padding, passing("too long")),
        // A long error page is dropped, and its status speaks for it.
        fails(Operation::Get, 404, &missing, lasting("refused a request")),
    );

    let (server, store) = seeded().await;
    server.set_object(BUCKET, "long", Some(padding.clone().into()));
    let (name, range) = (name("long"), None);
    let long = store.get(&[Read { name, range }]).await.remove(0);
    assert_eq!(long.unwrap().len(), padding.len());
}

#[tokio::test]
async fn each_error_names_its_own_remedy() {
    let cases = [
        (400, "ThrottlingException", passing("busy")),
        (400, "KMS.ThrottlingException", passing("busy")),
        (400, "BadDigest", passing("BadDigest")),
        (400, "InvalidToken", lasting("credentials")),
        (400, "ExpiredToken", (ErrorKind::Refused, 4, "credentials")),
        (403, "InvalidObjectState", lasting("restore")),
        (403, "AccessDenied", lasting("why")),
        (301, "PermanentRedirect", lasting("AWS_REGION")),
        (301, "", lasting("redirects")),
        (308, "", lasting("redirects")),
    ];
    let check = async |(status, code, expected)| {
        fails(Operation::Get, status, &error(code), expected).await;
    };
    futures::future::join_all(cases.map(check)).await;
}

#[tokio::test]
async fn a_delete_carries_the_digest_that_its_server_knows() {
    let server = TestServer::start();
    for (bucket, digest) in [
        (BUCKET, "content-md5"),
        (EXPRESS_BUCKET, "x-amz-checksum-crc32"),
    ] {
        call(&open(&server, bucket).await, Operation::Delete)
            .await
            .unwrap();
        let headers = server.take_seen().remove(0).headers;
        let names = headers.keys().map(|name| name.as_str());
        let digests =
            names.filter(|name| name.ends_with("md5") || name.starts_with("x-amz-checksum"));
        assert_eq!(Vec::from_iter(digests), [digest]);
    }
}

#[tokio::test]
async fn a_request_that_the_sdk_cannot_address_is_not_blamed_on_the_network() {
    let server = TestServer::start();
    // The suffix of an S3 on Outposts alias, without the rest of one.
    let store = open(&server, &format!("{}--op-s3", "a".repeat(50))).await;
    let error = get_part(&store).await.unwrap_err();
    assert!(
        error.to_string().contains("cannot make an S3 request"),
        "{error}"
    );
    assert_eq!(error.kind(), ErrorKind::Refused);
}
