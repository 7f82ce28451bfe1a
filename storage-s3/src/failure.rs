//! Turns the SDK's errors into one line with the cause and the fix, and says which to retry.

use std::error::Error;
use std::iter::successors;

use aws_credential_types::provider::error::CredentialsError;
use aws_sdk_s3::config::http::HttpResponse;
use aws_sdk_s3::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_s3::operation::create_session::CreateSessionError;
use cloak_storage::{ErrorKind, StoreError};

use crate::location::Location;

/// Of text that the server chose.
const MAX_QUOTED_CHARS: usize = 200;

/// How one attempt failed.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub(crate) error: StoreError,
    pub(crate) next: Next,
}

/// What follows a failed attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    Retry,
    GiveUp,
    /// A conditional PUT found its name taken: an answer, not a fault.
    Exists,
}

/// An error reply, or the error of one key in a DeleteObjects reply.
#[derive(Default)]
pub(crate) struct Reply<'a> {
    pub(crate) status: Option<u16>,
    pub(crate) code: Option<&'a str>,
    pub(crate) message: Option<&'a str>,
    pub(crate) bucket_region: Option<&'a str>,
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}

impl Failure {
    pub(crate) fn new(kind: ErrorKind, message: String) -> Self {
        let next = if kind == ErrorKind::Unavailable {
            Next::Retry
        } else {
            Next::GiveUp
        };
        Self {
            error: StoreError::new(kind, message),
            next,
        }
    }

    pub(crate) fn of_request<E>(location: &Location, error: &SdkError<E, HttpResponse>) -> Self
    where
        E: Error + ProvideErrorMetadata + 'static,
    {
        if let SdkError::ServiceError(failed) = error
            && !failed.raw().status().is_success()
        {
            let reply = Reply {
                status: Some(failed.raw().status().as_u16()),
                code: error.code(),
                message: error.message(),
                bucket_region: failed.raw().headers().get("x-amz-bucket-region"),
            };
            return Self::of_reply(location, &reply);
        }
        // On S3 Express the SDK first asks for a session, and nests that request's error.
        if let Some(session) = causes(error)
            .find_map(|cause| cause.downcast_ref::<SdkError<CreateSessionError, HttpResponse>>())
        {
            return Self::of_request(location, session);
        }
        match causes(error).find_map(|cause| cause.downcast_ref::<CredentialsError>()) {
            Some(credentials) => Self::of_credentials(credentials),
            None if matches!(error, SdkError::ConstructionFailure(_)) => {
                let message = format!(
                    "cannot make an S3 request: {}; check the AWS settings",
                    root_cause(error)
                );
                Self::new(ErrorKind::Refused, message)
            }
            None => Self::of_transport(location, error),
        }
    }

