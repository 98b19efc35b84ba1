//! Opens connections to one upstream: a socket, perhaps a proxy's tunnel, perhaps TLS.

mod early_response;
mod forward_proxy;
mod tcp;
mod tls;

use std::io::{self, IoSlice};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::{HeaderValue, Uri};
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::UnixStream;
use tokio::time::{Instant, timeout_at};

use self::early_response::EarlyResponseIo;
use self::forward_proxy::ForwardProxy;
use self::tcp::Dialer;
use self::tls::ClientTls;
use crate::model::{FetchError, FetchErrorKind};
use crate::policy::Upstream;
use crate::tls::SetupError;
use crate::upstream::errors;
use crate::upstream::pool::Protocol;

trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

enum Transport {
    Unix(PathBuf),
    /// With a proxy, the dialer leads to the proxy.
    Tcp(Dialer, Option<Box<ForwardProxy>>),
}

pub struct Destination {
    transport: Transport,
    tls: Option<ClientTls>,
    connect_timeout: Duration,
}

impl Destination {
    pub fn new(upstream: &Arc<Upstream>) -> Result<Self, SetupError> {
        let (endpoint, connect_timeout) = (&upstream.endpoint, upstream.connect_timeout);
        let (scheme, port) = if endpoint.tls { ("https", 443) } else { ("http", 80) };
        let transport = if let Some(path) = &endpoint.socket {
            Transport::Unix(path.clone())
        } else {
            let url = Uri::builder().scheme(scheme).authority(endpoint.authority.clone()).path_and_query("/");
            let url = url.build().map_err(|error| SetupError(format!("bad URL: {error}")))?;
            let proxy = ForwardProxy::find(url, |name| std::env::var(name).ok())?;
            let (authority, port) = match &proxy {
                Some(proxy) => (&proxy.authority, forward_proxy::DEFAULT_PORT),
                None => (&endpoint.authority, port),
            };
            Transport::Tcp(Dialer::new(authority, port, connect_timeout), proxy.map(Box::new))
        };
        Ok(Self {
            transport,
            tls: endpoint.tls.then(|| ClientTls::new(upstream)).transpose()?,
            connect_timeout,
        })
    }

    /// The proxy that is handed the requests themselves, where no tunnel is needed.
    fn relay(&self, protocol: Protocol) -> Option<&ForwardProxy> {
        match &self.transport {
            Transport::Tcp(_, proxy) if self.tls.is_none() && protocol == Protocol::Negotiated => {
                proxy.as_deref()
            }
            _ => None,
        }
    }

    /// The `Proxy-Authorization` that each request must carry.
    pub fn relay_authorization(&self, protocol: Protocol) -> Option<&HeaderValue> {
        self.relay(protocol)?.authorization.as_ref()
    }

    /// Whether its requests go straight to the upstream, in cleartext HTTP/1 with no upgrade.
    pub fn is_plain(&self, protocol: Protocol) -> bool {
        protocol == Protocol::Negotiated && self.tls.is_none() && self.relay(protocol).is_none()
    }

    pub async fn open(&self, protocol: Protocol) -> Result<UpstreamStream, FetchError> {
        let deadline = Instant::now() + self.connect_timeout;
        let late = |kind, what: &dyn std::fmt::Display| {
            let limit = humantime::format_duration(self.connect_timeout);
            FetchError::new(kind, format!("{what} took longer than connect_timeout ({limit})"))
        };
        let relayed = self.relay(protocol).is_some();
        let mut http2 = false;
        let mut socket: Box<dyn Socket> = match &self.transport {
            // A Unix socket accepts or refuses at once.
            Transport::Unix(path) => Box::new(EarlyResponseIo::new(
                UnixStream::connect(path)
                    .await
                    .map_err(|error| errors::from_connect(&format!("unix:{}", path.display()), &error))?,
            )),
            Transport::Tcp(dialer, proxy) => {
                let addresses = timeout_at(deadline, dialer.resolve())
                    .await
                    .map_err(|_| late(FetchErrorKind::Dns, &format_args!("resolving {dialer}")))??;
                let connecting = async {
                    let stream = dialer.connect(addresses).await?;
                    match proxy {
                        Some(proxy) if !relayed => proxy.tunnel(stream).await,
                        _ => Ok(stream),
                    }
                };
                Box::new(EarlyResponseIo::new(timeout_at(deadline, connecting).await.map_err(|_| {
                    late(FetchErrorKind::ConnectTimeout, &format_args!("connecting to {dialer}"))
                })??))
            }
        };
        if let Some(tls) = &self.tls {
            let stream = timeout_at(deadline, tls.handshake(socket, protocol))
                .await
                .map_err(|_| late(FetchErrorKind::ConnectTimeout, &"the TLS handshake"))??;
            http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            socket = Box::new(stream);
        }
        Ok(UpstreamStream { io: TokioIo::new(socket), relayed, http2, was_reused: WasReused::default() })
    }
}

/// Whether a connection has carried a response before. The pool attaches it to responses and errors.
#[derive(Clone, Default)]
pub struct WasReused(Arc<AtomicBool>);

impl WasReused {
    pub fn set(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn get(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// The pool clones this for every request, so each worker has an `Arc` of its own to count on.
#[derive(Clone)]
pub struct Connector(Arc<(Arc<Destination>, Protocol)>);

impl Connector {
    pub fn new(destination: &Arc<Destination>, protocol: Protocol) -> Self {
        Self(Arc::new((destination.clone(), protocol)))
    }
}

impl tower::Service<Uri> for Connector {
    type Response = UpstreamStream;
    type Error = FetchError;
    type Future = BoxFuture<'static, Result<UpstreamStream, FetchError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), FetchError>> {
        Poll::Ready(Ok(()))
    }

    /// Ignores the URI, whose host a client may have chosen.
    fn call(&mut self, _: Uri) -> Self::Future {
        let (destination, protocol) = (*self.0).clone();
        Box::pin(async move { destination.open(protocol).await })
    }
}

pub struct UpstreamStream {
    io: TokioIo<Box<dyn Socket>>,
    relayed: bool,
    http2: bool,
    was_reused: WasReused,
}

impl Connection for UpstreamStream {
    fn connected(&self) -> Connected {
        let info = Connected::new().proxy(self.relayed).extra(self.was_reused.clone());
        if self.http2 { info.negotiated_h2() } else { info }
    }
}

impl Read for UpstreamStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl Write for UpstreamStream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match bufs {
            // `send` costs less than `writev`.
            [only] => self.poll_write(cx, only),
            _ => Pin::new(&mut self.io).poll_write_vectored(cx, bufs),
        }
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
