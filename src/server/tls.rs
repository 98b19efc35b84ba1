//! `ServerTls` holds the listener's certificate. It reloads it when the files change, and a config reload can
//! point it at other files.

use std::sync::Arc;

use arc_swap::ArcSwap;
use rustls::ServerConfig;
use tokio_rustls::TlsAcceptor;

use crate::policy::Identity;
use crate::tls::{Reloading, SetupError, crypto, read_identity, server_protocols};

/// Follows its files: each new connection gets the certificate that is on disk then.
#[derive(Clone)]
pub struct ServerTls(Arc<ArcSwap<Reloading<TlsAcceptor>>>);

impl ServerTls {
    pub fn new(files: &Identity) -> Result<Self, SetupError> {
        let Identity { cert, key } = files.clone();
        let acceptor = Reloading::new(vec![cert.clone(), key.clone()], move || {
            let mut config = ServerConfig::builder_with_provider(crypto())
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_cert_resolver(read_identity(&cert, &key)?);
            config.alpn_protocols = server_protocols();
            Ok(TlsAcceptor::from(Arc::new(config)))
        })?;
        Ok(Self(Arc::new(ArcSwap::from_pointee(acceptor))))
    }

    /// Follows the other's files from now on.
    pub fn switch_to(&self, other: &Self) {
        self.0.store(other.0.load_full());
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.0.load().current()
    }
}
