//! Five of S3's checksums: computing, checking, keeping and combining them.
//!
//! An object or a part keeps one, in its metadata, under the name of its header.

use aws_lc_rs::digest;
use base64::Engine as _;
use base64::prelude::BASE64_STANDARD as BASE64;
use cloak_engine::{Metadata, PartInfo};
use crc_fast::CrcAlgorithm;
use http::HeaderMap;
use s3s::dto::{ChecksumAlgorithm, ChecksumType};
use s3s::{S3Result, s3_error};

use super::error::unsupported;
use super::headers;

/// Begins the name of every header and metadata entry about checksums.
pub(super) const PREFIX: &str = "x-amz-checksum-";
const ALGORITHM: &str = "x-amz-checksum-algorithm";
const TYPE: &str = "x-amz-checksum-type";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

impl Algorithm {
    pub(super) const ALL: [Self; 5] = [
        Self::Crc32,
        Self::Crc32c,
        Self::Crc64Nvme,
        Self::Sha1,
        Self::Sha256,
    ];

    pub(super) fn header(self) -> &'static str {
        match self {
            Self::Crc32 => "x-amz-checksum-crc32",
            Self::Crc32c => "x-amz-checksum-crc32c",
            Self::Crc64Nvme => "x-amz-checksum-crc64nvme",
            Self::Sha1 => "x-amz-checksum-sha1",
            Self::Sha256 => "x-amz-checksum-sha256",
        }
    }

    fn name(self) -> &'static str {
        &self.header()[PREFIX.len()..]
    }

    pub(super) fn named(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|algorithm| algorithm.name().eq_ignore_ascii_case(name))
    }

    /// The algorithm that a request chooses by name.
    pub(super) fn chosen_in(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let name = headers::text(headers, ALGORITHM)
            .or_else(|| headers::text(headers, "x-amz-sdk-checksum-algorithm"));
        let known =
            |name| Self::named(name).ok_or_else(|| unsupported(format!("the checksum {name}")));
        name.map(known).transpose()
    }

    pub(super) fn to_s3(self) -> ChecksumAlgorithm {
        self.name().to_ascii_uppercase().into()
    }

    fn state(self) -> State {
        let crc = |kind, bytes| State::Crc {
            kind,
            bytes,
            digest: crc_fast::Digest::new(kind).into(),
        };
        match self {
            Self::Crc32 => crc(CrcAlgorithm::Crc32IsoHdlc, 4),
            Self::Crc32c => crc(CrcAlgorithm::Crc32Iscsi, 4),
            Self::Crc64Nvme => crc(CrcAlgorithm::Crc64Nvme, 8),
            Self::Sha1 => State::Sha(digest::Context::new(&digest::SHA1_FOR_LEGACY_USE_ONLY)),
            Self::Sha256 => State::Sha(digest::Context::new(&digest::SHA256)),
        }
    }
}

/// A checksum in the making.
pub(super) struct Hasher {
    algorithm: Algorithm,
    state: State,
}

enum State {
    Crc {
        kind: CrcAlgorithm,
        bytes: usize,
        digest: Box<crc_fast::Digest>,
    },
    Sha(digest::Context),
}

impl Hasher {
    pub(super) fn new(algorithm: Algorithm) -> Self {
        Self {
            algorithm,
            state: algorithm.state(),
        }
    }

    pub(super) fn update(&mut self, data: &[u8]) {
        match &mut self.state {
            State::Crc { digest, .. } => digest.update(data),
            State::Sha(context) => context.update(data),
        }
    }

    pub(super) fn finish(self) -> Checksum {
        let value = match self.state {
            State::Crc { bytes, digest, .. } => encode_crc(digest.finalize(), bytes),
            State::Sha(context) => BASE64.encode(context.finish()),
        };
        Checksum {
            algorithm: self.algorithm,
            value,
        }
    }
}

fn encode_crc(crc: u64, bytes: usize) -> String {
    BASE64.encode(&crc.to_be_bytes()[8 - bytes..])
}

#[derive(Clone, PartialEq)]
pub(super) struct Checksum {
    pub(super) algorithm: Algorithm,
    /// Base64, followed by `-N` if it is a checksum of N parts' checksums.
    pub(super) value: String,
}

impl Checksum {
    /// The checksum that a request's headers or trailers state.
    pub(super) fn stated_in(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let mut stated = Algorithm::ALL.into_iter().flat_map(|algorithm| {
            headers
                .get_all(algorithm.header())
                .iter()
                .map(move |value| Self {
                    algorithm,
                    value: String::from_utf8_lossy(value.as_bytes()).into_owned(),
                })
        });
        match (stated.next(), stated.next()) {
            (first, None) => Ok(first),
            _ => Err(s3_error!(
                InvalidRequest,
                "a request has one x-amz-checksum- value at most"
            )),
        }
    }

    pub(super) fn kept_in(metadata: &Metadata) -> Option<Self> {
        Algorithm::ALL.into_iter().find_map(|algorithm| {
            let value = headers::kept(metadata, algorithm.header())?.to_owned();
            Some(Self { algorithm, value })
        })
    }

    pub(super) fn entry(&self) -> (String, String) {
        (self.algorithm.header().to_owned(), self.value.clone())
    }

