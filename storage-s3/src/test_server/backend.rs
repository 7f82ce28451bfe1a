//! The test server's buckets, behind s3s's parsing and signatures.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures::{TryStreamExt, stream};
use http::{Extensions, StatusCode};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use s3s::dto::{self, StreamingBlob};
use s3s::{S3, S3Error, S3ErrorCode, S3Request, S3Response, S3Result, s3_error};

use super::{Fault, Settings, State, is_express};

pub(super) const SESSION_ACCESS_KEY: &str = "cloaktestsession";
/// S3's limit on a page of a listing and on a DeleteObjects.
const MAX_KEYS: usize = 1000;

type Answer<T> = S3Result<S3Response<T>>;

pub(super) struct Backend(pub(super) Arc<Mutex<State>>);

impl Backend {
    fn bucket(&self, name: &str) -> S3Result<MappedMutexGuard<'_, BTreeMap<String, Bytes>>> {
        MutexGuard::try_map(self.0.lock(), |state| state.buckets.get_mut(name))
            .map_err(|_| s3_error!(NoSuchBucket))
    }

    fn settings(&self) -> S3Result<Settings> {
        Some(self.0.lock().settings.clone())
            .filter(|settings| settings.readable)
            .ok_or_else(|| s3_error!(AccessDenied))
    }
}

/// Fails the request if its fault is an error reply; otherwise gives the fault.
fn strike(extensions: &Extensions) -> S3Result<Option<Fault>> {
    match extensions.get().copied().flatten() {
        Some(Fault::SlowDown) => Err(s3_error!(SlowDown)),
        Some(Fault::Deny) => Err(s3_error!(AccessDenied)),
        Some(Fault::Conflict) => {
            let mut error = S3Error::new(S3ErrorCode::Custom("ConditionalRequestConflict".into()));
            error.set_status_code(StatusCode::CONFLICT);
            Err(error)
        }
        fault => Ok(fault),
    }
}

#[async_trait]
impl S3 for Backend {
    async fn get_object(
        &self,
        request: S3Request<dto::GetObjectInput>,
    ) -> Answer<dto::GetObjectOutput> {
        let (fault, input) = (strike(&request.extensions)?, request.input);
        let object = self
            .bucket(&input.bucket)?
            .get(&input.key)
            .cloned()
            .ok_or_else(|| s3_error!(NoSuchKey))?;
        let range = input.range.filter(|_| fault != Some(Fault::IgnoreRange));
        let range = range
            .map(|range| range.check(object.len() as u64))
            .transpose()?;
        let content_range = range
            .as_ref()
            .map(|range| format!("bytes {}-{}/{}", range.start, range.end - 1, object.len()));
        let mut bytes = range.map_or(object.clone(), |range| {
            object.slice(range.start as usize..range.end as usize)
        });
        let content_length = Some(bytes.len() as i64);
        if fault == Some(Fault::CutBody) {
            bytes.truncate(bytes.len().saturating_sub(1));
        }
        let body = Some(StreamingBlob::wrap(stream::iter([Ok::<_, io::Error>(
            bytes,
        )])));
        Ok(S3Response::new(dto::GetObjectOutput {
            body,
            content_length,
            content_range,
            ..Default::default()
        }))
    }

    async fn put_object(
        &self,
        request: S3Request<dto::PutObjectInput>,
    ) -> Answer<dto::PutObjectOutput> {
        let mut input = request.input;
        let mut bytes = BytesMut::with_capacity(input.content_length.unwrap_or(0) as usize);
        while let Some(body) = &mut input.body
            && let Some(chunk) = body
                .try_next()
                .await
                .map_err(|_| s3_error!(IncompleteBody))?
        {
            bytes.extend_from_slice(&chunk);
        }
        let conditional = strike(&request.extensions)? != Some(Fault::IgnoreCondition)
            && input.if_none_match.is_some();
        let mut objects = self.bucket(&input.bucket)?;
        if conditional && objects.contains_key(&input.key) {
            return Err(s3_error!(PreconditionFailed));
        }
        objects.insert(input.key, bytes.freeze());
        Ok(S3Response::new(Default::default()))
    }

    async fn delete_objects(
        &self,
        request: S3Request<dto::DeleteObjectsInput>,
    ) -> Answer<dto::DeleteObjectsOutput> {
        let (fault, input) = (strike(&request.extensions)?, request.input);
        if !(1..=MAX_KEYS).contains(&input.delete.objects.len()) {
            return Err(s3_error!(MalformedXML));
        }
        let mut objects = self.bucket(&input.bucket)?;
        let mut errors = Vec::new();
        for (index, object) in input.delete.objects.into_iter().enumerate() {
            if fault == Some(Fault::PartialDelete) && index % 2 == 0 {
                errors.push(dto::Error {
                    code: Some("InternalError".to_owned()),
                    key: Some(object.key),
                    ..Default::default()
                });
            } else {
                objects.remove(&object.key);
            }
        }
        Ok(S3Response::new(dto::DeleteObjectsOutput {
            errors: Some(errors),
            ..Default::default()
        }))
    }

