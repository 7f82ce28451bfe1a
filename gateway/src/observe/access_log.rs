//! Who asked for what: a line of JSON for each request.

use std::fs::File;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use axum::response::Response;
use http::header::HOST;
use http::{HeaderValue, Method, Request, Uri};
use parking_lot::Mutex;
use serde::Serialize;

use super::Api;
use crate::SetupError;
use crate::access::Grant;
use crate::secret_file::open_for_append;

/// The query parameters that say what was asked for. Others may be signatures.
const LOGGED_PARAMETERS: [&str; 6] = [
    "key",
    "prefix",
    "delete",
    "uploads",
    "uploadId",
    "partNumber",
];

/// Lines are written before the reply leaves, so there is no queue to overflow or to lose.
pub(crate) struct AccessLog {
    path: PathBuf,
    file: Mutex<File>,
    failing: AtomicBool,
}

/// What is kept of a request until it has been answered.
pub(crate) struct Arrival {
    api: Api,
    client: SocketAddr,
    grant: Option<Grant>,
    method: Method,
    host: Option<HeaderValue>,
    uri: Uri,
}

/// In a reply's extensions: the request held many operations.
#[derive(Clone)]
pub(crate) struct Performed {
    pub(crate) count: u64,
    /// Empty unless there is an access log.
    pub(crate) operations: Vec<LoggedOperation>,
}

#[derive(Clone, Serialize)]
pub(crate) struct LoggedOperation {
    pub(crate) op: &'static str,
    pub(crate) key: String,
    pub(crate) status: u16,
}

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    api: &'static str,
    client: SocketAddr,
    token: Option<&'a str>,
    method: &'a str,
    host: Option<&'a str>,
    path: &'a str,
    query: String,
    status: u16,
    ms: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    operations: Option<&'a [LoggedOperation]>,
}

impl Arrival {
    pub(crate) fn new<B>(
        api: Api,
        client: SocketAddr,
        request: &Request<B>,
        grant: Option<Grant>,
    ) -> Self {
        let (method, uri) = (request.method().clone(), request.uri().clone());
        Self {
            api,
            client,
            grant,
            method,
            host: request.headers().get(HOST).cloned(),
            uri,
        }
    }

    fn logged_query(&self) -> String {
        let is_logged = |pair: &&str| {
            let name = form_urlencoded::parse(pair.as_bytes()).next();
            name.is_some_and(|(name, _)| LOGGED_PARAMETERS.contains(&&*name))
        };
        let pairs = self.uri.query().unwrap_or_default().split('&');
        pairs.filter(is_logged).collect::<Vec<_>>().join("&")
    }
}

impl AccessLog {
    pub(crate) fn open(path: &Path) -> Result<Self, SetupError> {
        let file = Mutex::new(open_for_append(path)?);
        Ok(Self {
            path: path.to_owned(),
            file,
            failing: AtomicBool::new(false),
        })
    }

    /// Starts a new file if the old one was moved away.
    pub(crate) fn reopen(&self) -> Result<(), SetupError> {
        let file = open_for_append(&self.path)?;
        *self.file.lock() = file;
        Ok(())
    }

    pub(crate) fn record(
        &self,
        arrival: &Arrival,
        response: &Response,
        took: Duration,
    ) -> io::Result<()> {
        let extensions = response.extensions();
        let mut line = serde_json::to_vec(&Line {
            time: super::timestamp(SystemTime::now()),
            api: arrival.api.name(),
            client: arrival.client,
            token: extensions
                .get()
                .or(arrival.grant.as_ref())
                .and_then(Grant::name),
            method: arrival.method.as_str(),
            host: arrival.host.as_ref().and_then(|host| host.to_str().ok()),
            path: arrival.uri.path(),
            query: arrival.logged_query(),
            status: response.status().as_u16(),
            ms: took.as_micros() as f64 / 1e3,
            operations: extensions
                .get::<Performed>()
                .map(|many| &many.operations[..]),
        })?;
        line.push(b'\n');
        let written = self.file.lock().write_all(&line);
        let was_failing = self.failing.swap(written.is_err(), Ordering::Relaxed);
        if !was_failing && let Err(error) = &written {
            tracing::error!(%error, "cannot write the access log; requests go unrecorded");
        }
        written
    }
}
