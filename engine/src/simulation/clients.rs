//! Clients that read, write and race on a few keys, each at a gateway of its own.

use std::future::Future;
use std::time::Duration;

use futures::TryStreamExt;
use md5::{Digest, Md5};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use tokio::time::{sleep, timeout};

use super::history::{Op, Outcome, Version};
use super::world::{BLOCK, World};
use crate::{Condition, ETag, Engine, Error, Tags};

pub(super) const KEYS: usize = 6;

/// A value is its number over and over, from a few bytes to three blocks long.
fn value(number: u64) -> Vec<u8> {
    let len = [8, BLOCK, BLOCK + 1, 3 * BLOCK][number as usize % 4];
    number
        .to_le_bytes()
        .iter()
        .cycle()
        .zip(0..len)
        .map(|(byte, i)| byte ^ (i / 8) as u8)
        .collect()
}

pub(super) async fn run_client(world: &World, host: usize, mut rng: ChaCha8Rng) {
    let mut seen = [None; KEYS];
    loop {
        sleep(Duration::from_millis(rng.random_range(0..12))).await;
        if world.is_calm() {
            return;
        }
        let Some(engine) = world.engine(host) else {
            continue;
        };
        let key = rng.random_range(0..KEYS);
        let fresh = Some(rng.random());
        match rng.random_range(0..20) {
            0..9 => {
                seen[key] = read(world, &engine, key, Duration::ZERO)
                    .await
                    .unwrap_or(seen[key])
            }
            9 => drop(read(world, &engine, key, Duration::from_millis(60)).await),
            10..16 => drop(write(world, &engine, key, fresh, None).await),
            16..19 => drop(write(world, &engine, key, fresh, Some(seen[key])).await),
            _ => drop(write(world, &engine, key, None, None).await),
        }
    }
}

/// Only reads, and soon hangs up, so it goes on asking a gateway that is frozen or cut off.
pub(super) async fn run_impatient_reader(world: &World, host: usize, mut rng: ChaCha8Rng) {
    while !world.is_calm() {
        sleep(Duration::from_millis(rng.random_range(10..40))).await;
        if let Some(engine) = world.engine(host) {
            let read = read(world, &engine, rng.random_range(0..KEYS), Duration::ZERO);
            drop(timeout(Duration::from_millis(15), read).await);
        }
    }
}

/// Opens a key, dawdles, and reads it. `None` if the gateway did not answer.
pub(super) async fn read(
    world: &World,
    engine: &Engine,
    key: usize,
    dawdle: Duration,
) -> Option<Version> {
    let called = world.history.lock().moment();
    let bytes = async {
        let object = engine.open("default", &key.to_string())?;
        if !dawdle.is_zero() {
            sleep(dawdle).await;
        }
        object
            .read(0..u64::MAX)
            .map_ok(Vec::from)
            .try_concat()
            .await
    };
    let version = match bytes.await {
        Ok(bytes) => {
            let number = u64::from_le_bytes(*bytes.first_chunk().unwrap_or(&[0; 8]));
            world.require(
                bytes == value(number),
                "a read gave bytes that nobody wrote",
            );
            Some(number)
        }
        Err(Error::NoSuchKey) => None,
        Err(error) => return world.tolerate(&error),
    };
    world.record(key, called, Op::Read(version));
    Some(version)
}

/// Stores or deletes a key. `None` if the gateway did not answer.
pub(super) async fn write(
    world: &World,
    engine: &Engine,
    key: usize,
    version: Version,
    only_if: Option<Version>,
) -> Option<()> {
    let called = world.history.lock().moment();
    let etag = |number| ETag {
        md5: Md5::digest(value(number)).into(),
        parts: 0,
    };
    let condition = Condition {
        if_match: only_if
            .flatten()
            .map(|number| Tags::OneOf(vec![etag(number)])),
        if_none_match: (only_if == Some(None)).then_some(Tags::Any),
    };
    let name = key.to_string();
    let (result, was_queued) = match version.map(value) {
        Some(value) => {
            let upload = async {
                let mut upload = engine.upload("default", &name, Some(value.len() as u64))?;
                upload.write(&value).await.map(|()| upload)
            };
            let upload = upload
                .await
                .map_or_else(|error| world.tolerate(&error), Some)?;
            queued(async { upload.commit(Vec::new(), condition).await.map(drop) }).await
        }
        None => queued(engine.delete("default", &name, condition)).await,
    };
    let outcome = match result {
        Ok(()) => Outcome::Done,
        Err(Error::PreconditionFailed | Error::NoSuchKey) => Outcome::Refused,
        Err(Error::Unavailable(_)) if was_queued => Outcome::Unknown,
        Err(error) => return world.tolerate(&error),
    };
    world.record(
        key,
        called,
        Op::Write {
            version,
            only_if,
            outcome,
        },
    );
    (outcome != Outcome::Unknown).then_some(())
}

/// Also tells whether the change had to wait. One that fails at once must have had no effect.
async fn queued<R>(change: impl Future<Output = R>) -> (R, bool) {
    let mut change = std::pin::pin!(change);
    match futures::poll!(&mut change) {
        std::task::Poll::Ready(result) => (result, false),
        std::task::Poll::Pending => (change.await, true),
    }
}
