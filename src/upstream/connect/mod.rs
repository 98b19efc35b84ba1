//! Opens sockets to one upstream.
//!
//! A `Connector` goes through up to four steps, all within `connect_timeout`. Its `Dialer` resolves the name
//! and connects, a `ForwardProxy` opens a tunnel if the environment names one, and `ClientTls` does the
//! handshake. The result is `Connected`: a socket, and which version of HTTP to speak on it.

mod early_response;
mod forward_proxy;
mod own_listener;
mod tcp;
mod tls;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::Uri;
use http::uri::Authority;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, timeout_at};

use self::early_response::EarlyResponseIo;
use self::forward_proxy::ForwardProxy;
pub use self::own_listener::note_own_listener;
use self::tcp::Dialer;
use self::tls::ClientTls;
use super::errors;
use super::other_host::internal;
use super::protocol::Protocol;
use crate::model::{FetchError, FetchErrorKind};
use crate::policy::{Endpoint, Upstream};
use crate::tls::SetupError;

/// A TCP or Unix socket, with or without TLS.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// A socket that is ready for HTTP.
pub struct Connected {
    pub socket: Box<dyn Socket>,
    pub is_http2: bool,
}

pub struct Connector {
    transport: Transport,
    /// With a proxy, the transport leads to the proxy.
    proxy: Option<ForwardProxy>,
    tls: Option<ClientTls>,
    connect_timeout: Duration,
    pub preserves_header_case: bool,
}

enum Transport {
    Unix(PathBuf),
    Tcp(Dialer),
}

impl Connector {
    pub fn new(upstream: &Arc<Upstream>, endpoint: &Endpoint) -> Result<Self, SetupError> {
        let connect_timeout = upstream.connect_timeout;
        let (scheme, default_port) = if endpoint.tls { ("https", 443) } else { ("http", 80) };
        let mut proxy = None;
        let transport = if let Some(path) = &endpoint.socket {
            Transport::Unix(path.clone())
        } else {
            let url = Uri::builder().scheme(scheme).authority(endpoint.authority.clone()).path_and_query("/");
            let url = url.build().map_err(|error| SetupError(format!("bad URL: {error}")))?;
            proxy = ForwardProxy::find(url, |name| std::env::var(name).ok())?;
            Transport::Tcp(match &proxy {
                Some(proxy) => Dialer::new(&proxy.authority, forward_proxy::DEFAULT_PORT, connect_timeout),
                None => Dialer::new(&endpoint.authority, default_port, connect_timeout),
            })
        };
        let tls = if endpoint.tls { Some(ClientTls::new(upstream, endpoint)?) } else { None };
        Ok(Self {
            transport,
            proxy,
            tls,
            connect_timeout,
            preserves_header_case: upstream.preserve_header_case,
        })
    }

    /// The forward proxy, if it is sent the requests themselves. TLS, upgrades and gRPC go through a tunnel.
    pub fn relay(&self, protocol: Protocol) -> Option<&ForwardProxy> {
        if self.tls.is_none() && protocol == Protocol::Negotiated { self.proxy.as_ref() } else { None }
    }

    pub async fn connect(&self, protocol: Protocol) -> Result<Connected, FetchError> {
        let deadline = Instant::now() + self.connect_timeout;
        let socket: Box<dyn Socket> = match &self.transport {
            // A Unix socket accepts or refuses at once, so it needs no deadline.
            Transport::Unix(path) => match UnixStream::connect(path).await {
                Ok(stream) => Box::new(EarlyResponseIo::new(stream)),
                Err(error) => return Err(errors::from_connect(&format!("unix:{}", path.display()), &error)),
            },
            Transport::Tcp(dialer) => {
                Box::new(EarlyResponseIo::new(self.connect_tcp(dialer, protocol, deadline).await?))
            }
        };
        let needs_http2 = protocol == Protocol::Http2;
        let Some(tls) = &self.tls else {
            return Ok(Connected { socket, is_http2: needs_http2 });
        };
        let stream = match timeout_at(deadline, tls.handshake(socket, protocol)).await {
            Ok(handshake) => handshake?,
            Err(_) => return Err(self.timed_out(FetchErrorKind::ConnectTimeout, "the TLS handshake")),
        };
        let (_, session) = stream.get_ref();
        let is_http2 = needs_http2 || session.alpn_protocol() == Some(b"h2");
        Ok(Connected { socket: Box::new(stream), is_http2 })
    }

    async fn connect_tcp(
        &self,
        dialer: &Dialer,
        protocol: Protocol,
        deadline: Instant,
    ) -> Result<TcpStream, FetchError> {
        let addresses = match timeout_at(deadline, dialer.resolve()).await {
            Ok(resolved) => resolved?,
            Err(_) => return Err(self.timed_out(FetchErrorKind::Dns, &format!("resolving {dialer}"))),
        };
        let connecting = async {
            let stream = dialer.connect(addresses).await?;
            match &self.proxy {
                Some(proxy) if self.relay(protocol).is_none() => proxy.tunnel(stream).await,
                _ => Ok(stream),
            }
        };
        match timeout_at(deadline, connecting).await {
            Ok(connected) => connected,
            Err(_) => Err(self.timed_out(FetchErrorKind::ConnectTimeout, &format!("connecting to {dialer}"))),
        }
    }

    fn timed_out(&self, kind: FetchErrorKind, step: &str) -> FetchError {
        let limit = humantime::format_duration(self.connect_timeout);
        FetchError::new(kind, format!("{step} took longer than connect_timeout ({limit})"))
    }
}

/// A bare TCP connection to `authority`, through the forward proxy for HTTPS if there is one.
pub async fn open_tcp(authority: Authority, timeout: Duration) -> Result<TcpStream, FetchError> {
    let url = Uri::builder().scheme("https").authority(authority.clone()).path_and_query("/");
    let proxy = ForwardProxy::find(url.build().map_err(internal)?, |name| std::env::var(name).ok());
    let proxy = proxy.map_err(internal)?;
    let first_hop = proxy.as_ref().map_or(&authority, |proxy| &proxy.authority);
    let dialer = Dialer::new(first_hop, forward_proxy::DEFAULT_PORT, timeout);
    let stream = dialer.connect(dialer.resolve().await?).await?;
    match &proxy {
        Some(proxy) => proxy.tunnel(stream).await,
        None => Ok(stream),
    }
}
