//! The S3 front end.
//!
//! `s3s` checks a request's signature, finds its operation, and reads and writes the XML. It never
//! sees an object's bytes or the headers that describe them: the release that builds here buffers
//! chunks without a cap, and refuses header values that S3 takes. So a request passes through
//! [`signature`], [`address`] and [`support`] first, and reaches `s3s` again as a [`Call`].

mod address;
mod buckets;
mod call;
mod checksum;
mod chunks;
mod complete;
mod copy;
mod delete;
mod error;
mod headers;
mod list;
mod multipart;
mod payload;
mod read;
mod reply;
mod signature;
mod support;
#[cfg(test)]
mod tests;
mod write;
mod xml;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::Response;
use cloak_engine::Engine;
use http::Method;
use http::request::Parts;
use s3s::path::S3Path;
use s3s::{HttpResponse, S3Result};

use self::address::{Address, Query};
use self::call::Call;
use self::payload::Payload;
use self::signature::Caller;
use crate::access::{Access, Action};

/// Answers the S3 API. With a `domain`, `BUCKET.domain` names a bucket too.
pub(crate) fn router(engine: Engine, access: Access, domain: Option<String>) -> Router {
    let front = Front {
        engine,
        access,
        domain,
    };
    Router::new().fallback(answer).with_state(Arc::new(front))
}

struct Front {
    engine: Engine,
    access: Access,
    domain: Option<String>,
}

async fn answer(State(front): State<Arc<Front>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let query = Query::parse(&head.uri);
    let caller = match signature::verify(&front.access, &head, &query).await {
        Ok(caller) => caller,
        Err(error) => return reply::finish(Err(error)),
    };
    let grant = caller.grant.clone();
    let mut response = reply::finish(front.serve(caller, head, query, body).await);
    response.extensions_mut().insert(grant);
    response
}

impl Front {
    async fn serve(
        &self,
        caller: Caller,
        mut head: Parts,
        mut query: Query,
        body: Body,
    ) -> S3Result<HttpResponse> {
        query.move_headers_to(&mut head.headers)?;
        let address = Address::of(&head, self.domain.as_deref())?;
        let action = match head.method {
            Method::GET | Method::HEAD => Action::Read,
            _ => Action::Write,
        };
        if let Some(bucket) = address.target.get_bucket_name() {
            call::require(&caller.grant, action, bucket)?;
        }
        support::check(&head, &address.target, &query)?;

        let mut payload = Payload::new(&head.headers, body, caller.chunk_signer)?;
        let document = match (&head.method, &address.target) {
            (&Method::POST, _) | (&Method::PUT, S3Path::Bucket { .. }) => {
                // The checksum headers of CompleteMultipartUpload describe the object.
                let own_checksum = !query.has("uploadId");
                payload.document(&head.headers, own_checksum).await?
            }
            _ => Default::default(),
        };
        let call = Call {
            engine: self.engine.clone(),
            grant: caller.grant,
            region: caller.region,
            headers: head.headers,
            query,
            payload: payload.into(),
        };
        if head.method == Method::PUT && call.is_copy() {
            reply::keep_alive(call.run(head.method, address, document)).await
        } else {
            call.run(head.method, address, document).await
        }
    }
}
