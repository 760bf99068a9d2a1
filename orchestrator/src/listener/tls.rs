//! The certificate, which is read again when its files change.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::SystemTime,
};

use rustls_pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{ServerConfig, crypto::CryptoProvider},
};

/// Two files in PEM.
#[derive(Clone)]
pub struct Certificate {
    pub chain: PathBuf,
    pub key: PathBuf,
}

pub(crate) struct Tls {
    files: Certificate,
    current: Mutex<([Option<SystemTime>; 2], TlsAcceptor)>,
}

impl Tls {
    pub(crate) fn open(files: Certificate) -> Result<Self, String> {
        Ok(Self { current: Mutex::new((files.times(), files.read()?)), files })
    }

    /// While only one of the two files is new, the old pair goes on.
    pub(super) fn acceptor(&self) -> TlsAcceptor {
        let (times, mut current) = (self.files.times(), self.current.lock().unwrap_or_else(PoisonError::into_inner));
        if std::mem::replace(&mut current.0, times) != times {
            match self.files.read() {
                Ok(acceptor) => current.1 = acceptor,
                Err(fault) => tracing::warn!("keeps its certificate: {fault}"),
            }
        }
        current.1.clone()
    }
}

impl Certificate {
    fn times(&self) -> [Option<SystemTime>; 2] {
        [&self.chain, &self.key].map(|file| file.metadata().and_then(|it| it.modified()).ok())
    }

    fn read(&self) -> Result<TlsAcceptor, String> {
        let about = |file: &Path, error: &dyn std::fmt::Display| format!("`{}`: {error}", file.display());
        let chain = CertificateDer::pem_file_iter(&self.chain).and_then(Iterator::collect);
        let chain = chain.map_err(|error| about(&self.chain, &error))?;
        let key = PrivateKeyDer::from_pem_file(&self.key).map_err(|error| about(&self.key, &error))?;
        let provider = CryptoProvider::get_default().ok_or("TLS is not set up")?.clone();
        let config = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = config.map_err(|error| error.to_string())?.with_no_client_auth().with_single_cert(chain, key);
        Ok(Arc::new(config.map_err(|error| about(&self.chain, &error))?).into())
    }
}
