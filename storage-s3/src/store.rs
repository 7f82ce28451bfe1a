//! The [`Store`] on S3: its configuration, and its calls as retried and hedged requests.

use std::collections::BTreeMap;

use async_trait::async_trait;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_sdk_s3::config::retry::RetryConfig;
use aws_sdk_s3::config::timeout::TimeoutConfig;
use aws_sdk_s3::config::{
    Credentials, RequestChecksumCalculation, ResponseChecksumValidation,
    StalledStreamProtectionConfig,
};
use aws_sdk_s3::types::CreateBucketConfiguration;
use aws_sdk_s3::{Client, Config};
use aws_types::service_config::ServiceConfigKey;
use bytes::{Bytes, BytesMut};
use cloak_storage::{Creation, ObjectName, Operation, Page, PerRuntime, Read, Store, StoreError};
use futures::TryFutureExt;
use parking_lot::Mutex;

use crate::failure::{Failure, Next};
use crate::hedge::Hedger;
use crate::location::{Location, refused};
use crate::requests::Bucket;
use crate::retry::{CONNECT_TIMEOUT, Lane, retried};
use crate::warnings;

const DEFAULT_CONCURRENCY: usize = 256;
const MAX_CONCURRENCY: usize = 4096;
/// S3's limit on one DeleteObjects.
const KEYS_PER_DELETE: usize = 1000;
/// What servers with no regions expect in a signature.
const DEFAULT_REGION: &str = "us-east-1";

/// Overrides for an [`S3Store`]. What is left out comes from the standard AWS chain.
#[derive(Clone, Default)]
pub struct S3Options {
    /// The URL of an S3-compatible server.
    pub endpoint: Option<String>,
    /// The bucket's region.
    pub region: Option<String>,
    /// An access key id and its secret.
    pub credentials: Option<(String, String)>,
    /// The most reads in flight, and the most writes: 1 to 4,096, by default 256.
    pub concurrency: Option<usize>,
    /// Never send a slow request twice. A twin may land late, so set this if objects are overwritten.
    pub no_hedging: bool,
}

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
        let shared = load_chain(&options).await;
        let endpoint = options.endpoint.or_else(|| configured_endpoint(&shared));
        if let Some(endpoint) = &endpoint {
            location.set_endpoint(endpoint)?;
        }
        let region = match shared.region() {
            Some(region) => region.clone(),
            None if location.is_aws() => {
                return Err(refused(
                    "no AWS region is set; set AWS_REGION to the bucket's region".to_owned(),
                ));
            }
            None => Region::from_static(DEFAULT_REGION),
        };
        let mut config = aws_sdk_s3::config::Builder::from(&shared)
            .region(region)
            .retry_config(RetryConfig::disabled())
            .timeout_config(
                TimeoutConfig::builder()
                    .connect_timeout(CONNECT_TIMEOUT)
                    .build(),
            )
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
            // Every byte that is read is authenticated by its seal.
            .response_checksum_validation(ResponseChecksumValidation::WhenRequired);
        config.set_endpoint_url(endpoint);
        if !location.is_aws() {
            // Other servers seldom have a host name for each bucket, or the newer checksums.
            config = config
                .force_path_style(true)
                .request_checksum_calculation(RequestChecksumCalculation::WhenRequired);
        }
        Ok(Self {
            location,
            config: config.build(),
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

    /// Whether the bucket is a directory bucket of S3 Express One Zone.
    pub fn is_express(&self) -> bool {
        self.location.is_express()
    }

    /// Whether `url` names such a bucket, which is known without connecting.
    pub fn is_express_url(url: &str) -> bool {
        Location::parse(url).is_ok_and(|location| location.is_express())
    }

    /// A line for each setting of the bucket that would keep or expire Cloak's objects.
    /// Settings that the credentials may not read give none.
    pub async fn warnings(&self) -> Vec<String> {
        warnings::collect(&self.bucket()).await
    }

    /// Creates an ordinary bucket, unless these credentials own it already.
    pub async fn create_bucket(&self) -> Result<(), StoreError> {
        let bucket = self.bucket();
        let region = self
            .config
            .region()
            .map(Region::as_ref)
            .filter(|region| *region != DEFAULT_REGION);
        let place = region.map(|region| {
            CreateBucketConfiguration::builder()
                .location_constraint(region.into())
                .build()
        });
        let request = bucket
            .client
            .create_bucket()
            .bucket(&self.location.bucket)
            .set_create_bucket_configuration(place);
        let attempt = || async {
            match request.clone().send().await {
                Err(error)
                    if error
                        .as_service_error()
                        .is_some_and(|error| error.is_bucket_already_owned_by_you()) =>
                {
                    Ok(())
                }
                outcome => outcome.map(drop),
            }
        };
        Ok(retried(|| bucket.send(0, attempt())).await?)
    }

    fn bucket(&self) -> Bucket<'_> {
        let client = self.clients.get(|| Client::from_conf(self.config.clone()));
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

async fn load_chain(options: &S3Options) -> SdkConfig {
    let mut loader = aws_config::defaults(BehaviorVersion::latest());
    if let Some(region) = &options.region {
        loader = loader.region(Region::new(region.clone()));
    }
    if let Some((id, secret)) = &options.credentials {
        loader = loader.credentials_provider(Credentials::new(id, secret, None, None, "cloak"));
    }
    loader.load().await
}

/// What the SDK would use: the setting for S3 alone, and otherwise that for all services.
fn configured_endpoint(shared: &SdkConfig) -> Option<String> {
    let key = ServiceConfigKey::builder()
        .service_id("S3")
        .env("AWS_ENDPOINT_URL")
        .profile("endpoint_url");
    let key = key.build().expect("all three parts are set");
    let for_s3 = shared
        .service_config()
        .and_then(|config| config.load_config(key));
    for_s3.or_else(|| shared.endpoint_url().map(str::to_owned))
}
