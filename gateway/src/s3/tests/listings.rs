//! Order, encoding and paging, in each of the listings.

use futures::future::join_all;

use super::client::{Pair, Rig};
use crate::testing::Reply;

/// Each listing's request, the parameter for its size, and the elements that lead to its next
/// page with their parameters.
const LISTINGS: [(&str, &str, &[Pair]); 4] = [
    ("GET /b?x-id=V1", "max-keys", &[("NextMarker", "marker")]),
    (
        "GET /b?list-type=2",
        "max-keys",
        &[("NextContinuationToken", "continuation-token")],
    ),
    (
        "GET /b?versions",
        "max-keys",
        &[
            ("NextKeyMarker", "key-marker"),
            ("NextVersionIdMarker", "version-id-marker"),
        ],
    ),
    (
        "GET /b?uploads",
        "max-uploads",
        &[
            ("NextKeyMarker", "key-marker"),
            ("NextUploadIdMarker", "upload-id-marker"),
        ],
    ),
];

/// Has an object and an open upload under each of `keys`, and nothing else.
async fn rig_with(keys: &[&str]) -> Rig {
    let rig = Rig::start().await;
    rig.to("DELETE /b/ten").send().await.is(204);
    join_all(keys.iter().map(|key| rig.put(key, ""))).await;
    let begin = |key: &&str| {
        rig.to(&format!(
            "POST /b/{}?uploads",
            crate::s3::list::url_encode(key)
        ))
        .send()
    };
    join_all(keys.iter().map(begin)).await;
    rig
}

/// A page's keys and common prefixes.
fn entries(page: &Reply) -> Vec<String> {
    let prefixes = page.all("CommonPrefixes").into_iter();
    let prefixes = prefixes.map(|element| element.replace("<Prefix>", "").replace("</Prefix>", ""));
    page.all("Key").into_iter().chain(prefixes).collect()
}

#[tokio::test]
async fn keys_come_in_the_order_of_their_bytes() {
    let rig = rig_with(&["😀", "\u{ff21}", "é", "a0", "a/b", "a.b", "a-b", "Z"]).await;
    for (line, ..) in LISTINGS {
        let keys = rig.to(line).send().await.all("Key");
        assert_eq!(
            keys,
            ["Z", "a-b", "a.b", "a/b", "a0", "é", "\u{ff21}", "😀"],
            "{line}"
        );
    }
}

#[tokio::test]
async fn names_are_encoded_when_asked_and_escaped_when_not() {
    let rig = rig_with(&["a b", "a+b", "100%", "c d/e", "x<&\r\u{1}"]).await;
    for (line, ..) in LISTINGS {
        let encoded = rig
            .to(&format!("{line}&encoding-type=url&delimiter=/"))
            .send()
            .await;
        assert_eq!(encoded.one("EncodingType"), "url");
        assert_eq!(
            entries(&encoded),
            ["100%25", "a%20b", "a%2Bb", "x%3C%26%0D%01", "c%20d/"]
        );
        let narrowed = rig
            .to(&format!("{line}&encoding-type=url&prefix=a%2B"))
            .send()
            .await;
        assert_eq!(
            [narrowed.one("Prefix"), narrowed.one("Key")],
            ["a%2B", "a%2Bb"]
        );

        let plain = rig.to(line).send().await;
        assert!(plain.all("EncodingType").is_empty());
        assert_eq!(
            entries(&plain),
            ["100%", "a b", "a+b", "c d/e", "x&lt;&amp;&#xD;&#x1;"]
        );
        rig.to(&format!("{line}&encoding-type=rot13"))
            .send()
            .await
            .fails(400, "InvalidArgument");
    }
}

#[tokio::test]
async fn an_empty_page_is_the_last() {
    let rig = rig_with(&["a"]).await;
    for (line, size, _) in LISTINGS {
        let page = rig.to(&format!("{line}&{size}=0")).send().await;
        assert_eq!(
            (page.one("IsTruncated").as_str(), entries(&page).len()),
            ("false", 0),
            "{line}"
        );
        rig.to(&format!("{line}&{size}=-1"))
            .send()
            .await
            .fails(400, "InvalidArgument");
    }
    assert_eq!(
        rig.to("GET /b?list-type=2&max-keys=0")
            .send()
            .await
            .one("KeyCount"),
        "0"
    );
    assert_eq!(
        rig.to("GET /b?list-type=2&max-keys=5000")
            .send()
            .await
            .one("MaxKeys"),
        "1000"
    );
}

#[tokio::test]
async fn pages_of_any_size_give_each_entry_once() {
    let rig = rig_with(&[
        "a",
        "b/",
        "b/1",
        "b/2/x",
        "b/2/y",
        "b/\u{10ffff}z",
        "b0",
        "c+/1",
        "c+/2",
        "d e",
    ])
    .await;
    let queries: [(&str, &[&str]); 3] = [
        ("delimiter=/", &["a", "b/", "b0", "c%2B/", "d%20e"]),
        (
            "delimiter=/&prefix=b/",
            &["b/", "b/1", "b/2/", "b/%F4%8F%BF%BFz"],
        ),
        ("prefix=c", &["c%2B/1", "c%2B/2"]),
    ];
    for (line, size_name, markers) in LISTINGS {
        for (query, expected) in queries {
            for size in 1..=5 {
                let first = format!("{line}&{query}&encoding-type=url&{size_name}={size}");
                let mut page = rig.to(&first).send().await;
                let mut seen = entries(&page);
                while page.one("IsTruncated") == "true" {
                    assert!(
                        seen.len() < expected.len(),
                        "{first} goes on after {seen:?}"
                    );
                    let marker =
                        |(element, name): &(&str, &str)| format!("&{name}={}", page.one(element));
                    let next: String = markers.iter().map(marker).collect();
                    page = rig.to(&format!("{first}{next}")).send().await;
                    seen.extend(entries(&page));
                }
                seen.sort_unstable();
                let mut expected = expected.to_vec();
                expected.sort_unstable();
                assert_eq!(seen, expected, "{first}");
            }
        }
    }
}

#[tokio::test]
async fn a_listing_starts_where_it_is_told_to() {
    let rig = rig_with(&["a", "b", "c"]).await;
    assert_eq!(
        rig.to("GET /b?list-type=2&start-after=a")
            .send()
            .await
            .all("Key"),
        ["b", "c"]
    );
    rig.to("GET /b?list-type=2&continuation-token=%21")
        .send()
        .await
        .fails(400, "InvalidArgument");
    let versions = rig.to("GET /b?versions&key-marker=b").send().await;
    assert_eq!(
        [
            versions.one("Key"),
            versions.one("VersionId"),
            versions.one("IsLatest")
        ],
        ["c", "null", "true"]
    );

    let second = rig.begin("a", &[]).await;
    let page = rig.to("GET /b?uploads&max-uploads=1").send().await;
    let rest = format!(
        "GET /b?uploads&key-marker=a&upload-id-marker={}",
        page.one("NextUploadIdMarker")
    );
    let rest = rig.to(&rest).send().await;
    assert_eq!(rest.all("Key"), ["a", "b", "c"]);
    assert!(second.ends_with(&rest.all("UploadId")[0]));
    assert_eq!(
        rig.to("GET /b?uploads&key-marker=a")
            .send()
            .await
            .all("Key"),
        ["b", "c"]
    );
}
