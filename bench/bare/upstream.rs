//! An [`Upstream`] sends requests over HTTP/1 connections that it keeps alive.

use std::cell::RefCell;
use std::sync::Arc;

use http_body_util::Empty;
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper::header::HeaderValue;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::{Arguments, Result};

/// The benchmark's requests have no body.
type Sender = SendRequest<Empty<Bytes>>;

thread_local! {
    static KEPT: RefCell<Vec<Sender>> = const { RefCell::new(Vec::new()) };
}

pub struct Upstream {
    pub host: HeaderValue,
    tls: Option<TlsConnector>,
    builder: Builder,
}

impl Upstream {
    /// Without `max_headers`, hyper takes 100.
    pub fn new(arguments: &Arguments, max_headers: Option<usize>) -> Result<Self> {
        let mut builder = Builder::new();
        builder.writev(false);
        if let Some(max_headers) = max_headers {
            builder.max_headers(max_headers);
        }
        let host = HeaderValue::from_static(arguments.upstream.clone().leak());
        Ok(Self { host, tls: arguments.ca.as_deref().map(connector).transpose()?, builder })
    }

    pub async fn send(&self, request: Request<Empty<Bytes>>) -> Result<Response<Incoming>> {
        let idle =
            KEPT.with_borrow_mut(|kept| Some(kept.swap_remove(kept.iter().rposition(Sender::is_ready)?)));
        let mut sender = match idle {
            Some(sender) => sender,
            None => Box::pin(self.connect()).await?,
        };
        let response = sender.send_request(request).await?;
        KEPT.with_borrow_mut(|kept| kept.push(sender));
        Ok(response)
    }

    async fn connect(&self) -> Result<Sender> {
        let stream = TcpStream::connect(self.host.to_str()?).await?;
        stream.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => self.handshake(tls.connect(stream.peer_addr()?.ip().into(), stream).await?).await,
            None => self.handshake(stream).await,
        }
    }

    async fn handshake(&self, io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Result<Sender> {
        let (sender, connection) = self.builder.handshake(TokioIo::new(io)).await?;
        tokio::spawn(connection);
        Ok(sender)
    }
}

#[expect(deprecated, reason = "it is the provider that Staleway uses")]
fn connector(ca: &str) -> Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca)?)?;
    let builder = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()))
        .with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into())
}
