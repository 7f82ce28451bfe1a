//! Clients that read, write and race, at whichever gateway answers.

use std::future::Future;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use tokio::time::{sleep, timeout};

use super::model::{Answer, Request, Version};
use super::queries::{self, read, submit};
use super::scenario::{BLOCK, TICK, pick, tenths};
use super::world::{ALONE, COLD, HOT, KEYS, World, names};
use crate::{Condition, Engine, Error, MultipartId, Op, Tags, Upload};

pub(super) async fn run_client(world: &World, host: usize, mut rng: ChaCha8Rng) {
    let (rng, mut seen) = (&mut rng, [None; KEYS]);
    while !world.is_calm() {
        sleep(tenths(rng, 1..12)).await;
        // Mostly as behind a load balancer.
        let serving = world.serving().filter(|_| rng.random_bool(0.8));
        let Some(engine) = &serving.or_else(|| world.engine(host)) else {
            continue;
        };
        // The lower keys are the hotter.
        let hot = rng.random_range(HOT).min(rng.random_range(HOT));
        let (alone, cold) = (rng.random_range(ALONE), rng.random_range(COLD));
        let key = if rng.random_bool(0.15) { alone } else { hot };
        let fresh = Some(fresh_value(world, rng));
        let request = match rng.random_range(0..40) {
            0..9 => {
                let dawdle = pick(rng, [0, 0, 0, 0, 0, 6]) * TICK;
                seen[key] = read(world, engine, key, dawdle).await.unwrap_or(seen[key]);
                continue;
            }
            9..13 => {
                if read(world, engine, cold, Duration::ZERO).await == Some(None) {
                    let request = Request::Write(fresh, Some(None));
                    change(world, engine, cold, request, None).await;
                }
                continue;
            }
            13..21 => Request::Write(fresh, None),
            21..24 => Request::Write(fresh, Some(seen[key])),
            24..26 => Request::Write(None, pick(rng, [None, seen[key].map(Some)])),
            26..29 => {
                let request = pick(rng, [Request::CreateBucket, Request::DeleteBucket]);
                change(world, engine, alone, request, None).await;
                continue;
            }
            29 => {
                queries::buckets(world, engine);
                continue;
            }
            32..34 => {
                copy(world, engine, pick(rng, [hot, cold]), key).await;
                continue;
            }
            30..32 => {
                queries::list(world, engine, rng);
                continue;
            }
            _ => {
                let key = pick(rng, [0, 0, 1, ALONE.start]);
                advance_upload(world, engine, key, rng).await;
                continue;
            }
        };
        change(world, engine, key, request, None).await;
    }
}

/// Only reads, and soon hangs up, so it goes on asking a gateway that is frozen or cut off.
pub(super) async fn run_impatient_reader(world: &World, host: usize, mut rng: ChaCha8Rng) {
    while !world.is_calm() {
        sleep(tenths(&mut rng, 10..40)).await;
        if let Some(engine) = world.engine(host) {
            let key = rng.random_range(HOT).min(rng.random_range(HOT));
            drop(timeout(TICK * 3 / 2, read(world, &engine, key, Duration::ZERO)).await);
        }
    }
}

/// From a few bytes to three blocks.
pub(super) fn fresh_value(world: &World, rng: &mut ChaCha8Rng) -> Version {
    let mut bytes = vec![0; pick(rng, [5, 5, 8, BLOCK, BLOCK + 1, 3 * BLOCK])];
    rng.fill(&mut bytes[..]);
    world.invent(bytes)
}

/// Makes one key share the value of another, which is a write of that value.
async fn copy(world: &World, engine: &Engine, from: usize, key: usize) -> Option<Answer> {
    let ((bucket, name), to, call) = (names(from), names(key), (key, world.call(engine)));
    let source = engine.open(&bucket, &name).ok();
    let source = source.filter(|it| it.info().multipart.is_none())?;
    let version = world.recognise(source.info().etag, source.info().size)?;
    let shared = engine.share(&source, (&to.0, &to.1), Vec::new(), Condition::default());
    let outcome = queued(async { shared.await?.ok_or(Error::Busy) }).await;
    let answer = world.record(call, Request::Write(Some(version), None), outcome);
    answer.inspect(|_| world.verdict().note("shared copies"))
}

