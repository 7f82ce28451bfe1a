//! The JSON form of many operations in one request.

use std::borrow::Cow;
use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use cloak_engine::{Condition, Metadata};
use serde::de::{IgnoredAny, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use super::job::{Done, Job, Work};
use super::wire::MAX_OPERATIONS;
use crate::semantics::conditions::{self, quoted};
use crate::semantics::{Refusal, metadata};

/// Operations to run concurrently.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"operations": [{"op": "put", "key": "a", "value": "hello"}, {"op": "get", "key": "b"}]}))]
pub(super) struct Operations {
    #[serde(deserialize_with = "until_one_too_many")]
    #[schema(max_items = 10_000)]
    operations: Vec<Operation>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Operation {
    op: Verb,
    key: String,
    /// A put's value, as text.
    value: Option<String>,
    /// A put's value, in base64.
    base64: Option<String>,
    /// A put's media type.
    content_type: Option<String>,
    /// As the header, for a put or a delete.
    if_match: Option<String>,
    /// As the header, for a put or a delete.
    if_none_match: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Verb {
    Get,
    Put,
    Delete,
}

/// A result for each operation, in the request's order.
#[derive(Serialize, ToSchema)]
pub(super) struct Results<'a> {
    results: Vec<Outcome<'a>>,
}

#[derive(Default, Serialize, ToSchema)]
struct Outcome<'a> {
    /// The HTTP status that the operation would have got alone.
    status: u16,
    /// The ETag of the value that was read or stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    etag: Option<String>,
    /// The value that was read, if it is text.
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<&'a str>,
    /// The value that was read, if it is not.
    #[serde(skip_serializing_if = "Option::is_none")]
    base64: Option<String>,
    /// An error's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<&'a str>,
    /// An error's cause.
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<&'a str>,
}

pub(super) fn decode(body: &[u8]) -> Result<Vec<Job<'static>>, Refusal> {
    // The body may be a file from Windows, with a byte order mark or in UTF-16.
    let (text, _, malformed) = encoding_rs::UTF_8.decode(body);
    if malformed {
        return Err(Refusal::bad_request("the body is not UTF-8"));
    }
    let Operations { operations } = serde_json::from_str(&text).map_err(|error| {
        Refusal::bad_request(format!(
            r#"expected {{"operations": [...]}}: {:.300}"#,
            error.to_string()
        ))
    })?;
    if operations.len() > MAX_OPERATIONS {
        return Err(Refusal::REQUEST_TOO_LARGE);
    }
    let jobs = operations
        .into_iter()
        .enumerate()
        .map(|(index, operation)| {
            let locate = |fault: Refusal| {
                Refusal::bad_request(format!("operations[{index}]: {}", fault.detail))
            };
            operation.into_job().map_err(locate)
        });
    jobs.collect()
}

pub(super) fn encode(results: &[Result<Done, Refusal>]) -> Vec<u8> {
    let results = results.iter().map(Outcome::new).collect();
    serde_json::to_vec(&Results { results }).expect("these types have a JSON form")
}

impl Operation {
    fn into_job(self) -> Result<Job<'static>, Refusal> {
        let condition = conditions::parse(self.if_match.as_deref(), self.if_none_match.as_deref());
        let has_content =
            self.value.is_some() || self.base64.is_some() || self.content_type.is_some();
        let work = match self.op {
            Verb::Put => {
                let mut metadata = Metadata::new();
                let content_type = self.content_type.unwrap_or_default();
                metadata::keep(&mut metadata, "content-type", content_type.as_bytes())?;
                Work::Put {
                    value: value(self.value, self.base64)?,
                    metadata,
                    condition,
                }
            }
            _ if has_content => {
                return Err(Refusal::bad_request(
                    "only a put takes a value or a content_type",
                ));
            }
            Verb::Delete => Work::Delete { condition },
            Verb::Get if condition == Condition::default() => Work::Get,
            Verb::Get => return Err(Refusal::bad_request("a get takes no condition")),
        };
        Ok(Job {
            key: Cow::Owned(self.key),
            work,
        })
    }
}

fn value(text: Option<String>, base64: Option<String>) -> Result<Bytes, Refusal> {
    match (text, base64) {
        (Some(text), None) => Ok(text.into()),
        (None, Some(mut encoded)) => {
            // The base64 program wraps its lines.
            encoded.retain(|c| !c.is_ascii_whitespace());
            let value = BASE64_STANDARD.decode(encoded).map(Bytes::from);
            value.map_err(|error| Refusal::bad_request(format!("bad base64: {error}")))
        }
        _ => Err(Refusal::bad_request("a put takes one of value and base64")),
    }
}

impl<'a> Outcome<'a> {
    fn new(result: &'a Result<Done, Refusal>) -> Self {
        let mut outcome = Self {
            status: super::status(result),
            ..Self::default()
        };
        match result {
            Ok(Done::Read(etag, value)) => {
                outcome.etag = Some(quoted(*etag));
                outcome.value = as_text(value);
                outcome.base64 = outcome
                    .value
                    .is_none()
                    .then(|| BASE64_STANDARD.encode(value));
            }
            Ok(Done::Stored(etag)) => outcome.etag = Some(quoted(*etag)),
            Ok(Done::Deleted) => {}
            Err(refusal) => {
                (outcome.code, outcome.detail) = (Some(refusal.code), Some(&*refusal.detail))
            }
        }
        outcome
    }
}

/// JSON spends six bytes on most control characters, so a value with one goes as base64.
fn as_text(value: &[u8]) -> Option<&str> {
    let is_plain = |byte: &u8| *byte >= b' ' || b"\t\n\r".contains(byte);
    str::from_utf8(value)
        .ok()
        .filter(|_| value.iter().all(is_plain))
}

/// Keeps just enough to show that there are too many: parsed, they are far larger than their text.
fn until_one_too_many<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Operation>, D::Error> {
    struct Bounded;

    impl<'de> Visitor<'de> for Bounded {
        type Value = Vec<Operation>;

        fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
            formatter.write_str("a list of operations")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
            let mut operations = Vec::new();
            while let Some(operation) = list.next_element()? {
                operations.push(operation);
                if operations.len() > MAX_OPERATIONS {
                    IgnoredAny.visit_seq(list)?;
                    break;
                }
            }
            Ok(operations)
        }
    }

    input.deserialize_seq(Bounded)
}
