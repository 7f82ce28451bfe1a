//! Connections to the gateway, and whom they trust.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hyper_rustls::{ConfigBuilderExt, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) fn tls_config(https: bool, ca_file: Option<&Path>) -> Result<ClientConfig> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let config = match (https, ca_file) {
        // Plain HTTP must work on a system that has no certificates.
        (false, _) => config.with_root_certificates(RootCertStore::empty()),
        (true, Some(path)) => config.with_root_certificates(read_roots(path)?),
        (true, None) => config
            .with_native_roots()
            .context("the system has no certificates; add --ca-file")?,
    };
    Ok(config.with_no_client_auth())
}

pub(super) fn connector(
    https: bool,
    ca_file: Option<&Path>,
) -> Result<HttpsConnector<HttpConnector>> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    Ok(HttpsConnectorBuilder::new()
        .with_tls_config(tls_config(https, ca_file)?)
        .https_or_http()
        .enable_http1()
        .wrap_connector(tcp))
}

fn read_roots(path: &Path) -> Result<RootCertStore> {
    let pem = cloak_gateway::read_text_file(path).context("cannot use the CA file")?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
    ensure!(
        !roots.is_empty(),
        "the CA file {} holds no PEM certificate",
        path.display()
    );
    Ok(roots)
}

/// The TLS error behind a failed request, if there is one.
pub(super) fn failure(error: &anyhow::Error) -> Option<&rustls::Error> {
    error.chain().find_map(|mut cause| {
        // An I/O error leaves what it wraps out of the chain.
        while let Some(inner) = cause.downcast_ref().and_then(io::Error::get_ref) {
            cause = inner;
        }
        cause.downcast_ref()
    })
}
