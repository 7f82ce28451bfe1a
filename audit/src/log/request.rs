//! One request as a server saw it, and the requests that belong to one store.

use super::{Log, Source};

/// A tick's number. Signed, because the checks subtract them freely.
pub(crate) type Tick = i64;

/// An object of a piece: the tick of its upload, and the pseudorandom rest of its name.
pub(crate) type Object = (Tick, [u8; 16]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Get,
    Put,
    Delete,
    List,
    /// Something that Cloak never does to an object.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Name {
    Data(Object),
    Record(Tick),
    /// The header or the probe.
    Fixed,
    /// What a listing names.
    Folder,
    Foreign,
}

/// The part of an object that a GET asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Part {
    Whole,
    At(u64),
    /// A range that the log does not give.
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    /// Arrival, in microseconds since 1970.
    pub(crate) time: i64,
    pub(crate) op: Op,
    /// The store's prefix, or all of a foreign name.
    pub(crate) place: u32,
    pub(crate) name: Name,
    pub(crate) part: Part,
    pub(crate) bytes: u64,
    pub(crate) status: u16,
    /// Zero where the log has none.
    pub(crate) connection: u64,
    /// The length of the HTTP headers but for `Range`. Zero where the log has none.
    pub(crate) header_bytes: u32,
}

impl Request {
    /// Sizes are clamped to this, so that sums of them cannot overflow.
    const MAX_BYTES: u64 = 1 << 38;

    pub(super) fn new(time: i64, op: Op, bytes: u64, status: u16) -> Self {
        Self {
            time,
            op,
            place: 0,
            name: Name::Foreign,
            part: Part::Whole,
            bytes: bytes.min(Self::MAX_BYTES),
            status,
            connection: 0,
            header_bytes: 0,
        }
    }

    pub(crate) fn succeeded(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// The object, if this is `op` on an object of a piece.
    pub(crate) fn data(&self, op: Op) -> Option<Object> {
        match self.name {
            Name::Data(object) if self.op == op => Some(object),
            _ => None,
        }
    }

    /// The record's tick, if this is `op` on a record.
    pub(crate) fn record(&self, op: Op) -> Option<Tick> {
        match self.name {
            Name::Record(tick) if self.op == op => Some(tick),
            _ => None,
        }
    }

    pub(crate) fn is_whole_read(&self) -> bool {
        self.data(Op::Get).is_some() && self.part == Part::Whole
    }

    /// The object, if this reads one slot of it.
    pub(crate) fn slot_read(&self) -> Option<Object> {
        self.data(Op::Get).filter(|_| self.part != Part::Whole)
    }
}

impl Name {
    /// Splits `path` into its place and its name there.
    pub(super) fn parse(path: &str, op: Op) -> (&str, Self) {
        if op == Op::List {
            let store = folder(path, "log/").or_else(|| folder(path, "data/"));
            return (store.unwrap_or(path), Self::Folder);
        }
        let (above, leaf) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
        let fixed = || matches!(leaf, "header" | "probe").then_some((above, Self::Fixed));
        let record = || Some((folder(above, "log/")?, Self::Record(tick(leaf)?)));
        let data = || {
            let (digits, name) = leaf.split_once('-')?;
            let plain = name.len() == 32 && name.bytes().all(|b| b.is_ascii_hexdigit());
            let name = u128::from_str_radix(name, 16).ok().filter(|_| plain)?;
            Some((
                folder(above, "data/")?,
                Self::Data((tick(digits)?, name.to_be_bytes())),
            ))
        };
        data()
            .or_else(record)
            .or_else(fixed)
            .unwrap_or((path, Self::Foreign))
    }
}

/// What comes before the last folder of `path`, if that is `name`.
fn folder<'a>(path: &'a str, name: &str) -> Option<&'a str> {
    path.strip_suffix(name)
        .filter(|above| above.is_empty() || above.ends_with('/'))
}

fn tick(digits: &str) -> Option<Tick> {
    let plain = digits.len() == 16 && digits.bytes().all(|b| b.is_ascii_digit());
    digits.parse().ok().filter(|_| plain)
}

/// The part of a log that concerns one store.
pub(crate) struct Store<'a> {
    pub(crate) log: &'a Log,
    pub(crate) prefix: String,
    /// All requests under the prefix, but for those to stores nested in it.
    pub(crate) requests: Vec<&'a Request>,
    /// Requests for other objects, which nobody has vouched for.
    pub(crate) outside: usize,
}

impl Store<'_> {
    /// Whether an offline tool, or a backup, has run. A gateway only ever reads slots.
    pub(crate) fn has_whole_reads(&self) -> bool {
        self.requests
            .iter()
            .any(|request| request.is_whole_read() && request.succeeded())
    }
}

impl Log {
    /// The store under `wanted`, or else the one with the most requests.
    pub(crate) fn store(&self, wanted: Option<&str>) -> Store<'_> {
        let mut busy = vec![0usize; self.places.len()];
        for request in &self.requests {
            let cloaks = matches!(request.name, Name::Data(_) | Name::Record(_));
            busy[request.place as usize] += usize::from(cloaks);
        }
        let wanted = wanted.map(|prefix| match prefix.trim_matches('/') {
            "" => String::new(),
            prefix => format!("{prefix}/"),
        });
        // MinIO's names begin with the bucket, which the user may leave out.
        let is_wanted = |place: &str| {
            let in_bucket = place
                .split_once('/')
                .filter(|_| self.source == Source::Minio);
            (wanted.as_deref()).is_none_or(|w| w == place || in_bucket.is_some_and(|(_, p)| p == w))
        };
        let stores = (self.places.iter().zip(&busy)).filter(|(p, n)| **n > 0 && is_wanted(p));
        let found = stores
            .max_by_key(|(_, requests)| **requests)
            .map(|(place, _)| place);
        let prefix = found.or(wanted.as_ref()).cloned().unwrap_or_default();

        let (requests, others): (Vec<_>, Vec<_>) = self.requests.iter().partition(|request| {
            let place = &self.places[request.place as usize];
            *place == prefix || request.name == Name::Foreign && place.starts_with(&prefix)
        });
        let unexplained = |r: &&&Request| wanted.is_none() && r.op != Op::List && r.status != 403;
        let outside = others.iter().filter(unexplained).count();
        Store {
            log: self,
            prefix,
            requests,
            outside,
        }
    }
}
