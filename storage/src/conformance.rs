//! The contract of [`Store`] as a test suite, which every back end runs.

use std::ops::Range;

use bytes::{Bytes, BytesMut};
use futures::future::join_all;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{
    Creation, ErrorKind, ObjectName, Page, Read, Store, StoreError, list_all, probe_conditional_put,
};

/// One more than S3 lists in a page or deletes in a request.
const MANY: usize = 1001;
const RACERS: u64 = 8;
const RACES: usize = 10;

/// How a store broke the contract.
#[derive(Debug, thiserror::Error)]
pub enum Violation {
    /// It gave an answer that this rule forbids.
    #[error("broken rule: {0}")]
    Rule(&'static str),
    /// It failed a request that it should have served.
    #[error("a sound request failed: {0}")]
    Failed(#[from] StoreError),
}

/// Runs the whole suite on an empty store, and leaves it empty if it passes.
pub async fn check(store: &dyn Store) -> Result<(), Violation> {
    require(
        list_all(store, "", None).await?.is_empty(),
        "a new store is empty",
    )?;
    empty_calls(store).await?;
    whole_objects(store).await?;
    ranges(store).await?;
    deletes(store).await?;
    conditional_puts(store).await?;
    racing_writers(store).await?;
    listings(store).await?;
    probe_conditional_put(store).await?;
    delete(store, &list_all(store, "", None).await?).await?;
    require(
        list_all(store, "", None).await?.is_empty(),
        "deleted objects are not listed",
    )
}

async fn empty_calls(store: &dyn Store) -> Result<(), Violation> {
    let results =
        store.get(&[]).await.len() + store.put(&[]).await.len() + store.delete(&[]).await.len();
    require(results == 0, "an empty call has no results")
}

async fn whole_objects(store: &dyn Store) -> Result<(), Violation> {
    let longest = name(&"n".repeat(ObjectName::MAX_LEN));
    let objects = [
        (name("whole/empty"), Bytes::new()),
        (name("whole/byte"), noise(1, 1)),
        (name("whole/large"), noise(2, (2 << 20) + 1)),
        (longest, noise(3, 1000)),
    ];
    put(store, &objects).await?;
    read_back(
        store,
        &objects,
        "objects come back as stored, in the order asked",
    )
    .await?;
    let shorter = [(longest, noise(4, 10))];
    put(store, &shorter).await?;
    read_back(store, &shorter, "a put replaces the whole object").await
}

async fn ranges(store: &dyn Store) -> Result<(), Violation> {
    let (present, missing, bytes) = (name("range/a"), name("range/missing"), noise(5, 5000));
    put(store, &[(present, bytes.clone())]).await?;
    let part = |range: Range<u64>| {
        let expected = bytes.slice(range.start as usize..range.end as usize);
        (
            present,
            Some(range),
            Ok(expected),
            "a range gives exactly its bytes",
        )
    };
    let past = |range| {
        (
            present,
            Some(range),
            Err(ErrorKind::Truncated),
            "a range past the end is Truncated",
        )
    };
    let absent = |range| {
        (
            missing,
            range,
            Err(ErrorKind::NotFound),
            "a missing object is NotFound",
        )
    };
    // In one call, so that a failed item must leave its neighbours alone.
    let cases = [
        part(0..1),
        past(4000..5001),
        part(4999..5000),
        absent(None),
        part(0..5000),
        past(5000..5001),
        past(0..5001),
        absent(Some(0..1)),
        part(1041..2082),
        part(1041..2082),
    ];
    let reads: Vec<_> = cases
        .iter()
        .map(|(name, range, ..)| Read {
            name: *name,
            range: range.clone(),
        })
        .collect();
    for (result, (_, _, expected, rule)) in counted(store.get(&reads).await, reads.len())?
        .into_iter()
        .zip(cases)
    {
        require(
            result.map(BytesMut::freeze).map_err(|error| error.kind()) == expected,
            rule,
        )?;
    }
    Ok(())
}

async fn deletes(store: &dyn Store) -> Result<(), Violation> {
    let objects = [
        (name("delete/gone"), noise(6, 10)),
        (name("delete/kept"), noise(7, 10)),
    ];
    put(store, &objects).await?;
    delete(store, &[name("delete/never-there"), objects[0].0]).await?;
    let results = store
        .get(&[Read {
            name: objects[0].0,
            range: None,
        }])
        .await;
    let gone = matches!(&results[..], [Err(error)] if error.kind() == ErrorKind::NotFound);
    require(gone, "a deleted object is NotFound")?;
    read_back(store, &objects[1..], "a delete spares other objects").await
}

async fn conditional_puts(store: &dyn Store) -> Result<(), Violation> {
    let (name, first, second) = (name("create/a"), noise(8, 100), noise(9, 100));
    let outcome = store.put_if_absent(name, first.clone()).await?;
    require(outcome == Creation::Created, "a free name is Created")?;
    let outcome = store.put_if_absent(name, second.clone()).await?;
    require(outcome == Creation::Exists, "a taken name Exists")?;
    read_back(
        store,
        &[(name, first)],
        "a refused creation changes nothing",
    )
    .await?;
    delete(store, &[name]).await?;
    let outcome = store.put_if_absent(name, second).await?;
    require(outcome == Creation::Created, "a deleted name is free again")
}

async fn racing_writers(store: &dyn Store) -> Result<(), Violation> {
    for race in 0..RACES {
        let name = name(&format!("race/{race}"));
        let entries = (0..RACERS).map(|racer| async move {
            let bytes = noise(racer, 2000);
            (store.put_if_absent(name, bytes.clone()).await, bytes)
        });
        let mut winners = Vec::new();
        for (outcome, bytes) in join_all(entries).await {
            if outcome? == Creation::Created {
                winners.push((name, bytes));
            }
        }
        require(winners.len() == 1, "exactly one racing writer wins")?;
        read_back(store, &winners, "the winner's bytes are stored").await?;
    }
    Ok(())
}

async fn listings(store: &dyn Store) -> Result<(), Violation> {
    let names: Vec<_> = (0..MANY)
        .map(|index| name(&format!("list/{index:04}")))
        .collect();
    let neighbours = [name("list-a"), name("list0"), name("lisu/deep/er")];
    let objects: Vec<_> = (0..)
        .zip(names.iter().chain(&neighbours))
        .map(|(seed, name)| (*name, noise(seed, 8)))
        .collect();
    put(store, &objects).await?;
    read_back(store, &objects, "a long call keeps its order").await?;

    let rule = "a listing has every name under its prefix, and no other";
    require(pages(store, "list/", None).await? == names, rule)?;
    require(pages(store, "lisu/", None).await? == neighbours[2..], rule)?;
    require(pages(store, "nothing/", None).await?.is_empty(), rule)?;
    for (after, skipped) in [("a", 0), ("list/0000", 1), ("list/0990x", 991), ("z", MANY)] {
        let listed = pages(store, "list/", Some(name(after))).await?;
        require(
            listed == names[skipped..],
            "a listing starts just past `after`",
        )?;
    }
    delete(store, &names).await?;
    require(
        pages(store, "list/", None).await?.is_empty(),
        "deleted objects are not listed",
    )
}

/// Unlike [`list_all`], this keeps the repeats and strays that a store should not have sent.
async fn pages(
    store: &dyn Store,
    prefix: &str,
    after: Option<ObjectName>,
) -> Result<Vec<ObjectName>, Violation> {
    let mut all = Page::default();
    for _ in 0..2 * MANY {
        let page = store.list(prefix, after, all.next).await?;
        all.names.extend(page.names);
        all.next = page.next;
        if all.next.is_none() {
            all.names.sort_unstable();
            return Ok(all.names);
        }
    }
    Err(Violation::Rule("a listing ends"))
}

async fn put(store: &dyn Store, objects: &[(ObjectName, Bytes)]) -> Result<(), Violation> {
    Ok(counted(store.put(objects).await, objects.len())?
        .into_iter()
        .collect::<Result<_, _>>()?)
}

async fn delete(store: &dyn Store, names: &[ObjectName]) -> Result<(), Violation> {
    Ok(counted(store.delete(names).await, names.len())?
        .into_iter()
        .collect::<Result<_, _>>()?)
}

async fn read_back(
    store: &dyn Store,
    objects: &[(ObjectName, Bytes)],
    rule: &'static str,
) -> Result<(), Violation> {
    let reads: Vec<_> = objects
        .iter()
        .map(|&(name, _)| Read { name, range: None })
        .collect();
    for (result, (_, bytes)) in counted(store.get(&reads).await, reads.len())?
        .into_iter()
        .zip(objects)
    {
        require(result? == bytes, rule)?;
    }
    Ok(())
}

fn counted<T>(results: Vec<T>, items: usize) -> Result<Vec<T>, Violation> {
    require(results.len() == items, "a call has one result per item")?;
    Ok(results)
}

fn require(holds: bool, rule: &'static str) -> Result<(), Violation> {
    holds.then_some(()).ok_or(Violation::Rule(rule))
}

fn name(text: &str) -> ObjectName {
    ObjectName::new(text).expect("the suite's names are valid")
}

fn noise(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}
