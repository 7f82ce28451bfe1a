//! Amazon S3 server access logs. They give whole seconds, and not the range of a GET.

use percent_encoding::percent_decode_str;
use time::OffsetDateTime;
use time::macros::format_description;

use super::{Builder, Malformed, Op, Part, Request};

const TOO_SHORT: Malformed = "too few fields for an S3 server access log";

pub(super) fn parse(line: &str, log: &mut Builder) -> Result<(), Malformed> {
    let (_, rest) = line.split_once(" [").ok_or(TOO_SHORT)?;
    let (time, rest) = rest.split_once("] ").ok_or(TOO_SHORT)?;
    let format = format_description!(
        "[day]/[month repr:short]/[year]:[hour]:[minute]:[second] [offset_hour][offset_minute]"
    );
    let time = OffsetDateTime::parse(time, format)
        .or(Err("the time is not like [06/Feb/2026:00:00:38 +0000]"))?;

    let fields: Vec<_> = rest.splitn(6, ' ').collect();
    let [_ip, _requester, _id, operation, key, rest] = fields[..] else {
        return Err(TOO_SHORT);
    };
    let (uri, rest) = match rest.strip_prefix('"') {
        Some(quoted) => quoted.split_once("\" "),
        None => rest.split_once(' '),
    }
    .ok_or(TOO_SHORT)?;
    let fields: Vec<_> = rest.splitn(5, ' ').collect();
    let [status, _error, sent, size, _more] = fields[..] else {
        return Err(TOO_SHORT);
    };
    let (status, sent, size) = (number(status)?, number(sent)?, number(size)?);

    let mut name = key;
    let (op, bytes) = match operation {
        "REST.GET.OBJECT" => (Op::Get, sent),
        "REST.PUT.OBJECT" => (Op::Put, size),
        "REST.DELETE.OBJECT" | "BATCH.DELETE.OBJECT" => (Op::Delete, 0),
        "REST.GET.BUCKET" => {
            let mut parameters = uri.split(['?', '&', ' ']);
            name = parameters
                .find_map(|p| p.strip_prefix("prefix="))
                .unwrap_or("");
            (Op::List, sent)
        }
        // Calls on the bucket itself, and what S3 does of its own accord.
        _ if key == "-" || !operation.starts_with("REST.") => return Ok(()),
        _ => (Op::Other, sent),
    };
    let part = match status {
        200 => Part::Whole,
        206 if sent == size => Part::At(0),
        _ => Part::Unknown,
    };
    // S3 encodes a key twice.
    let name = percent_decode_str(name).decode_utf8_lossy();
    let name = percent_decode_str(&name).decode_utf8_lossy();
    let request = Request::new(time.unix_timestamp() * 1_000_000, op, bytes, status);
    log.push(&name, Request { part, ..request });
    Ok(())
}

fn number<T: std::str::FromStr + Default>(field: &str) -> Result<T, Malformed> {
    match field {
        "-" => Ok(T::default()),
        digits => digits
            .parse()
            .or(Err("the status or a size is not a number")),
    }
}
