use serde_json::json;

use crate::ObjectList;
use crate::testing::{Client, TestGateway};

/// Follows `next` to the end, and gives each page's keys and prefixes joined by spaces.
async fn pages(client: &mut Client, query: &str) -> Vec<String> {
    let (mut pages, mut next) = (Vec::new(), Some(String::new()));
    while let Some(after) = next {
        let after: String = form_urlencoded::byte_serialize(after.as_bytes()).collect();
        let reply = client
            .get(&format!("/v1/default?{query}&after={after}"))
            .await;
        let page: ObjectList = serde_json::from_value(reply.json()).unwrap();
        let names: Vec<_> = page
            .objects
            .into_iter()
            .map(|object| object.key)
            .chain(page.prefixes)
            .collect();
        pages.push(names.join(" "));
        assert!(pages.len() < 10, "the listing does not end");
        next = page.next;
    }
    pages
}

#[tokio::test]
async fn listings_go_in_byte_order_and_end() {
    let (_gateway, mut client) = TestGateway::with_client().await;
    for key in ["%C3%A9", "a0", "a/b", "a/c", "a.b", "a-b", "Z"] {
        client.put(&format!("/v1/default/{key}"), "").await;
    }
    for (query, expected) in [
        ("prefix=&limit=", &["Z a-b a.b a/b a/c a0 é"][..]),
        ("limit=3", &["Z a-b a.b", "a/b a/c a0", "é"]),
        ("limit=99999", &["Z a-b a.b a/b a/c a0 é"]),
        ("limit=0", &[""]),
        ("prefix=a%2F&limit=1", &["a/b", "a/c"]),
        ("prefix=a&delimiter=/&limit=3", &["a-b a.b a/", "a0"]),
        ("prefix=b", &[""]),
    ] {
        assert_eq!(pages(&mut client, query).await, expected, "{query}");
    }
    for query in ["limit=-1", "limit=ten", "prefx=a", "prefix=a&key=a0"] {
        assert_eq!(
            client.get(&format!("/v1/default?{query}")).await.problem(),
            "400 bad_request"
        );
    }
}

#[tokio::test]
async fn a_bucket_is_made_once_and_deleted_only_when_empty() {
    let (_gateway, mut client) = TestGateway::with_client().await;
    assert_eq!(client.request("PUT /v1/photos", &[], "").await.status, 201);
    client.put("/v1/photos/k", "v").await;
    let buckets = &client.get("/v1").await.json()["buckets"];
    assert_eq!(
        json!([buckets[0]["name"], buckets[1]["name"]]),
        json!(["default", "photos"])
    );
    for (line, problem) in [
        ("PUT /v1/photos", "409 bucket_exists"),
        ("PUT /v1/Photos", "400 invalid_bucket_name"),
        ("DELETE /v1/photos", "409 bucket_not_empty"),
        ("GET /v1/default/k", "404 no_such_key"),
    ] {
        assert_eq!(client.request(line, &[], "").await.problem(), problem);
    }
    for line in ["DELETE /v1/photos/k", "DELETE /v1/photos"] {
        assert_eq!(client.request(line, &[], "").await.status, 204);
    }
    assert_eq!(
        client.get("/v1/photos").await.problem(),
        "404 no_such_bucket"
    );
}
