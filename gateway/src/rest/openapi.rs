//! The OpenAPI document, gathered from the handlers, and the parameters that they share.

#![expect(dead_code, reason = "the parameters' fields exist to be described")]

use axum::Json;
use utoipa::openapi::path::Operation;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{self, Content, Ref, RefOr, Required, Response};
use utoipa::{IntoParams, OpenApi, ToSchema};

use super::{buckets, many, monitoring, objects};
use crate::semantics::Problem;
use crate::semantics::problem::PROBLEM_JSON;

#[derive(OpenApi)]
#[openapi(
    info(title = "Cloak", description = "Object storage whose store cannot tell what is read or written."),
    paths(
        buckets::list_all,
        buckets::list,
        buckets::create,
        buckets::delete,
        many::post,
        objects::get,
        objects::put,
        objects::delete,
        monitoring::alive,
        monitoring::ready,
        monitoring::metrics,
        monitoring::status,
    ),
    components(schemas(Problem)),
    security(("token" = []))
)]
struct Handlers;

/// Any bytes.
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
pub(super) struct AnyBytes(Vec<u8>);

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct BucketPath {
    #[param(pattern = "^[a-z0-9]([a-z0-9.-]{0,61}[a-z0-9])?$", example = "default")]
    bucket: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct KeyPath {
    /// 1 to 1,024 bytes of UTF-8, percent-decoded once. It may hold slashes.
    #[param(min_length = 1, max_length = 1024, example = "hello.txt")]
    key: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct KeyParameter {
    /// Makes this a request for /v1/{bucket}/{key}, with that route's headers, body and replies.
    /// It is for keys that clients rewrite in a path, and goes with no other parameter.
    #[param(min_length = 1, max_length = 1024)]
    key: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct ListParameters {
    /// Only keys that start with this.
    prefix: Option<String>,
    /// Only keys that sort after this: the `next` of the page before.
    after: Option<String>,
    /// Keys that hold this after the prefix are rolled up into `prefixes`.
    delimiter: Option<String>,
    /// The most entries on the page. The default, and the most that are sent, is 1,000.
    limit: Option<usize>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header, rename_all = "kebab-case")]
pub(super) struct Preconditions {
    /// The object must have one of these ETags; `*` is any.
    #[param(nullable = false)]
    if_match: Option<String>,
    /// The object must have none of these ETags; with `*` it must not exist.
    #[param(nullable = false)]
    if_none_match: Option<String>,
    /// The object must not be newer than this HTTP date.
    #[param(nullable = false)]
    if_unmodified_since: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header, rename_all = "kebab-case")]
pub(super) struct ReadHeaders {
    /// One range of bytes.
    #[param(nullable = false, example = "bytes=0-99")]
    range: Option<String>,
    /// The range counts only if the object has this ETag.
    #[param(nullable = false)]
    if_range: Option<String>,
    /// 304 unless the object is newer than this HTTP date.
    #[param(nullable = false)]
    if_modified_since: Option<String>,
}

pub(super) async fn document() -> Json<openapi::OpenApi> {
    let mut document = Handlers::openapi();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document
        .components
        .get_or_insert_default()
        .add_security_scheme("token", bearer);
    for (path, item) in &mut document.paths.paths {
        for operation in [
            &mut item.get,
            &mut item.put,
            &mut item.post,
            &mut item.delete,
        ]
        .into_iter()
        .flatten()
        {
            operation.tags = None;
            describe_errors(path, operation);
        }
    }
    // An empty value is a value.
    let objects = document.paths.paths.get_mut("/v1/{bucket}/{key}");
    if let Some(RefOr::T(value)) = objects.and_then(|item| item.put.as_mut()?.request_body.as_mut())
    {
        value.required = Some(Required::False);
    }
    Json(document)
}

/// Adds the errors that whole groups of routes share, and gives every error its body.
fn describe_errors(path: &str, operation: &mut Operation) {
    let needs_token = operation.security.is_none();
    let responses = &mut operation.responses.responses;
    for (applies, status, description) in [
        (path.contains("{bucket}"), "400", "The request is malformed"),
        (needs_token, "401", "The token is missing or unknown"),
        (needs_token, "403", "The token does not allow this"),
        (path.contains("{bucket}"), "404", "No such bucket or key"),
        (
            path.starts_with("/v1"),
            "503",
            "Busy or not serving; a write may still take effect",
        ),
    ] {
        if applies {
            responses.insert(status.into(), Response::new(description).into());
        }
    }
    for (_, response) in responses.range_mut("400".to_owned()..) {
        if let RefOr::T(response) = response {
            let problem = Content::new(Some(Ref::from_schema_name(Problem::name())));
            response.content.insert(PROBLEM_JSON.into(), problem.into());
        }
    }
}
