//! `ClientTls` does the TLS handshake with an upstream. It trusts the system's roots or the upstream's
//! `ca_file`, presents `client_cert` if there is one, and reloads those files when they change.

use std::sync::{Arc, LazyLock};

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::tcp::bare_host;
use crate::model::FetchError;
use crate::policy::{Endpoint, Upstream};
use crate::tls::verifier::PrivateCa;
use crate::tls::{Reloading, SetupError, crypto, read_identity};
use crate::upstream::errors;
use crate::upstream::protocol::Protocol;

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let found = rustls_native_certs::load_native_certs();
    for error in found.errors {
        tracing::warn!("cannot load some of the system's root certificates: {error}");
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(found.certs);
    Arc::new(roots)
});

pub struct ClientTls {
    name: ServerName<'static>,
    offers_http2: bool,
    config: Reloading<Arc<ClientConfig>>,
}

impl ClientTls {
    pub fn new(upstream: &Arc<Upstream>, endpoint: &Endpoint) -> Result<Self, SetupError> {
        let name = upstream.tls_server_name.as_deref().unwrap_or(endpoint.authority.host());
        let name = ServerName::try_from(bare_host(name).to_owned())
            .map_err(|_| SetupError(format!("no certificate can name {name:?}; set tls_server_name")))?;
        let identity = upstream.client_identity.iter().flat_map(|files| [&files.cert, &files.key]);
        let files = upstream.ca_file.iter().chain(identity).cloned().collect();
        let offers_http2 = upstream.http2;
        let upstream = upstream.clone();
        Ok(Self { name, offers_http2, config: Reloading::new(files, move || client_config(&upstream))? })
    }

    pub async fn handshake<S>(&self, socket: S, protocol: Protocol) -> Result<TlsStream<S>, FetchError>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let offers: &[&[u8]] = match protocol {
            Protocol::Negotiated if self.offers_http2 => &[b"h2", b"http/1.1"],
            Protocol::Negotiated | Protocol::Http1 => &[b"http/1.1"],
            Protocol::Http2 => &[b"h2"],
        };
        TlsConnector::from(self.config.current())
            .with_alpn(offers.iter().map(|offer| offer.to_vec()).collect())
            .connect(self.name.clone(), socket)
            .await
            .map_err(|error| errors::from_handshake(&error))
    }
}

fn client_config(upstream: &Upstream) -> Result<Arc<ClientConfig>, SetupError> {
    let builder = ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
    let builder = match &upstream.ca_file {
        Some(path) => builder.dangerous().with_custom_certificate_verifier(Arc::new(PrivateCa::read(path)?)),
        None if SYSTEM_ROOTS.is_empty() => {
            let advice = "install ca-certificates, or set SSL_CERT_FILE or ca_file";
            return Err(SetupError(format!("this system has no root certificates; {advice}")));
        }
        None => builder.with_root_certificates(SYSTEM_ROOTS.clone()),
    };
    Ok(Arc::new(match &upstream.client_identity {
        Some(files) => builder.with_client_cert_resolver(read_identity(&files.cert, &files.key)?),
        None => builder.with_no_client_auth(),
    }))
}