    async fn list_objects_v2(
        &self,
        request: S3Request<dto::ListObjectsV2Input>,
    ) -> Answer<dto::ListObjectsV2Output> {
        strike(&request.extensions)?;
        let input = request.input;
        let express = is_express(&input.bucket);
        if express
            && (input.start_after.is_some()
                || input
                    .prefix
                    .as_ref()
                    .is_some_and(|prefix| !prefix.ends_with('/')))
        {
            return Err(s3_error!(
                InvalidRequest,
                "a directory bucket takes no StartAfter, and only prefixes that end in /"
            ));
        }
        // A key's place in the listing, which also serves as the token.
        let place = |key: &String| match express {
            true => format!(
                "{:016x}",
                BuildHasherDefault::<DefaultHasher>::default().hash_one(key)
            ),
            false => key.clone(),
        };
        let (prefix, after) = (
            input.prefix.unwrap_or_default(),
            input.continuation_token.or(input.start_after),
        );
        let objects = self.bucket(&input.bucket)?;
        let under_prefix = objects
            .range(prefix.clone()..)
            .take_while(|(key, _)| key.starts_with(&prefix));
        let mut listed: Vec<_> = under_prefix
            .map(|(key, _)| (Some(place(key)), key))
            .filter(|(place, _)| *place > after)
            .collect();
        listed.sort_unstable();
        let more = listed.len() > MAX_KEYS;
        listed.truncate(MAX_KEYS);
        let object = |key: &String| dto::Object {
            key: Some(key.clone()),
            size: Some(objects[key].len() as i64),
            ..Default::default()
        };
        Ok(S3Response::new(dto::ListObjectsV2Output {
            contents: Some(listed.iter().map(|(_, key)| object(key)).collect()),
            is_truncated: Some(more),
            next_continuation_token: listed.pop().filter(|_| more).and_then(|(place, _)| place),
            ..Default::default()
        }))
    }

    async fn create_bucket(
        &self,
        request: S3Request<dto::CreateBucketInput>,
    ) -> Answer<dto::CreateBucketOutput> {
        let buckets = &mut self.0.lock().buckets;
        if buckets.contains_key(&request.input.bucket) {
            return Err(s3_error!(BucketAlreadyOwnedByYou));
        }
        buckets.insert(request.input.bucket, BTreeMap::new());
        Ok(S3Response::new(Default::default()))
    }

    async fn create_session(
        &self,
        request: S3Request<dto::CreateSessionInput>,
    ) -> Answer<dto::CreateSessionOutput> {
        drop(self.bucket(&request.input.bucket)?);
        let mut state = self.0.lock();
        let end = SystemTime::now() + state.settings.session_lifetime;
        let credentials = dto::SessionCredentials {
            access_key_id: SESSION_ACCESS_KEY.to_owned(),
            secret_access_key: "cloaktestsessionsecret".to_owned(),
            session_token: state.sessions.len().to_string(),
            expiration: end.into(),
        };
        state.sessions.push(end);
        Ok(S3Response::new(dto::CreateSessionOutput {
            credentials,
            ..Default::default()
        }))
    }

    async fn get_bucket_versioning(
        &self,
        _: S3Request<dto::GetBucketVersioningInput>,
    ) -> Answer<dto::GetBucketVersioningOutput> {
        let status = self.settings()?.locked.then(|| "Enabled".to_owned().into());
        Ok(S3Response::new(dto::GetBucketVersioningOutput {
            status,
            ..Default::default()
        }))
    }

    async fn get_object_lock_configuration(
        &self,
        _: S3Request<dto::GetObjectLockConfigurationInput>,
    ) -> Answer<dto::GetObjectLockConfigurationOutput> {
        if !self.settings()?.locked {
            return Err(s3_error!(ObjectLockConfigurationNotFoundError));
        }
        let lock = dto::ObjectLockConfiguration {
            object_lock_enabled: Some("Enabled".to_owned().into()),
            rule: None,
        };
        Ok(S3Response::new(dto::GetObjectLockConfigurationOutput {
            object_lock_configuration: Some(lock),
        }))
    }

    async fn get_bucket_lifecycle_configuration(
        &self,
        _: S3Request<dto::GetBucketLifecycleConfigurationInput>,
    ) -> Answer<dto::GetBucketLifecycleConfigurationOutput> {
        let prefix = self
            .settings()?
            .expiring
            .ok_or_else(|| s3_error!(NoSuchLifecycleConfiguration))?;
        let rule = dto::LifecycleRule {
            id: Some("tidy".to_owned()),
            status: "Enabled".to_owned().into(),
            filter: Some(dto::LifecycleRuleFilter {
                prefix: Some(prefix),
                ..Default::default()
            }),
            expiration: Some(dto::LifecycleExpiration {
                days: Some(30),
                ..Default::default()
            }),
            abort_incomplete_multipart_upload: None,
            noncurrent_version_expiration: None,
            noncurrent_version_transitions: None,
            prefix: None,
            transitions: None,
        };
        Ok(S3Response::new(
            dto::GetBucketLifecycleConfigurationOutput {
                rules: Some(vec![rule]),
                ..Default::default()
            },
        ))
    }
}
