//! The checks on a reply before the SDK sees it.
//!
//! The SDK holds every body but an object's in memory, however long it is. Its parser also stops
//! without an error where XML breaks off, so half a listing would pass for the whole.
//! These checks wrap the HTTP client because the SDK drops interceptors when it opens a session.

use aws_config::BehaviorVersion;
use aws_sdk_s3::config::http::{HttpRequest, HttpResponse};
use aws_sdk_s3::config::{ConfigBag, RuntimeComponents};
use aws_sdk_s3::error::{BoxError, ConnectorError};
use aws_sdk_s3::primitives::ByteStream;
use aws_smithy_runtime::client::defaults::default_http_client_plugin_v2;
use aws_smithy_runtime_api::client::http::{
    HttpClient, HttpConnector, HttpConnectorFuture, HttpConnectorSettings, SharedHttpClient,
    SharedHttpConnector,
};
use aws_smithy_runtime_api::client::runtime_components::RuntimeComponentsBuilder;
use aws_smithy_runtime_api::client::runtime_plugin::RuntimePlugin;
use aws_smithy_xml::decode::Document;
use bytes::{Bytes, BytesMut};

/// Room for 1,000 of the longest keys, escaped.
const MAX_DOCUMENT_BYTES: u64 = 8 << 20;
/// For errors and the replies to PUTs, of which hundreds may come at once.
const MAX_NOTE_BYTES: u64 = 64 << 10;

/// Why a request that left has no reply to go by.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Mishap {
    #[error("no reply")]
    Lost(#[source] BoxError),
    #[error("a body that is too long")]
    TooLong,
    #[error("{0}")]
    Garbled(&'static str),
}

/// The SDK's own HTTP client, with its proxy settings and root certificates, behind the checks.
pub(crate) fn checked_client(behavior: BehaviorVersion) -> impl HttpClient {
    let client = default_http_client_plugin_v2(behavior).and_then(|plugin| {
        let nothing = RuntimeComponentsBuilder::new("cloak");
        plugin.runtime_components(&nothing).http_client()
    });
    Checked(client.expect("the SDK is built with its HTTPS client"))
}

/// Reads a body of about `expected` bytes, and of `limit` at most.
pub(crate) async fn read_body(
    mut body: ByteStream,
    expected: u64,
    limit: u64,
) -> Result<BytesMut, Mishap> {
    let mut bytes = BytesMut::with_capacity(expected as usize);
    while let Some(chunk) = body.next().await {
        let chunk = chunk.map_err(|error| Mishap::Lost(error.into()))?;
        if (bytes.len() + chunk.len()) as u64 > limit {
            return Err(Mishap::TooLong);
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

#[derive(Debug)]
struct Checked<T>(T);

impl HttpClient for Checked<SharedHttpClient> {
    fn http_connector(
        &self,
        settings: &HttpConnectorSettings,
        components: &RuntimeComponents,
    ) -> SharedHttpConnector {
        SharedHttpConnector::new(Checked(self.0.http_connector(settings, components)))
    }

    /// The inner client loads its root certificates here, ahead of the first request.
    fn validate_base_client_config(
        &self,
        components: &RuntimeComponentsBuilder,
        config: &ConfigBag,
    ) -> Result<(), BoxError> {
        HttpClient::validate_base_client_config(&self.0, components, config)
    }
}

impl HttpConnector for Checked<SharedHttpConnector> {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let limit = match request.method() {
            "GET" if request.uri().ends_with("?x-id=GetObject") => None,
            "PUT" => Some(MAX_NOTE_BYTES),
            _ => Some(MAX_DOCUMENT_BYTES),
        };
        let response = self.0.call(request);
        HttpConnectorFuture::new(async move {
            let outcome = match response.await {
                Ok(response) => check(response, limit).await,
                Err(error) => Err(Mishap::Lost(error.into())),
            };
            outcome.map_err(|mishap| ConnectorError::other(mishap.into(), None))
        })
    }
}

/// With no `limit`, a success is an object, and is left to stream.
async fn check(mut response: HttpResponse, limit: Option<u64>) -> Result<HttpResponse, Mishap> {
    let body = match (response.status().is_success(), limit) {
        (true, None) => return Ok(response),
        (true, Some(limit)) => match take_body(&mut response, limit).await? {
            body if is_broken_xml(&body) => return Err(Mishap::Garbled("broken XML")),
            body => body,
        },
        // The status still speaks for a proxy's long page.
        (false, _) => match take_body(&mut response, MAX_NOTE_BYTES).await {
            Err(Mishap::TooLong) => {
                response.headers_mut().remove("content-length");
                Bytes::new()
            }
            body => body?,
        },
    };
    *response.body_mut() = body.into();
    Ok(response)
}

async fn take_body(response: &mut HttpResponse, limit: u64) -> Result<Bytes, Mishap> {
    let body = ByteStream::new(response.take_body());
    Ok(read_body(body, 0, limit).await?.freeze())
}

/// Whether the SDK's parser would stop before the root element has closed.
fn is_broken_xml(body: &[u8]) -> bool {
    let last_depth =
        Document::try_from(body).and_then(|mut tokens| tokens.try_fold(0, |_, token| Ok(token?.1)));
    body.contains(&b'<') && !matches!(last_depth, Ok(0))
}
