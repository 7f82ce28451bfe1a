//! The binary form of many operations in one request, for clients and the gateway alike.
//!
//! `docs/rest.md` gives the layout. These functions are pure, borrow from their input and do not
//! panic on any bytes.

use cloak_engine::ETag;

/// The `Content-Type` of a request and a reply in this form.
pub const CONTENT_TYPE: &str = "application/vnd.cloak.operations";
/// The most operations in a request, in either form.
pub const MAX_OPERATIONS: usize = 10_000;
/// The longest body of a request, in either form.
pub const MAX_REQUEST_BYTES: usize = 16 << 20;
/// The most bytes of values in a reply, in either form.
pub const MAX_REPLY_BYTES: usize = 16 << 20;

const VERSION: u8 = 1;
const GET: u8 = 1;
const PUT: u8 = 2;
const DELETE: u8 = 3;
/// No operation or outcome takes more than this beside its key and its value.
const ITEM_BYTES: usize = 25;

/// One operation on the request's bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation<'a> {
    /// Reads a whole value.
    Get {
        /// The object's key.
        key: &'a str,
    },
    /// Stores a value.
    Put {
        /// The object's key.
        key: &'a str,
        /// Its new value.
        value: &'a [u8],
    },
    /// Removes a key.
    Delete {
        /// The object's key.
        key: &'a str,
    },
}

/// What came of one operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome<'a> {
    /// The HTTP status that the operation would have got alone.
    pub status: u16,
    /// The tag of the value that was read or stored.
    pub etag: Option<ETag>,
    /// The value that was read, or the error's code.
    pub body: &'a [u8],
}

/// Why bytes are not a request or a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    /// The first byte is not the version of this code.
    #[error("the body is in version {0} of the binary form; version {VERSION} is understood")]
    Version(u8),
    /// The count is over [`MAX_OPERATIONS`].
    #[error("there are more than {MAX_OPERATIONS} operations")]
    TooMany,
    /// The bytes end inside an item.
    #[error("the body ends before its last item does")]
    Truncated,
    /// Bytes follow the last item.
    #[error("the body goes on after its last item")]
    Trailing,
    /// A kind or a flag has no meaning.
    #[error("an item has the unknown kind {0}")]
    Kind(u8),
    /// A key is not text.
    #[error("a key is not UTF-8")]
    Key,
}

/// The body of a request.
///
/// # Panics
/// If a key or a value is 4 GiB or longer.
pub fn encode_request<'a>(operations: impl IntoIterator<Item = Operation<'a>>) -> Vec<u8> {
    let parts = |operation| match operation {
        Operation::Get { key } => (GET, key, None),
        Operation::Put { key, value } => (PUT, key, Some(value)),
        Operation::Delete { key } => (DELETE, key, None),
    };
    encode(
        operations.into_iter().map(parts).collect(),
        |(_, key, value)| key.len() + value.map_or(0, <[u8]>::len),
        |bytes, (kind, key, value)| {
            bytes.push(kind);
            put_field(bytes, key.as_bytes());
            value.inspect(|value| put_field(bytes, value));
        },
    )
}

/// The operations in the body of a request.
pub fn decode_request(bytes: &[u8]) -> Result<Vec<Operation<'_>>, WireError> {
    decode(bytes, |input| {
        let [kind] = input.array()?;
        let key = str::from_utf8(input.field()?).map_err(|_| WireError::Key)?;
        match kind {
            GET => Ok(Operation::Get { key }),
            PUT => Ok(Operation::Put {
                key,
                value: input.field()?,
            }),
            DELETE => Ok(Operation::Delete { key }),
            _ => Err(WireError::Kind(kind)),
        }
    })
}

/// The body of a reply.
///
/// # Panics
/// If an outcome's body is 4 GiB or longer.
pub fn encode_reply<'a>(outcomes: impl IntoIterator<Item = Outcome<'a>>) -> Vec<u8> {
    encode(
        outcomes.into_iter().collect(),
        |outcome| outcome.body.len(),
        |bytes, outcome| {
            bytes.extend(outcome.status.to_le_bytes());
            bytes.push(outcome.etag.is_some().into());
            if let Some(etag) = outcome.etag {
                bytes.extend(etag.md5);
                bytes.extend(etag.parts.to_le_bytes());
            }
            put_field(bytes, outcome.body);
        },
    )
}

/// The outcomes in the body of a reply, in the order of the request's operations.
pub fn decode_reply(bytes: &[u8]) -> Result<Vec<Outcome<'_>>, WireError> {
    decode(bytes, |input| {
        let status = u16::from_le_bytes(input.array()?);
        let etag = match input.array()? {
            [0] => None,
            [1] => Some(ETag {
                md5: input.array()?,
                parts: u16::from_le_bytes(input.array()?),
            }),
            [flag] => return Err(WireError::Kind(flag)),
        };
        Ok(Outcome {
            status,
            etag,
            body: input.field()?,
        })
    })
}

