//! The certificate that both listeners present.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::{SetupError, read_secret_file, read_text_file};

/// A certificate chain and its private key, kept with the files that they came from.
#[derive(Clone)]
pub struct Tls {
    certificate: PathBuf,
    key: PathBuf,
    acceptor: Arc<RwLock<TlsAcceptor>>,
}

impl Tls {
    /// Reads two PEM files. The key's file must be private to its owner.
    pub fn load(certificate: &Path, key: &Path) -> Result<Self, SetupError> {
        let acceptor = Arc::new(RwLock::new(read_acceptor(certificate, key)?));
        Ok(Self {
            certificate: certificate.to_owned(),
            key: key.to_owned(),
            acceptor,
        })
    }

    pub(crate) fn reload(&self) -> Result<(), SetupError> {
        let acceptor = read_acceptor(&self.certificate, &self.key)?;
        *self.acceptor.write() = acceptor;
        Ok(())
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.acceptor.read().clone()
    }
}

fn read_acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor, SetupError> {
    let chain = CertificateDer::pem_slice_iter(read_text_file(certificate)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| SetupError::file(certificate, "expected a certificate in PEM form"))?;
    let private_key = PrivateKeyDer::from_pem_slice(read_secret_file(key)?.as_bytes())
        .map_err(|_| SetupError::file(key, "expected an unencrypted private key in PEM form"))?;
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| {
            builder
                .with_no_client_auth()
                .with_single_cert(chain, private_key)
        })
        .map_err(|cause| {
            let certificate = certificate.display();
            SetupError::file(
                key,
                format!("this key does not work with {certificate}: {cause}"),
            )
        })?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(TlsAcceptor::from(Arc::new(config)))
}
