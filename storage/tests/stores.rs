//! The suite, the probe, the listing and the recorder, on sound stores and on broken ones.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use cloak_storage::{
    Creation, ErrorKind, ObjectName, Operation, Page, Read, Recording, Store, StoreError,
    conformance, list_all, probe_conditional_put,
};
use cloak_storage_mem::MemStore;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    IgnoresCondition,
    ChecksThenWrites,
    IgnoresRange,
    CutsRangesShort,
    ReordersResults,
    DeletesOnlyAThousand,
    ListsOnePage,
    IgnoresAfter,
    PagesForEver,
}

struct Broken(Flaw, MemStore);

fn broken(flaw: Flaw) -> Broken {
    Broken(flaw, MemStore::new())
}

fn name(text: &str) -> ObjectName {
    ObjectName::new(text).unwrap()
}

#[async_trait]
impl Store for Broken {
    async fn get(&self, reads: &[Read]) -> Vec<Result<BytesMut, StoreError>> {
        let mut reads = reads.to_vec();
        for read in &mut reads {
            match (self.0, &mut read.range) {
                (Flaw::IgnoresRange, range) => *range = None,
                (Flaw::CutsRangesShort, Some(range)) => range.end = range.end.min(5000),
                _ => {}
            }
        }
        if self.0 == Flaw::ReordersResults {
            reads.sort_by_key(|read| read.name);
        }
        self.1.get(&reads).await
    }

    async fn put(&self, objects: &[(ObjectName, Bytes)]) -> Vec<Result<(), StoreError>> {
        self.1.put(objects).await
    }

    async fn delete(&self, names: &[ObjectName]) -> Vec<Result<(), StoreError>> {
        let limit = if self.0 == Flaw::DeletesOnlyAThousand {
            1000
        } else {
            usize::MAX
        };
        self.1.delete(&names[..names.len().min(limit)]).await;
        vec![Ok(()); names.len()]
    }

    async fn put_if_absent(&self, name: ObjectName, bytes: Bytes) -> Result<Creation, StoreError> {
        match self.0 {
            Flaw::IgnoresCondition => {}
            Flaw::ChecksThenWrites if self.get(&[Read { name, range: None }]).await[0].is_err() => {
                tokio::task::yield_now().await;
            }
            _ => return self.1.put_if_absent(name, bytes).await,
        }
        self.1.put(&[(name, bytes)]).await;
        Ok(Creation::Created)
    }

    async fn list(
        &self,
        prefix: &str,
        after: Option<ObjectName>,
        page: Option<String>,
    ) -> Result<Page, StoreError> {
        let after = after.filter(|_| self.0 != Flaw::IgnoresAfter);
        let mut page = self.1.list(prefix, after, page).await?;
        match self.0 {
            Flaw::ListsOnePage => page.next = None,
            Flaw::PagesForEver => page.next = Some("again".to_owned()),
            _ => page.names.reverse(),
        }
        Ok(page)
    }
}

#[tokio::test]
async fn the_suite_passes_the_wrappers() {
    conformance::check(&Arc::new(Recording::new(MemStore::new())))
        .await
        .unwrap();
}

#[tokio::test]
async fn the_suite_names_each_flaw() {
    for (flaw, complaint) in [
        (Flaw::IgnoresCondition, "a taken name Exists"),
        (Flaw::ChecksThenWrites, "exactly one racing writer"),
        (Flaw::IgnoresRange, "exactly its bytes"),
        (Flaw::CutsRangesShort, "Truncated"),
        (Flaw::ReordersResults, "in the order asked"),
        (Flaw::DeletesOnlyAThousand, "deleted objects are not listed"),
        (Flaw::ListsOnePage, "every name under its prefix"),
        (Flaw::IgnoresAfter, "just past `after`"),
        (Flaw::PagesForEver, "does not end"),
    ] {
        let violation = conformance::check(&broken(flaw))
            .await
            .unwrap_err()
            .to_string();
        assert!(violation.contains(complaint), "{flaw:?}: {violation}");
    }
}

#[tokio::test]
async fn the_probe_stays_on_a_sound_store() {
    let store = Recording::new(MemStore::new());
    for attempts in [2, 1] {
        probe_conditional_put(&store).await.unwrap();
        let seen: Vec<_> = store.take().iter().map(|access| access.operation).collect();
        assert_eq!(seen, vec![Operation::Create; attempts]);
    }
}

#[tokio::test]
async fn the_probe_refuses_a_store_that_overwrites_and_leaves_nothing() {
    let store = broken(Flaw::IgnoresCondition);
    let error = probe_conditional_put(&store).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Refused);
    assert!(
        ["If-None-Match", "Garage"]
            .iter()
            .all(|word| error.to_string().contains(word))
    );
    assert_eq!(store.1.usage().objects, 0);
}

#[tokio::test]
async fn a_whole_listing_is_sorted_and_filtered_whatever_the_server_sends() {
    let store = broken(Flaw::IgnoresAfter);
    store
        .put(&["a/1", "a/2", "a/3"].map(|text| (name(text), Bytes::new())))
        .await;
    let listed = list_all(&store, "a/", Some(name("a/1"))).await.unwrap();
    assert_eq!(listed, [name("a/2"), name("a/3")]);
}

#[tokio::test(start_paused = true)]
async fn a_recording_has_every_item_in_call_order() {
    let store = Recording::new(MemStore::new());
    store
        .put(&[
            (name("b"), Bytes::from("12345")),
            (name("a"), Bytes::from("1")),
        ])
        .await;
    tokio::time::sleep(Duration::from_millis(20)).await;
    store
        .get(&[Read {
            name: name("b"),
            range: Some(1..3),
        }])
        .await;
    store.delete(&[name("a")]).await;
    store.list("log/", None, None).await.unwrap();
    let lines: Vec<_> = (store.take().iter())
        .map(|a| {
            format!(
                "{} {:?} {} {} {:?} {}",
                a.call, a.at, a.operation, a.name, a.range, a.size
            )
        })
        .collect();
    let expected = [
        "0 0ns PUT b None 5",
        "0 0ns PUT a None 1",
        "1 20ms GET b Some(1..3) 2",
        "2 20ms DELETE a None 0",
        "3 20ms LIST log/ None 0",
    ];
    assert_eq!(lines, expected);
    assert_eq!(store.take(), []);
}