    pub(crate) fn of_transport(location: &Location, error: &(dyn Error + 'static)) -> Self {
        let (server, cause) = (location.server(), root_cause(error));
        let message = format!(
            "cannot reach {server}: {cause}; check AWS_ENDPOINT_URL, AWS_REGION and the network"
        );
        Self::new(ErrorKind::Unavailable, message)
    }

    fn of_credentials(error: &CredentialsError) -> Self {
        let (kind, cause) = match error {
            CredentialsError::CredentialsNotLoaded(_) => {
                (ErrorKind::Refused, "found no AWS credentials".to_owned())
            }
            _ => (
                ErrorKind::Unavailable,
                format!("cannot load AWS credentials: {}", root_cause(error)),
            ),
        };
        Self::new(
            kind,
            format!(
                "{cause}; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or give this machine a role"
            ),
        )
    }

    pub(crate) fn of_reply(location: &Location, reply: &Reply<'_>) -> Self {
        use ErrorKind::{NotFound, Refused, Truncated, Unavailable};

        let (server, bucket) = (location.server(), &location.bucket);
        let (status, code) = (reply.status.unwrap_or(0), reply.code.unwrap_or(""));
        let label = if code.is_empty() {
            format!("HTTP {status}")
        } else {
            quoted(code)
        };
        let detail = reply.message.map_or(label.clone(), |message| {
            format!("{label}: {}", quoted(message))
        });
        let (kind, message) = match (status, code) {
            // A bare 404 could be a proxy's, and must not pass for a lost object.
            (_, "NoSuchKey") => (NotFound, "the object does not exist".to_owned()),
            (416, _) => (
                Truncated,
                "the object ends before the range asked for".to_owned(),
            ),
            (412, _) => (
                Refused,
                format!("{server} says that the object exists already"),
            ),
            (_, "NoSuchBucket") => (
                Refused,
                format!(
                    "the bucket `{bucket}` does not exist on {server}; create it, or correct the store's URL"
                ),
            ),
            (301 | 307, _)
            | (
                _,
                "AuthorizationHeaderMalformed"
                | "IllegalLocationConstraintException"
                | "InvalidRegion",
            ) => {
                let region = reply
                    .bucket_region
                    .map_or("the bucket's region".to_owned(), quoted);
                (
                    Refused,
                    format!(
                        "the bucket `{bucket}` is in another region ({detail}); set AWS_REGION to {region}"
                    ),
                )
            }
            (401, _)
            | (
                _,
                "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "InvalidToken" | "ExpiredToken",
            ) => (
                Refused,
                format!(
                    "{server} refused the credentials ({label}); check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or renew the session"
                ),
            ),
            (_, "RequestTimeTooSkewed") => (
                Refused,
                format!("this machine's clock is far from that of {server}; set the clock"),
            ),
            (403, _) | (_, "AccessDenied") => {
                let actions = match location.is_express() {
                    true => "s3express:CreateSession",
                    false => "s3:ListBucket, s3:GetObject, s3:PutObject and s3:DeleteObject",
                };
                (
                    Refused,
                    format!(
                        "{server} denied access to the bucket `{bucket}` ({label}); allow these credentials {actions}"
                    ),
                )
            }
            (501, _) => (
                Refused,
                format!(
                    "{server} lacks a feature that Cloak needs ({detail}); use one with `If-None-Match`, ranges and DeleteObjects"
                ),
            ),
            (408 | 429 | 500.., _)
            | (409, "" | "ConditionalRequestConflict" | "OperationAborted")
            | (
                _,
                "SlowDown" | "InternalError" | "ServiceUnavailable" | "RequestTimeout"
                | "IncompleteBody",
            ) => (
                Unavailable,
                format!(
                    "{server} is busy or failing ({detail}); if it lasts, check the server or choose a longer interval"
                ),
            ),
            _ => (
                Refused,
                format!(
                    "{server} refused a request ({detail}); check AWS_ENDPOINT_URL and the bucket's settings"
                ),
            ),
        };
        let failure = Self::new(kind, message);
        match (status, code) {
            (412, _) => Self {
                next: Next::Exists,
                ..failure
            },
            // On these the SDK drops its credentials or corrects its clock, so a retry can pass.
            (_, "ExpiredToken" | "InvalidToken" | "RequestTimeTooSkewed") => Self {
                next: Next::Retry,
                ..failure
            },
            _ => failure,
        }
    }
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    successors(Some(error), |error| (*error).source())
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    quoted(&causes(error).last().unwrap_or(error).to_string())
}

/// Untrusted text, made fit for one line of a log or a terminal.
pub(crate) fn quoted(text: &str) -> String {
    let printable = |c: char| if c.is_ascii_graphic() { c } else { ' ' };
    text.trim()
        .chars()
        .take(MAX_QUOTED_CHARS)
        .map(printable)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failure(status: u16, code: Option<&str>, message: &str) -> Failure {
        let reply = Reply {
            status: Some(status),
            code,
            message: Some(message),
            bucket_region: None,
        };
        Failure::of_reply(&Location::parse("s3://b").unwrap(), &reply)
    }

    #[test]
    fn only_the_servers_own_word_makes_an_object_missing() {
        assert_eq!(
            failure(404, Some("NoSuchKey"), "").error.kind(),
            ErrorKind::NotFound
        );
        for code in [None, Some("NoSuchBucket")] {
            assert_eq!(failure(404, code, "").error.kind(), ErrorKind::Refused);
        }
    }

    #[test]
    fn a_servers_message_stays_one_short_line() {
        let line = failure(500, None, &"\x1b[2J\r\n".repeat(1000))
            .error
            .to_string();
        assert!(
            line.len() < 400 && !line.contains(char::is_control),
            "{line:?}"
        );
    }
}
