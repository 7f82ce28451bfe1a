//! Many operations in one request.

mod grouped;
mod job;
mod json;
mod progress;
mod run;
mod runner;
mod single;
pub mod wire;

use std::sync::Arc;

use axum::Extension;
use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use cloak_engine::Engine;
use futures::TryStreamExt;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};

use job::{Done, Job, Work};
use runner::Runner;
use wire::{MAX_REPLY_BYTES, MAX_REQUEST_BYTES, Operation, Outcome, WireError};

use super::parameters::{AnyBytes, BucketPath};
use super::{Backend, Refusal, Rest, body};
use crate::access::Action;
use crate::buffers::Share;
use crate::observe::{LoggedOperation, Performed};

/// What an operation is taken to cost in memory, beside its key and value.
const BYTES_PER_OPERATION: usize = 1024;

/// How requests and replies are written.
struct Form {
    content_type: &'static str,
    decode: for<'a> fn(&'a Bytes) -> Result<Vec<Job<'a>>, Refusal>,
    encode: fn(&[Result<Done, Refusal>]) -> Vec<u8>,
    /// How many times its size a value takes at most, as received, parsed and encoded together.
    copies: usize,
}

const BINARY: Form = Form {
    content_type: wire::CONTENT_TYPE,
    decode: decode_binary,
    encode: encode_binary,
    copies: 2,
};
const JSON: Form = Form {
    content_type: "application/json",
    decode: |body| json::decode(body),
    encode: json::encode,
    copies: 4,
};

/// Run many operations concurrently. Each has its own result; they are neither atomic nor ordered.
#[utoipa::path(
    post,
    path = "/v1/{bucket}",
    operation_id = "run_operations",
    params(BucketPath),
    request_body(content((json::Operations = "application/json"), (AnyBytes = "application/vnd.cloak.operations"))),
    responses(
        (
            status = 200,
            description = "The results, in the request's form",
            content((json::Results = "application/json"), (AnyBytes = "application/vnd.cloak.operations")),
        ),
        (status = 408, description = "The body came too slowly"),
        (status = 413, description = "Over 10,000 operations or 16 MiB"),
    )
)]
pub(super) async fn post<B: Backend>(
    State(rest): State<Arc<Rest<B>>>,
    request: Request,
) -> Result<Response, Refusal> {
    let (request, content) = request.into_parts();
    let (target, grant) = rest.authorize(&request, Action::Read)?;
    target.parameters([])?;
    rest.backend.check_bucket(&target.bucket)?;
    let form = Form::of(&request.headers);
    let share = rest.buffers.share();
    let content = receive(content, &share, form.copies).await?;
    let jobs = (form.decode)(&content)?;
    share.grow(jobs.len() * BYTES_PER_OPERATION)?;
    let runner = Runner {
        backend: &rest.backend.bulk(),
        engine: rest.engine.as_ref().map(Engine::bulk),
        bucket: &target.bucket,
        may_write: grant.allows(Action::Write, &target.bucket),
        share: &share,
        copies: form.copies,
        reply_room: MAX_REPLY_BYTES.into(),
    };
    let results = runner.run(&jobs).await;
    let operations = if rest.logs_keys {
        jobs.iter().zip(&results).map(logged).collect()
    } else {
        Vec::new()
    };
    let performed = Extension(Performed {
        count: jobs.len() as u64,
        operations,
    });
    let content_type = [(CONTENT_TYPE, HeaderValue::from_static(form.content_type))];
    Ok((
        performed,
        content_type,
        share.hold_for((form.encode)(&results)),
    )
        .into_response())
}

impl Form {
    /// Any other type is read as JSON, since `curl -d` calls everything a form.
    fn of(headers: &HeaderMap) -> Self {
        let content_type = headers
            .get(CONTENT_TYPE)
            .and_then(|value| value.to_str().ok());
        let essence = content_type
            .unwrap_or_default()
            .split(';')
            .next()
            .unwrap_or_default();
        if essence.trim().eq_ignore_ascii_case(BINARY.content_type) {
            BINARY
        } else {
            JSON
        }
    }
}

/// Charges for bytes as they come, so that merely announcing a long body pins nothing.
async fn receive(content: Body, share: &Share, copies: usize) -> Result<Bytes, Refusal> {
    if content.size_hint().lower() > MAX_REQUEST_BYTES as u64 {
        return Err(Refusal::REQUEST_TOO_LARGE);
    }
    let mut chunks = body::chunks(content);
    let mut received = Vec::new();
    while let Some(chunk) = chunks.try_next().await? {
        if received.len() + chunk.len() > MAX_REQUEST_BYTES {
            return Err(Refusal::REQUEST_TOO_LARGE);
        }
        share.grow(chunk.len() * copies)?;
        received.extend_from_slice(&chunk);
    }
    Ok(received.into())
}

fn decode_binary(body: &Bytes) -> Result<Vec<Job<'_>>, Refusal> {
    let operations = wire::decode_request(body).map_err(|error| match error {
        WireError::TooMany => Refusal::REQUEST_TOO_LARGE,
        _ => Refusal::bad_request(error.to_string()),
    })?;
    let jobs = operations.into_iter().map(|operation| {
        let (metadata, condition) = Default::default();
        let (key, work) = match operation {
            Operation::Get { key } => (key, Work::Get),
            Operation::Put { key, value } => (
                key,
                Work::Put {
                    value: body.slice_ref(value),
                    metadata,
                    condition,
                },
            ),
            Operation::Delete { key } => (key, Work::Delete { condition }),
        };
        Job {
            key: key.into(),
            work,
        }
    });
    Ok(jobs.collect())
}

fn encode_binary(results: &[Result<Done, Refusal>]) -> Vec<u8> {
    wire::encode_reply(results.iter().map(|result| {
        let (etag, body): (_, &[u8]) = match result {
            Ok(Done::Read(etag, value)) => (Some(*etag), value),
            Ok(Done::Stored(etag)) => (Some(*etag), &[]),
            Ok(Done::Deleted) => (None, &[]),
            Err(refusal) => (None, refusal.code.as_bytes()),
        };
        Outcome {
            status: status(result),
            etag,
            body,
        }
    }))
}

fn status(result: &Result<Done, Refusal>) -> u16 {
    match result {
        Ok(Done::Read(..) | Done::Stored(_)) => 200,
        Ok(Done::Deleted) => 204,
        Err(refusal) => refusal.status.as_u16(),
    }
}

fn logged((job, result): (&Job<'_>, &Result<Done, Refusal>)) -> LoggedOperation {
    let op = match job.work {
        Work::Get => "get",
        Work::Put { .. } => "put",
        Work::Delete { .. } => "delete",
    };
    LoggedOperation {
        op,
        key: job.key.to_string(),
        status: status(result),
    }
}
