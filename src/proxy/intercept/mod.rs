//! Interception: the listener as a client's `HTTPS_PROXY` and `HTTP_PROXY`.
//!
//! [`InterceptLayer`] is the outermost layer, so it works in front of any service. It takes `CONNECT` and
//! absolute-form requests, and passes all others on. Its [`Interceptor`] decides by the host that is asked for:
//!
//! - A request for an upstream is marked with its [`Destination`], by which the router then routes it. A `CONNECT`
//!   to one becomes an [`AcceptedTunnel`], in which the server ends TLS and reads more such requests.
//! - A host that the config or the run's password allows is reached by `passthrough`, with no cache.
//! - Any other host is refused.

mod hosts;
mod passthrough;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::uri::Scheme;
use http::{HeaderValue, Method, Request, Response, Uri, Version, header};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use parking_lot::Mutex;
use ring::rand::SystemRandom;
use tokio_rustls::TlsAcceptor;
use tower::{Layer, Service};

pub(super) use self::hosts::OtherHosts;
use super::response::body::ProxyBody;
use super::response::finalize::RequestContext;
use super::response::problem::Problem;
use super::response::{ResponseFuture, respond_later, respond_now};
use super::{Peer, ProxyState};
use crate::config::Token;
use crate::http::hosts::{HostPort, default_port};
use crate::http::loopback::is_local;
use crate::tls::{CertificateAuthority, SetupError};

/// The server that an intercepted request was meant for. It travels in the request's extensions.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Destination {
    pub server: HostPort,
    /// Whether the client meant to reach it over TLS.
    pub tls: bool,
}

impl Destination {
    /// That of an absolute `http` or `https` URL.
    pub(super) fn from_url(url: &Uri) -> Option<Self> {
        let tls = url.scheme() == Some(&Scheme::HTTPS);
        if !tls && url.scheme() != Some(&Scheme::HTTP) {
            return None;
        }
        Some(Self { server: HostPort::new(url.authority()?, default_port(tls))?, tls })
    }

    fn origin(&self) -> String {
        format!("{}://{}", if self.tls { "https" } else { "http" }, self.server)
    }
}

/// The CA and the password of one wrapped command.
#[derive(Clone)]
pub struct RunSecrets {
    pub authority: Arc<CertificateAuthority>,
    pub password: String,
}

impl RunSecrets {
    pub fn generate() -> Result<Self, SetupError> {
        let random = ring::rand::generate::<[u8; 16]>(&SystemRandom::new());
        let random = random.map_err(|_| SetupError("the system gives no random numbers".into()))?;
        let password = format!("{:032x}", u128::from_le_bytes(random.expose()));
        Ok(Self { authority: Arc::new(CertificateAuthority::generate()?), password })
    }
}

/// What all connections of an intercepting listener share.
pub struct Interceptor {
    pub state: Arc<ProxyState>,
    pub authority: Arc<CertificateAuthority>,
    /// Only a run with a wrapped command has one.
    pub password: Option<Token>,
    /// `None` for a Unix socket.
    pub listener: Option<SocketAddr>,
    /// `None` if the admin listener is off, or on a Unix socket.
    pub admin_listener: Option<SocketAddr>,
}

/// What is done with a request for a host.
enum HostAccess {
    /// The host is this proxy, so its mounts apply.
    Direct,
    Intercept,
    Passthrough,
}

impl Interceptor {
    fn decide(
        &self,
        server: &HostPort,
        is_connect: bool,
        credentials: Option<&HeaderValue>,
    ) -> Result<HostAccess, Problem> {
        let mut has_password = false;
        if let (Some(expected), Some(credentials)) = (&self.password, credentials) {
            has_password = basic_password(credentials).is_some_and(|given| expected.is(&given));
            if !has_password {
                return Err(Problem::Foreign("the proxy password is not that of this run".into()));
            }
        }
        // A wrapped command that has no `NO_PROXY` sends its requests for `STALEWAY_URL` this way.
        if names_listener(server, self.listener) {
            return match (is_connect, has_password) {
                (false, _) => Ok(HostAccess::Direct),
                (true, true) => Ok(HostAccess::Passthrough),
                (true, false) => Err(Problem::Foreign(format!("{server} is this proxy itself"))),
            };
        }
        // So it does for `STALEWAY_ADMIN_URL`, where a suite names its tests, and that must work offline too.
        if has_password && names_listener(server, self.admin_listener) {
            return Ok(HostAccess::Passthrough);
        }
        let router = self.state.borrow_router();
        if router.intercepts(server) {
            return Ok(HostAccess::Intercept);
        }
        if !is_connect && router.is_virtual_host(server) {
            return Ok(HostAccess::Direct);
        }
        let is_offline = router.config.upstreams.iter().any(|upstream| upstream.policy.offline);
        if router.config.tunnels_to(server) || (has_password && !is_offline) {
            return Ok(HostAccess::Passthrough);
        }
        let advice = if is_offline {
            "the proxy is offline"
        } else {
            "add it to intercept_hosts to cache it, or to intercept_tunnel to let it through"
        };
        Err(Problem::Foreign(format!("{server} is not an upstream; {advice}")))
    }
}

fn names_listener(server: &HostPort, listener: Option<SocketAddr>) -> bool {
    listener.is_some_and(|listener| {
        let is_same_host = match server.ip() {
            Some(ip) if !listener.ip().is_unspecified() => ip == listener.ip(),
            _ => is_local(&server.host),
        };
        is_same_host && server.port == listener.port()
    })
}