    pub(super) fn scheme(&self) -> Scheme {
        Scheme {
            algorithm: self.algorithm,
            composite: self.value.contains('-'),
        }
    }

    /// Compares what was computed with what the client `stated`, who may leave out the `-N`.
    pub(super) fn confirm(&self, stated: &Self) -> S3Result<()> {
        let bare = self.value.split('-').next();
        if self.algorithm == stated.algorithm
            && (self.value == stated.value || bare == Some(&stated.value))
        {
            return Ok(());
        }
        Err(s3_error!(
            BadDigest,
            "the data does not match {}",
            stated.algorithm.header()
        ))
    }
}

/// How the checksum of a multipart object follows from its parts.
#[derive(Clone, Copy)]
pub(super) struct Scheme {
    pub(super) algorithm: Algorithm,
    /// A checksum of the parts' checksums, rather than of the object's bytes.
    composite: bool,
}

impl Scheme {
    /// The scheme that CreateMultipartUpload asks for.
    pub(super) fn chosen_in(headers: &HeaderMap) -> S3Result<Option<Self>> {
        match (Algorithm::chosen_in(headers)?, headers::text(headers, TYPE)) {
            (Some(algorithm), kind) => Self::new(algorithm, kind).map(Some),
            (None, Some(_)) => Err(s3_error!(InvalidRequest, "{TYPE} needs {ALGORITHM}")),
            (None, None) => Ok(None),
        }
    }

    fn new(algorithm: Algorithm, kind: Option<&str>) -> S3Result<Self> {
        use Algorithm::{Crc32, Crc32c, Crc64Nvme, Sha1, Sha256};
        let composite = match (algorithm, kind) {
            (Crc32 | Crc32c | Sha1 | Sha256, None | Some(ChecksumType::COMPOSITE)) => true,
            (Crc32 | Crc32c | Crc64Nvme, None | Some(ChecksumType::FULL_OBJECT)) => false,
            _ => {
                let name = algorithm.name();
                return Err(s3_error!(
                    InvalidRequest,
                    "this {TYPE} does not go with {name}"
                ));
            }
        };
        Ok(Self {
            algorithm,
            composite,
        })
    }

    /// The scheme of an open upload.
    pub(super) fn kept_in(metadata: &Metadata) -> Option<Self> {
        let algorithm = Algorithm::named(headers::kept(metadata, ALGORITHM)?)?;
        Self::new(algorithm, headers::kept(metadata, TYPE)).ok()
    }

    pub(super) fn entries(self) -> [(String, String); 2] {
        [
            (ALGORITHM.to_owned(), self.algorithm.name().to_owned()),
            (TYPE.to_owned(), self.kind().as_str().to_owned()),
        ]
    }

    pub(super) fn kind(self) -> ChecksumType {
        ChecksumType::from_static(match self.composite {
            true => ChecksumType::COMPOSITE,
            false => ChecksumType::FULL_OBJECT,
        })
    }

    /// The object's checksum, if every part has one to make it from.
    pub(super) fn combine(self, parts: &[PartInfo]) -> Option<Checksum> {
        let raw = |part: &PartInfo| {
            BASE64
                .decode(headers::kept(&part.info.metadata, self.algorithm.header())?)
                .ok()
        };
        let mut hasher = Hasher::new(self.algorithm);
        if self.composite {
            for part in parts {
                hasher.update(&raw(part)?);
            }
            let mut checksum = hasher.finish();
            checksum.value += &format!("-{}", parts.len());
            return Some(checksum);
        }
        let State::Crc {
            kind,
            bytes,
            digest,
        } = hasher.state
        else {
            return None;
        };
        let mut crc = digest.finalize();
        for part in parts {
            let next = raw(part)?
                .iter()
                .fold(0, |crc, byte| crc << 8 | u64::from(*byte));
            crc = crc_fast::checksum_combine(kind, crc, next, part.info.size);
        }
        Some(Checksum {
            algorithm: self.algorithm,
            value: encode_crc(crc, bytes),
        })
    }
}

/// The field for `$algorithm` in any of the `s3s` types that have one for each.
macro_rules! field {
    ($value:expr, $algorithm:expr) => {{
        use $crate::s3::checksum::Algorithm;
        match $algorithm {
            Algorithm::Crc32 => &mut $value.checksum_crc32,
            Algorithm::Crc32c => &mut $value.checksum_crc32c,
            Algorithm::Crc64Nvme => &mut $value.checksum_crc64nvme,
            Algorithm::Sha1 => &mut $value.checksum_sha1,
            Algorithm::Sha256 => &mut $value.checksum_sha256,
        }
    }};
}

/// `$value` with the checksum kept in `$metadata`, if there is one, in its field.
macro_rules! with_checksum {
    ($metadata:expr, $value:expr) => {{
        let mut value = $value;
        if let Some(checksum) = $crate::s3::checksum::Checksum::kept_in($metadata) {
            *$crate::s3::checksum::field!(value, checksum.algorithm) = Some(checksum.value);
        }
        value
    }};
}

pub(super) use {field, with_checksum};

/// The type of the checksum kept in `metadata`.
pub(super) fn kind_in(metadata: &Metadata) -> Option<ChecksumType> {
    Checksum::kept_in(metadata).map(|checksum| checksum.scheme().kind())
}
