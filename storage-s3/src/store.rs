//! The [`Store`] on S3: its calls as retried and hedged requests.

use std::collections::BTreeMap;

use async_trait::async_trait;
use aws_sdk_s3::{Client, Config};
use bytes::{Bytes, BytesMut};
use cloak_storage::{Creation, ObjectName, Operation, Page, PerRuntime, Read, Store, StoreError};
use futures::TryFutureExt;
use parking_lot::Mutex;

use crate::client::{self, S3Options};
use crate::failure::{Failure, Next};
use crate::hedge::Hedger;
use crate::location::{Location, refused};
use crate::requests::Bucket;
use crate::retry::{Lane, retried};
use crate::warnings;

const DEFAULT_CONCURRENCY: usize = 256;
const MAX_CONCURRENCY: usize = 4096;
/// S3's limit on one DeleteObjects.
const KEYS_PER_DELETE: usize = 1000;

/// A store under one prefix of an S3 bucket.
pub struct S3Store {
    location: Location,
    config: Config,
    clients: PerRuntime<Client>,
    reads: Lane,
    writes: Lane,
    hedger: Option<Hedger>,
}

impl S3Store {
    /// Takes `s3://BUCKET` or `s3://BUCKET/PREFIX`. Nothing is sent to the bucket yet.
    pub async fn open(url: &str, options: S3Options) -> Result<Self, StoreError> {
        let mut location = Location::parse(url)?;
        let concurrency = options.concurrency.unwrap_or(DEFAULT_CONCURRENCY);
        if !(1..=MAX_CONCURRENCY).contains(&concurrency) {
            return Err(refused(format!(
                "cannot keep {concurrency} S3 requests in flight; choose 1 to {MAX_CONCURRENCY}"
            )));
        }
        let config = client::configure(&options, &mut location).await?;
        Ok(Self {
            location,
            config,
            clients: PerRuntime::default(),
            reads: Lane::new(concurrency),
            writes: Lane::new(concurrency),
            hedger: (!options.no_hedging).then(Hedger::default),
        })
    }

    /// Whether requests go to Amazon, and so cost money.
    pub fn is_aws(&self) -> bool {
        self.location.is_aws()
    }

    /// Whether `url` names a directory bucket of S3 Express One Zone.
    pub fn is_express_url(url: &str) -> bool {
        Location::parse(url).is_ok_and(|location| location.is_express())
    }

    /// A line for each setting of the bucket that would keep or expire Cloak's objects.
    /// Settings that the credentials may not read give none.
    pub async fn warnings(&self) -> Vec<String> {
        warnings::collect(&self.bucket()).await
    }

    pub(crate) fn bucket(&self) -> Bucket<'_> {
        let client = self.clients.get(|| client::connect(&self.config));
        Bucket {
            client,
            location: &self.location,
        }
    }

    async fn hedged<T, F>(
        &self,
        operation: Operation,
        size: u64,
        attempt: impl Fn() -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        match &self.hedger {
            Some(hedger) => retried(|| hedger.run(operation, size, &attempt)).await,
            None => retried(attempt).await,
        }
    }
}

#[async_trait]
impl Store for S3Store {
    async fn get(&self, reads: &[Read]) -> Vec<Result<BytesMut, StoreError>> {
        let bucket = &self.bucket();
        let request = |index: usize| {
            let read = &reads[index];
            let size = read
                .range
                .as_ref()
                .map_or(0, |range| range.end.saturating_sub(range.start));
            self.hedged(Operation::Get, size, move || bucket.get(read))
        };
        self.reads.each(reads.len(), request).await
    }

    async fn put(&self, objects: &[(ObjectName, Bytes)]) -> Vec<Result<(), StoreError>> {
        let bucket = &self.bucket();
        let request = |index: usize| {
            let (name, bytes) = &objects[index];
            self.hedged(Operation::Put, bytes.len() as u64, move || {
                bucket.put(*name, bytes, false)
            })
        };
        self.writes.each(objects.len(), request).await
    }

    async fn delete(&self, names: &[ObjectName]) -> Vec<Result<(), StoreError>> {
        let bucket = &self.bucket();
        let chunks: Vec<_> = names.chunks(KEYS_PER_DELETE).collect();
        let outcomes = self
            .writes
            .each(chunks.len(), |index| delete_chunk(bucket, chunks[index]))
            .await;
        let mut results = Vec::with_capacity(names.len());
        for (chunk, outcome) in chunks.iter().zip(outcomes) {
            results.extend(chunk.iter().map(|name| {
                match &outcome {
                    Ok(failed) => failed
                        .get(name)
                        .map_or(Ok(()), |failure| Err(failure.error.clone())),
                    Err(error) => Err(error.clone()),
                }
            }));
        }
        results
    }

    async fn put_if_absent(&self, name: ObjectName, bytes: Bytes) -> Result<Creation, StoreError> {
        let bucket = self.bucket();
        match self
            .hedged(Operation::Create, bytes.len() as u64, || {
                bucket.put(name, &bytes, true)
            })
            .await
        {
            Ok(()) => Ok(Creation::Created),
            Err(failure) if failure.next == Next::Exists => Ok(Creation::Exists),
            Err(failure) => Err(failure.error),
        }
    }

    async fn list(
        &self,
        prefix: &str,
        after: Option<ObjectName>,
        page: Option<String>,
    ) -> Result<Page, StoreError> {
        let bucket = self.bucket();
        retried(|| bucket.list(prefix, after, page.as_deref()))
            .err_into()
            .await
    }
}

/// Retries only the keys that failed, and gives those that failed to the last.
async fn delete_chunk(
    bucket: &Bucket<'_>,
    names: &[ObjectName],
) -> Result<BTreeMap<ObjectName, Failure>, Failure> {
    let failed = Mutex::new(None::<BTreeMap<ObjectName, Failure>>);
    let attempt = || async {
        let mut left = names.to_vec();
        if let Some(failed) = &*failed.lock() {
            left.retain(|name| failed.contains_key(name));
        }
        let failures: BTreeMap<_, _> = bucket.delete(&left).await?.into_iter().collect();
        let passing = failures
            .values()
            .find(|failure| failure.next == Next::Retry)
            .cloned();
        *failed.lock() = Some(failures);
        passing.map_or(Ok(()), Err)
    };
    let outcome = retried(attempt).await;
    failed
        .into_inner()
        .map_or_else(|| outcome.map(|()| BTreeMap::new()), Ok)
}
