//! The operations on buckets and objects.

use bytes::Bytes;
use cloak_protocol::{
    BucketInfo, Condition, Error, ListQuery, Listing, Machine, Metadata, ObjectInfo,
};
use futures::TryStreamExt;

use crate::admission::{self, Ticket};
use crate::{Engine, Object, Upload};

impl Engine {
    /// All buckets, by name.
    pub fn buckets(&self) -> Result<Vec<BucketInfo>, Error> {
        self.shared.serve(|machine, _| Ok(machine.buckets()))
    }

    /// One bucket.
    pub fn bucket(&self, bucket: &str) -> Result<BucketInfo, Error> {
        self.shared.serve(|machine, _| machine.bucket(bucket))
    }

    /// Creates a bucket.
    pub async fn create_bucket(&self, bucket: &str) -> Result<(), Error> {
        let now = self.shared.clock.wall();
        self.change(|machine, ticket| machine.create_bucket(bucket, now, ticket).map(drop))
            .await
    }

    /// Deletes a bucket that holds no objects, and aborts its open multipart uploads.
    pub async fn delete_bucket(&self, bucket: &str) -> Result<(), Error> {
        self.change(|machine, ticket| machine.delete_bucket(bucket, ticket).map(drop))
            .await
    }

    /// What is known of an object without reading it.
    pub fn head(&self, bucket: &str, key: &str) -> Result<ObjectInfo, Error> {
        self.shared.serve(|machine, _| machine.head(bucket, key))
    }

    /// Opens the current version of an object. It stays readable even if it is then replaced.
    pub fn open(&self, bucket: &str, key: &str) -> Result<Object, Error> {
        Object::open(&self.shared, bucket, key)
    }

    /// Speeds up operations on a few dozen keys that are about to follow. It has no other effect.
    pub fn prefetch<'a>(&self, bucket: &str, keys: impl Iterator<Item = &'a str>) {
        _ = self.shared.serve(|machine, _| {
            machine.prefetch(bucket, keys);
            Ok(())
        });
    }

    /// Reads a whole object into memory.
    pub async fn get(&self, bucket: &str, key: &str) -> Result<(ObjectInfo, Bytes), Error> {
        let (info, mut reader) = self.open(bucket, key)?.read_all();
        let first = reader.try_next().await?.unwrap_or_default();
        if first.len() as u64 == info.size {
            return Ok((info, first));
        }
        let mut value = Vec::with_capacity(info.size as usize);
        value.extend_from_slice(&first);
        while let Some(chunk) = reader.try_next().await? {
            value.extend_from_slice(&chunk);
        }
        Ok((info, value.into()))
    }

    /// Begins to store an object. With a `length`, its room is reserved or refused now.
    pub fn upload(&self, bucket: &str, key: &str, length: Option<u64>) -> Result<Upload, Error> {
        Upload::begin(&self.shared, length, |machine| {
            machine.begin_upload(bucket, key, length)
        })
    }

    /// Stores an object that is in memory.
    pub async fn put(
        &self,
        bucket: &str,
        key: &str,
        value: &[u8],
        metadata: Metadata,
        condition: Condition,
    ) -> Result<ObjectInfo, Error> {
        let mut upload = self.upload(bucket, key, Some(value.len() as u64))?;
        upload.write(value).await?;
        upload.commit(metadata, condition).await
    }

    /// Deletes an object. A missing key is no error, unless the condition asks for it.
    pub async fn delete(&self, bucket: &str, key: &str, condition: Condition) -> Result<(), Error> {
        self.change(|machine, ticket| machine.delete(bucket, key, condition, ticket).map(drop))
            .await
    }

    /// One page of a bucket's keys.
    pub fn list(&self, bucket: &str, query: &ListQuery<'_>) -> Result<Listing, Error> {
        self.shared.serve(|machine, _| machine.list(bucket, query))
    }

    /// Submits a change that brings no blocks, and waits for its record.
    pub(crate) async fn change<R>(
        &self,
        submit: impl FnOnce(&mut Machine<Ticket>, Ticket) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let (ticket, answer) = Ticket::new(self.shared.admit()?);
        let result = self.shared.serve(|machine, _| submit(machine, ticket))?;
        admission::logged(answer).await.map(|()| result)
    }
}