/// The password of `Basic` credentials (RFC 7617). The user's name does not count.
fn basic_password(credentials: &HeaderValue) -> Option<String> {
    let (scheme, encoded) = credentials.to_str().ok()?.split_once(' ')?;
    let pair = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
    let (_, password) = pair.split_once(':')?;
    scheme.eq_ignore_ascii_case("basic").then(|| password.into())
}

/// The services inside [`InterceptLayer`], with their type erased.
pub type TunnelService = Box<dyn FnMut(Request<Incoming>) -> ResponseFuture + Send>;

/// A `CONNECT` whose contents the server is to serve as HTTP, with or without TLS.
pub struct AcceptedTunnel {
    pub upgrade: OnUpgrade,
    pub acceptor: TlsAcceptor,
    pub server: HostPort,
    pub service: TunnelService,
}

/// The server puts this in the extensions of a `CONNECT`, and serves the tunnel that it finds here afterwards.
#[derive(Clone, Default)]
pub struct TunnelSlot(Arc<Mutex<Option<AcceptedTunnel>>>);

impl TunnelSlot {
    pub fn take(&self) -> Option<AcceptedTunnel> {
        self.0.lock().take()
    }
}

/// Puts interception in front of a service, for the requests of one connection.
#[derive(Clone)]
pub struct InterceptLayer {
    /// `None` passes every request on.
    interceptor: Option<Arc<Interceptor>>,
    peer: Peer,
}

impl InterceptLayer {
    pub fn new(interceptor: Option<Arc<Interceptor>>, peer: Peer) -> Self {
        Self { interceptor, peer }
    }
}

impl<S> Layer<S> for InterceptLayer {
    type Service = InterceptService<S>;

    fn layer(&self, inner: S) -> InterceptService<S> {
        InterceptService { inner, layer: self.clone() }
    }
}

/// The service that [`InterceptLayer`] makes.
pub struct InterceptService<S> {
    inner: S,
    layer: InterceptLayer,
}

impl<S> Service<Request<Incoming>> for InterceptService<S>
where
    S: Service<
            Request<Incoming>,
            Response = Response<ProxyBody>,
            Error = Infallible,
            Future = ResponseFuture,
        >,
    S: Clone + Send + 'static,
{
    type Response = Response<ProxyBody>;
    type Error = Infallible;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, request: Request<Incoming>) -> ResponseFuture {
        match &self.layer.interceptor {
            // Every HTTP/2 request has an authority, which is no sign that it is meant for a forward proxy.
            Some(interceptor)
                if request.uri().authority().is_some() && request.version() != Version::HTTP_2 =>
            {
                forward(interceptor, self.layer.peer, &mut self.inner, request)
            }
            _ => self.inner.call(request),
        }
    }
}

/// Answers a request that was sent to us as a forward proxy.
fn forward<S>(
    interceptor: &Interceptor,
    peer: Peer,
    inner: &mut S,
    mut request: Request<Incoming>,
) -> ResponseFuture
where
    S: Service<
            Request<Incoming>,
            Response = Response<ProxyBody>,
            Error = Infallible,
            Future = ResponseFuture,
        >,
    S: Clone + Send + 'static,
{
    let is_connect = request.method() == Method::CONNECT;
    let reject = |request: &Request<Incoming>, problem: Problem| {
        let telemetry = interceptor.state.telemetry();
        let host = request.uri().host().unwrap_or_default();
        respond_now(RequestContext::new(peer).reject(telemetry, request.method(), host, problem))
    };
    let destination = match request.uri().authority() {
        // A `CONNECT` must name its port (RFC 9110, 9.3.6).
        Some(authority) if is_connect => {
            HostPort::new(authority, 0).map(|server| Destination { server, tls: true })
        }
        _ => Destination::from_url(request.uri()),
    };
    let Some(destination) = destination else { return reject(&request, Problem::BadProxyTarget) };
    let credentials = request.headers_mut().remove(header::PROXY_AUTHORIZATION);
    request.headers_mut().remove("proxy-connection");
    let access = match interceptor.decide(&destination.server, is_connect, credentials.as_ref()) {
        Ok(access) => access,
        Err(problem) => return reject(&request, problem),
    };

    match access {
        HostAccess::Direct => inner.call(request),
        HostAccess::Passthrough if is_connect => respond_later(passthrough::tunnel(destination, request)),
        HostAccess::Passthrough => respond_later(passthrough::relay(destination, request)),
        HostAccess::Intercept if is_connect => {
            let server = destination.server;
            let slot = request.extensions_mut().remove::<TunnelSlot>();
            let (Some(slot), Ok(acceptor)) = (slot, interceptor.authority.acceptor(&server.host)) else {
                return reject(&request, Problem::BadProxyTarget);
            };
            let upgrade = hyper::upgrade::on(&mut request);
            let mut inner = inner.clone();
            let service = Box::new(move |request| inner.call(request));
            *slot.0.lock() = Some(AcceptedTunnel { upgrade, acceptor, server, service });
            respond_now(Response::new(ProxyBody::empty()))
        }
        HostAccess::Intercept => {
            request.extensions_mut().insert(destination);
            inner.call(request)
        }
    }
}