/// Takes a step with any of a key's multipart uploads, whoever has begun it.
async fn advance_upload(
    world: &World,
    engine: &Engine,
    key: usize,
    rng: &mut ChaCha8Rng,
) -> Option<Answer> {
    let uploads = queries::uploads(world, engine, key)?;
    let Some(&(token, id, mut parts)) = uploads.choose(rng) else {
        return change(world, engine, key, Request::Begin(rng.random()), None).await;
    };
    let request = match rng.random_range(0..10) {
        0 => Request::Abort(token),
        1..6 if parts.iter().any(Option::is_some) => {
            if parts.iter().all(Option::is_some) && rng.random_bool(0.3) {
                parts[rng.random_range(0..2)] = None;
            }
            Request::Complete(token, parts, Some(world.join(parts.into_iter().flatten())))
        }
        _ => Request::PutPart(token, rng.random_range(0..2), fresh_value(world, rng)),
    };
    change(world, engine, key, request, Some(id)).await
}

/// Makes a change, and records it. `None` unless it was acknowledged.
pub(super) async fn change(
    world: &World,
    engine: &Engine,
    key: usize,
    request: Request,
    id: Option<MultipartId>,
) -> Option<Answer> {
    let ((bucket, name), call) = (names(key), (key, world.call(engine)));
    let (bucket, name, id) = (&bucket, &name, || id.expect("it names an upload"));
    let etag = |version| world.value(version).0;
    let condition = |only_if: Option<Option<Version>>| Condition {
        if_match: only_if.flatten().map(|it| Tags::OneOf(vec![etag(it)])),
        if_none_match: (only_if == Some(None)).then_some(Tags::Any),
    };
    // The cold keys fill the catalog.
    let padding = "x".repeat(if COLD.contains(&key) { 100 } else { 0 });
    let metadata = vec![("padding".to_owned(), padding)];
    let send = async |upload: Result<Upload, Error>, bytes: &[u8], condition| {
        let mut upload = match upload {
            Ok(upload) => upload,
            Err(error) => return (Err(error), false),
        };
        match upload.write(bytes).await {
            Ok(()) => queued(upload.commit(metadata.clone(), condition)).await,
            Err(error) => (Err(error), false),
        }
    };
    let outcome = match request {
        Request::Write(Some(version), only_if) => {
            let bytes = world.value(version).1;
            let length = (version % 4 > 0).then_some(bytes.len() as u64);
            let (condition, mut outcome) = (condition(only_if), None);
            if version % 3 == 0 {
                let op = Op::Put(name, &bytes, &metadata, &condition);
                outcome = submit(world, engine, bucket, op).await;
            }
            match outcome {
                Some((result, was_queued)) => (result.map(|_| Answer::Done), was_queued),
                None => send(engine.upload(bucket, name, length), &bytes, condition).await,
            }
        }
        Request::PutPart(_, index, version) => {
            let (bytes, number) = (world.value(version).1, index as u16 + 1);
            let upload = engine.upload_part(bucket, name, id(), number, Some(bytes.len() as u64));
            send(upload, &bytes, Condition::default()).await
        }
        Request::Write(None, only_if) => {
            queued(engine.delete(bucket, name, condition(only_if))).await
        }
        Request::CreateBucket => queued(engine.create_bucket(bucket)).await,
        Request::DeleteBucket => queued(engine.delete_bucket(bucket)).await,
        Request::Begin(token) => {
            let metadata = vec![("token".to_owned(), token.to_string())];
            queued(engine.create_multipart(bucket, name, metadata)).await
        }
        Request::Complete(_, parts, _) => {
            let parts = (1..)
                .zip(parts)
                .filter_map(|(number, it)| Some((number, etag(it?))));
            let (parts, always) = (parts.collect(), Condition::default());
            queued(engine.complete_multipart(bucket, name, id(), parts, Vec::new(), always)).await
        }
        Request::Abort(_) => queued(engine.abort_multipart(bucket, name, id())).await,
        Request::Get | Request::Uploads => unreachable!("those change nothing"),
    };
    world.record(call, request, outcome)
}

/// Also tells whether the change had to wait.
async fn queued<R>(
    change: impl Future<Output = Result<R, Error>>,
) -> (Result<Answer, Error>, bool) {
    let mut change = pin!(change);
    let (result, was_queued) = match futures::poll!(&mut change) {
        Poll::Ready(result) => (result, false),
        Poll::Pending => (change.await, true),
    };
    (result.map(|_| Answer::Done), was_queued)
}
