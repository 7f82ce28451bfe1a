//! A small blocking HTTP client.

use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use http::{HeaderMap, Request};
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use tokio::runtime::{Builder, Runtime};

use super::process::{PATIENCE, wait_until};

/// Drives the connections, and any other future that a test has to wait for.
pub(super) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .unwrap()
});

/// Keeps its connections alive. Threads can share it.
#[derive(Clone)]
pub(crate) struct Client {
    base: String,
    pool: legacy::Client<HttpConnector, Full<Bytes>>,
}

#[derive(Debug)]
pub(crate) struct Response {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

impl Client {
    /// `base` is `http://HOST:PORT`.
    pub(crate) fn new(base: &str) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        Self {
            base: base.to_owned(),
            pool: legacy::Client::builder(TokioExecutor::new())
                // Well before the gateway would close the connection, which a request could race.
                .pool_idle_timeout(Duration::from_secs(5))
                .build(connector),
        }
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Response {
        self.request("GET", path, &[], "").unwrap()
    }

    #[track_caller]
    pub(crate) fn put(&self, path: &str, body: impl Into<Bytes>) -> Response {
        self.request("PUT", path, &[], body).unwrap()
    }

    /// Repeats a request that gets 503 or is cut off. On a busy machine the lease can lapse, and
    /// then a gateway rightly does either. A gateway that is gone fails the test.
    #[track_caller]
    pub(crate) fn insist(&self, method: &str, path: &str, body: impl Into<Bytes>) -> Response {
        let body = body.into();
        wait_until(&format!("{method} {path} is served"), || {
            let outcome = self.request(method, path, &[], body.clone());
            if let Err(error) = &outcome {
                let gone = error.downcast_ref().is_some_and(legacy::Error::is_connect);
                assert!(!gone, "{error:#}");
            }
            outcome.ok().filter(|response| response.status != 503)
        })
    }

    /// An object's value, or `None` on 404.
    #[track_caller]
    pub(crate) fn value(&self, path: &str) -> Option<Bytes> {
        let response = self.insist("GET", path, "");
        (response.status != 404).then(|| response.success())
    }

    /// An error means that no whole response came.
    pub(crate) fn request(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> Result<Response> {
        let request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.base));
        let request = headers.iter().fold(request, |request, (name, value)| {
            request.header(*name, *value)
        });
        let request = request.body(Full::new(body.into())).unwrap();
        let exchange = async {
            let (head, body) = self.pool.request(request).await?.into_parts();
            let body = body.collect().await?.to_bytes();
            Ok(Response {
                status: head.status.as_u16(),
                headers: head.headers,
                body,
            })
        };
        RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, exchange).await? })
    }
}

impl Response {
    pub(crate) fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// Asserts a 2xx status, and gives the body.
    #[track_caller]
    pub(crate) fn success(self) -> Bytes {
        assert!(self.is_success(), "{}: {}", self.status, self.text());
        self.body
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}
