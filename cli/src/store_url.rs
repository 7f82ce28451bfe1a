//! Where a store lives.

use std::fmt;
use std::str::FromStr;

/// The value of `--store`. The back end checks the rest of its URL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum StoreUrl {
    Memory,
    Node(String),
    S3(String),
}

impl FromStr for StoreUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = text.trim().split_once(':').unwrap_or_default();
        let place = rest.strip_prefix("//").filter(|place| !place.is_empty());
        if place
            .and_then(|place| place.split('/').next())
            .is_some_and(|host| host.contains('@'))
        {
            return Err("a store URL holds no credentials; give them by the standard AWS chain");
        }
        match (scheme.to_ascii_lowercase().as_str(), place) {
            ("mem", _) if matches!(rest, "" | "//") => Ok(Self::Memory),
            ("tcp", Some(place)) => Ok(Self::Node(format!("tcp://{place}"))),
            ("s3", Some(place)) => Ok(Self::S3(format!("s3://{place}"))),
            ("http" | "https", _) => {
                Err("expected s3://BUCKET/PREFIX, with the server's address in AWS_ENDPOINT_URL")
            }
            _ => Err("expected mem:, tcp://HOST:PORT or s3://BUCKET/PREFIX"),
        }
    }
}

impl fmt::Display for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Memory => f.write_str("mem:"),
            Self::Node(url) | Self::S3(url) => f.write_str(url),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scheme_picks_the_back_end() {
        assert_eq!("mem:".parse(), Ok(StoreUrl::Memory));
        assert_eq!(
            "tcp://node:7000".parse(),
            Ok(StoreUrl::Node("tcp://node:7000".into()))
        );
        assert_eq!(
            "S3://bucket/A@b".parse(),
            Ok(StoreUrl::S3("s3://bucket/A@b".into()))
        );
        for text in [
            "",
            "bucket",
            "s3://",
            "s3:bucket",
            "mem:x",
            "https://s3/b",
            "s3://a:b@c",
        ] {
            assert!(text.parse::<StoreUrl>().is_err(), "{text}");
        }
    }
}
