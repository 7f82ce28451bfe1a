//! Conditional requests (RFC 9110, section 13).

use std::time::{Duration, SystemTime};

use cloak_engine::{Condition, ETag, Error, ObjectInfo, Tags};
use http::header::{IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE};
use http::{HeaderMap, HeaderName};

/// The tag as headers and bodies carry it.
pub(crate) fn quoted(etag: ETag) -> String {
    format!("\"{etag}\"")
}

/// Builds a condition from the values of `If-Match` and `If-None-Match`.
pub(crate) fn parse(if_match: Option<&str>, if_none_match: Option<&str>) -> Condition {
    Condition {
        if_match: if_match.map(|list| parse_tags(list, "")),
        if_none_match: if_none_match.map(|list| parse_tags(list, "W/")),
    }
}

/// Whether a read should send the object (true), or answer 304 (false).
pub(crate) fn judge_read(headers: &HeaderMap, info: &ObjectInfo) -> Result<bool, Error> {
    let Condition {
        if_match,
        if_none_match,
    } = tag_condition(headers);
    let holds = match if_match {
        Some(tags) => tags.contains(info.etag),
        None => date(headers, IF_UNMODIFIED_SINCE).is_none_or(|date| !modified_after(info, date)),
    };
    if !holds {
        return Err(Error::PreconditionFailed);
    }
    Ok(match if_none_match {
        Some(tags) => !tags.contains(info.etag),
        None => date(headers, IF_MODIFIED_SINCE).is_none_or(|date| modified_after(info, date)),
    })
}

/// Whether `If-Range` lets the range stand. A date never does: an object can change twice in a
/// second, and the client would join pieces of two versions.
pub(crate) fn allows_range(headers: &HeaderMap, info: &ObjectInfo) -> bool {
    headers
        .get(IF_RANGE)
        .is_none_or(|validator| *validator == quoted(info.etag))
}

/// The condition for the backend to judge as it commits a write. `current` is awaited only if the
/// condition is a date.
pub(crate) async fn for_write(
    headers: &HeaderMap,
    current: impl Future<Output = Result<ObjectInfo, Error>>,
) -> Result<Condition, Error> {
    let mut condition = tag_condition(headers);
    if condition.if_match.is_none()
        && let Some(date) = date(headers, IF_UNMODIFIED_SINCE)
    {
        // The version that passes the test of the date must still be there at the commit.
        match current.await {
            Ok(info) if modified_after(&info, date) => return Err(Error::PreconditionFailed),
            Ok(info) => condition.if_match = Some(Tags::OneOf(vec![info.etag])),
            Err(Error::NoSuchKey) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(condition)
}

/// A write misses its key only under `If-Match`, and HTTP counts that as a failed condition.
pub(crate) fn write_error(error: Error) -> Error {
    if error == Error::NoSuchKey {
        Error::PreconditionFailed
    } else {
        error
    }
}

pub(crate) fn tag_condition(headers: &HeaderMap) -> Condition {
    let joined = |name| {
        let lines = headers
            .get_all(name)
            .into_iter()
            .map(|line| String::from_utf8_lossy(line.as_bytes()));
        lines.reduce(|all, line| format!("{all},{line}").into())
    };
    parse(
        joined(IF_MATCH).as_deref(),
        joined(IF_NONE_MATCH).as_deref(),
    )
}

/// A tag that this gateway cannot have issued matches nothing, and neither does a weak one unless
/// its mark is `ignored_prefix`. Quotes are optional, since shells eat them.
fn parse_tags(list: &str, ignored_prefix: &str) -> Tags {
    let members = list.split(',').map(str::trim);
    if members.clone().any(|member| member == "*") {
        return Tags::Any;
    }
    let tags = members.map(|member| member.strip_prefix(ignored_prefix).unwrap_or(member));
    Tags::OneOf(
        tags.filter_map(|tag| tag.trim_matches('"').parse().ok())
            .collect(),
    )
}

fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

/// HTTP's dates count whole seconds.
fn modified_after(info: &ObjectInfo, date: SystemTime) -> bool {
    info.modified >= date + Duration::from_secs(1)
}