fn encode<T>(
    items: Vec<T>,
    payload: impl Fn(&T) -> usize,
    put_item: impl Fn(&mut Vec<u8>, T),
) -> Vec<u8> {
    let length: usize = items.iter().map(|item| ITEM_BYTES + payload(item)).sum();
    let mut bytes = Vec::with_capacity(5 + length);
    bytes.push(VERSION);
    put_length(&mut bytes, items.len());
    items
        .into_iter()
        .for_each(|item| put_item(&mut bytes, item));
    bytes
}

fn put_length(bytes: &mut Vec<u8>, length: usize) {
    bytes.extend(
        u32::try_from(length)
            .expect("a length fits 32 bits")
            .to_le_bytes(),
    );
}

fn put_field(bytes: &mut Vec<u8>, field: &[u8]) {
    put_length(bytes, field.len());
    bytes.extend_from_slice(field);
}

fn decode<'a, T>(
    bytes: &'a [u8],
    item: impl Fn(&mut Input<'a>) -> Result<T, WireError>,
) -> Result<Vec<T>, WireError> {
    let mut input = Input(bytes);
    let [version] = input.array()?;
    if version != VERSION {
        return Err(WireError::Version(version));
    }
    let count = input.length()?;
    if count > MAX_OPERATIONS {
        return Err(WireError::TooMany);
    }
    let items = (0..count)
        .map(|_| item(&mut input))
        .collect::<Result<_, _>>()?;
    if input.0.is_empty() {
        Ok(items)
    } else {
        Err(WireError::Trailing)
    }
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn array<const N: usize>(&mut self) -> Result<[u8; N], WireError> {
        let (array, rest) = self.0.split_first_chunk().ok_or(WireError::Truncated)?;
        self.0 = rest;
        Ok(*array)
    }

    fn length(&mut self) -> Result<usize, WireError> {
        Ok(u32::from_le_bytes(self.array()?) as usize)
    }

    fn field(&mut self) -> Result<&'a [u8], WireError> {
        let length = self.length()?;
        self.0.split_off(..length).ok_or(WireError::Truncated)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const REQUEST: &[u8] =
        b"\x01\x03\0\0\0\x01\x01\0\0\0a\x02\x01\0\0\0b\x02\0\0\0hi\x03\x01\0\0\0c";
    const REPLY: &[u8] =
        b"\x01\x02\0\0\0\xc8\0\x010123456789abcdef\x02\0\x02\0\0\0hi\xcc\0\0\0\0\0\0";

    #[test]
    fn version_1_has_these_bytes() {
        let operations = [
            Operation::Get { key: "a" },
            Operation::Put {
                key: "b",
                value: b"hi",
            },
            Operation::Delete { key: "c" },
        ];
        assert_eq!(encode_request(operations), REQUEST);
        assert_eq!(decode_request(REQUEST).unwrap(), operations);
        let etag = Some(ETag {
            md5: *b"0123456789abcdef",
            parts: 2,
        });
        let outcomes = [
            Outcome {
                status: 200,
                etag,
                body: b"hi",
            },
            Outcome {
                status: 204,
                etag: None,
                body: b"",
            },
        ];
        assert_eq!(encode_reply(outcomes), REPLY);
        assert_eq!(decode_reply(REPLY).unwrap(), outcomes);
    }

    #[test]
    fn each_fault_is_named() {
        for end in 0..REQUEST.len() {
            assert_eq!(decode_request(&REQUEST[..end]), Err(WireError::Truncated));
        }
        for (bytes, error) in [
            (&b"\x02\0\0\0\0"[..], WireError::Version(2)),
            (b"\x01\x11\x27\0\0", WireError::TooMany),
            (b"\x01\0\0\0\0x", WireError::Trailing),
            (b"\x01\x01\0\0\0\x04\x01\0\0\0a", WireError::Kind(4)),
            (b"\x01\x01\0\0\0\x01\x01\0\0\0\xff", WireError::Key),
        ] {
            assert_eq!(decode_request(bytes), Err(error));
        }
    }

    #[test]
    fn damaged_bytes_are_refused_or_mean_exactly_what_they_say() {
        let mut random = StdRng::seed_from_u64(1);
        for sample in [REQUEST, REPLY].repeat(2000) {
            let mut bytes = sample.to_vec();
            bytes[random.random_range(..sample.len())] = random.random();
            if let Ok(operations) = decode_request(&bytes) {
                assert_eq!(encode_request(operations), bytes);
            }
            if let Ok(outcomes) = decode_reply(&bytes) {
                assert_eq!(encode_reply(outcomes), bytes);
            }
        }
    }
}
