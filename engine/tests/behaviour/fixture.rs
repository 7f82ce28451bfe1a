//! Stores written in each released format must open, whole, for ever.

use super::*;

/// Each line is an object's name and its bytes in hex. The gateway that wrote it had crashed, so
/// it holds write areas and sets that are not committed.
const FORMAT_1: [&str; 2] = [
    include_str!("../fixtures/format-1-packed.txt"),
    include_str!("../fixtures/format-1-plain.txt"),
];

fn metadata() -> Vec<(String, String)> {
    vec![
        ("content-type".into(), "text/plain".into()),
        ("x-amz-meta-a".into(), "é".into()),
    ]
}

#[tokio::test(start_paused = true)]
async fn format_1_opens() {
    for fixture in FORMAT_1 {
        let object = |line: &str| {
            let (name, bytes) = line.split_once(' ').unwrap();
            (
                ObjectName::new(name).unwrap(),
                hex::decode(bytes).unwrap().into(),
            )
        };
        let site = Site::empty();
        site.replace("", &fixture.lines().map(object).collect::<Vec<_>>())
            .await;
        let engine = site.serve(settings()).await;

        assert_filled(&engine, 3).await;
        assert_eq!(get(&engine, "deleted").await, Err(Error::NoSuchKey));
        assert_eq!(get(&engine, "empty").await, Ok(Vec::new()));
        assert_eq!(get(&engine, "last").await, Ok(value(9, 2 * BLOCK + 1)));
        let (info, bytes) = engine.get("other", "parts").await.unwrap();
        assert_eq!(bytes, [value(1, 40), value(9, 40)].concat());
        assert_eq!((info.etag.parts, info.metadata), (2, metadata()));
        let open = engine.multiparts("other", "", None, 10).unwrap().remove(0);
        assert_eq!(engine.parts("other", &open.key, open.id).unwrap().len(), 2);
    }
}
