//! The operations that change nothing. Each answer goes into the history of every key that it
//! tells of, present or absent.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::TryStreamExt;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use tokio::time::sleep;

use super::model::{Answer, Parts, Request, Token, Version};
use super::scenario::pick;
use super::verdict::Violation;
use super::world::{ALONE, World, names};
use crate::{Engine, Error, Fate, ListQuery, Listing, MultipartId, Op, Outcome};

/// Opens a key, dawdles, and reads it. `None` if the gateway did not answer in full.
pub(super) async fn read(
    world: &World,
    engine: &Engine,
    key: usize,
    dawdle: Duration,
) -> Option<Option<Version>> {
    let ((bucket, name), call) = (names(key), (key, world.call(engine)));
    let record = |result| world.record(call, Request::Get, (result, false));
    let missed = |error| match error {
        Error::NoSuchKey => record(Ok(Answer::Value(None))).map(|_| None),
        error => {
            record(Err(error.clone()));
            (error == Error::NoSuchBucket).then_some(None)
        }
    };
    let found = |etag, size| {
        let version = world.recognise(etag, size);
        version.inspect(|&version| _ = record(Ok(Answer::Value(Some(version)))))
    };
    let submitted = match dawdle.is_zero() && call.1.0 % 3 == 0 {
        true => submit(world, engine, &bucket, Op::Get(&name)).await,
        false => None,
    };
    let (version, bytes) = match submitted {
        Some((Ok((etag, bytes)), _)) => (found(etag, bytes.len() as u64)?, Ok(bytes.into())),
        Some((Err(error), _)) => return missed(error),
        None => {
            let object = match engine.open(&bucket, &name) {
                Ok(object) => object,
                Err(error) => return missed(error),
            };
            let version = found(object.info().etag, object.info().size)?;
            if !dawdle.is_zero() {
                sleep(dawdle).await;
            }
            let blocks = object.read(0..u64::MAX);
            (version, blocks.map_ok(Vec::from).try_concat().await)
        }
    };
    let verdict = world.verdict();
    match bytes {
        Ok(bytes) => {
            let case = || format!("key {key} gave other bytes than those of its tag");
            verdict.require(bytes == world.value(version).1, Violation::WrongBytes, case);
            verdict.note("values read");
            Some(Some(version))
        }
        Err(error) => {
            let case = || format!("a read gave {error:?}");
            verdict.require(world.is_refusal(&error), Violation::WrongError, case);
            None
        }
    }
}

/// Runs `op` as a group of one, and tells whether it had to wait. `None` if it is left.
pub(super) async fn submit(
    world: &World,
    engine: &Engine,
    bucket: &str,
    op: Op<'_>,
) -> Option<(Outcome, bool)> {
    let (mut fates, later) = engine.submit(bucket, &[op], &mut |_, _| true);
    match fates.remove(0) {
        Fate::Done(outcome) => Some((outcome, false)),
        Fate::Waits => {
            world.verdict().note("submitted operations that waited");
            Some((later.await.remove(0).1, true))
        }
        Fate::Left => None,
    }
}

/// Lists a part of the default bucket page by page, flat and by folders, all at one moment.
pub(super) fn list(world: &World, engine: &Engine, rng: &mut ChaCha8Rng) -> Option<()> {
    let (prefix, limit) = (pick(rng, ["", "a/", "b", "cold/"]), rng.random_range(1..6));
    let all_pages = |delimiter| {
        let (mut all, mut after) = (Listing::default(), Some(String::new()));
        while let Some(start) = &after {
            let query = ListQuery {
                prefix,
                after: start,
                delimiter,
                limit,
            };
            let page = engine.list("default", &query).ok()?;
            all.objects.extend(page.objects);
            all.prefixes.extend(page.prefixes);
            after = page.next;
        }
        Some(all)
    };
    let call = world.call(engine);
    let (flat, by_folder) = (all_pages("")?, all_pages("/")?);

    let folder =
        |name: &str| Some(name[..=name[prefix.len()..].find('/')? + prefix.len()].to_owned());
    let folders: BTreeSet<_> = flat.objects.iter().filter_map(|it| folder(&it.0)).collect();
    let loose = flat.objects.iter().filter(|it| folder(&it.0).is_none());
    let mut is_right = flat.objects.is_sorted_by(|left, right| left.0 < right.0)
        && folders.iter().eq(&by_folder.prefixes)
        && loose.eq(&by_folder.objects);
    let mut listed: BTreeMap<_, _> = flat.objects.into_iter().collect();
    for key in (0..ALONE.start).filter(|&key| names(key).1.starts_with(prefix)) {
        let info = listed.remove(&names(key).1);
        let version = info.and_then(|info| world.recognise(info.etag, info.size));
        world.record(
            (key, call),
            Request::Get,
            (Ok(Answer::Value(version)), false),
        );
    }
    is_right &= listed.is_empty();
    let case = || format!("under {prefix:?}: {by_folder:?}, and unknown: {listed:?}");
    world
        .verdict()
        .require(is_right, Violation::WrongListing, case);
    world.verdict().note("listings");
    Some(())
}

/// The list of buckets must be those whose keys can be asked for at the same moment.
pub(super) fn buckets(world: &World, engine: &Engine) -> Option<()> {
    let listed = engine.buckets().ok()?;
    let found = ALONE.filter(|&key| uploads(world, engine, key).is_some());
    let found: Vec<_> = found
        .map(|key| names(key).0)
        .chain(["default".into()])
        .collect();
    let is_right = listed.iter().map(|bucket| &bucket.name).eq(&found);
    let case = || format!("{listed:?} are not {found:?}");
    world
        .verdict()
        .require(is_right, Violation::WrongListing, case);
    world.verdict().note("listings of buckets");
    Some(())
}

/// The open multipart uploads of a key, with their parts.
pub(super) fn uploads(
    world: &World,
    engine: &Engine,
    key: usize,
) -> Option<Vec<(Token, MultipartId, Parts)>> {
    let ((bucket, name), call) = (names(key), (key, world.call(engine)));
    let mut uploads = Vec::new();
    let mut look = || {
        for upload in engine.multiparts(&bucket, &name, None, 1000)? {
            let mut parts = Parts::default();
            for part in engine.parts(&bucket, &name, upload.id)? {
                let version = world.recognise(part.info.etag, part.info.size);
                parts[usize::from(part.number) - 1] = version;
            }
            uploads.push((upload.metadata[0].1.parse().unwrap(), upload.id, parts));
        }
        let by_token = uploads.iter().map(|&(token, _, parts)| (token, parts));
        Ok(Answer::Uploads(by_token.collect()))
    };
    world.record(call, Request::Uploads, (look(), false))?;
    Some(uploads)
}
