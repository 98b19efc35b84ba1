//! The tower layer that validates and routes requests.
//!
//! [`RouterLayer`] wraps a service in a [`RouterService`]. That service rejects malformed requests, and passes the
//! others on as a [`RoutedRequest`]. The routed request borrows from the original one and from the router, so
//! routing allocates nothing. An inner service copies only what it needs after `call` has returned.

use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use http::request::Parts;
use http::{Extensions, HeaderMap, Method, Request, Response, Version};
use tower::{Layer, Service};

use super::intercept::Destination;
use super::request::forwarding::{self, ClientInfo};
use super::request::header_flags::HeaderFlags;
use super::request::{absolute_form, validate};
use super::response::body::ProxyBody;
use super::response::deliver::DeliveryOptions;
use super::response::finalize::{PublicOrigin, RequestContext};
use super::response::problem::Problem;
use super::response::{ResponseFuture, respond_now};
use super::router::RouteMatch;
use super::tunnel::{self, Upgrade};
use super::{Peer, ProxyState};
use crate::cache::ConnectionLogin;
use crate::http::trace_context::TraceParent;
use crate::upstream::PinnedConnections;

/// A valid request, together with its upstream and policy.
pub struct RoutedRequest<'a, B> {
    pub method: &'a Method,
    /// The path as the client sent it. `route.target` has the path and query for the upstream.
    pub path: &'a str,
    pub version: Version,
    /// The headers after `forwarding::prepare`.
    pub headers: &'a mut HeaderMap,
    pub extensions: &'a mut Extensions,
    /// Describes the headers as the client sent them.
    pub flags: HeaderFlags,
    pub body: B,
    pub route: RouteMatch<'a>,
    pub client: ClientInfo,
    pub context: RequestContext,
    pub delivery: DeliveryOptions,
    pub public_origin: PublicOrigin,
    pub upgrade: Option<Upgrade>,
}

/// Puts routing in front of a service, for the requests of one connection.
#[derive(Clone)]
pub struct RouterLayer {
    state: Arc<ProxyState>,
    peer: Peer,
}

impl RouterLayer {
    pub fn new(state: Arc<ProxyState>, peer: Peer) -> Self {
        Self { state, peer }
    }
}

impl<S> Layer<S> for RouterLayer {
    type Service = RouterService<S>;

    fn layer(&self, inner: S) -> RouterService<S> {
        RouterService { inner, state: Arc::clone(&self.state), peer: self.peer, pinned: Arc::default() }
    }
}

/// The service that [`RouterLayer`] makes.
#[derive(Clone)]
pub struct RouterService<S> {
    inner: S,
    /// Set once the connection has logged in by NTLM or Negotiate.
    pinned: Arc<OnceLock<PinnedConnections>>,
    state: Arc<ProxyState>,
    peer: Peer,
}

impl<S, B: 'static> Service<Request<B>> for RouterService<S>
where
    S: for<'a> Service<
            RoutedRequest<'a, B>,
            Response = Response<ProxyBody>,
            Error = Infallible,
            Future = ResponseFuture,
        >,
{
    type Response = Response<ProxyBody>;
    type Error = Infallible;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> ResponseFuture {
        let (mut head, body) = request.into_parts();
        // An outer layer that delays the request has already noted when it arrived.
        let mut context = head.extensions.remove().unwrap_or_else(|| RequestContext::new(self.peer));
        let flags = HeaderFlags::from_headers(&head.headers);
        if flags.traceparent {
            context.trace = TraceParent::from_headers(&head.headers);
        }
        if let Some(tracer) = &self.state.telemetry().tracer {
            context.parent_span = context.trace.map(|client| client.span_id);
            context.trace = Some(tracer.begin(context.trace));
        }
        match self.route(&mut head, flags, body, context) {
            Ok(future) => future,
            Err(problem) => {
                respond_now(context.reject(self.state.telemetry(), &head.method, head.uri.path(), problem))
            }
        }
    }
}

impl<S> RouterService<S> {
    fn route<B: 'static>(
        &mut self,
        head: &mut Parts,
        mut flags: HeaderFlags,
        body: B,
        context: RequestContext,
    ) -> Result<ResponseFuture, Problem>
    where
        S: for<'a> Service<RoutedRequest<'a, B>, Future = ResponseFuture>,
    {
        if flags.connection_login || self.pinned.get().is_some() {
            flags.connection_login = true;
            head.extensions.insert(ConnectionLogin);
            head.extensions.insert(self.pinned.get_or_init(PinnedConnections::default).clone());
        }
        let host = validate::take_host(head, flags)?;
        if let Some(response) = validate::answer_locally(head)? {
            return Ok(respond_now(response));
        }
        let mut upgrade = None;
        if flags.hop_by_hop {
            validate::check_framing(head)?;
            upgrade = tunnel::requested(head);
        }

        let router = self.state.borrow_router();
        let mut client = ClientInfo::new(self.peer, &router.config);
        let destination = head.extensions.remove::<Destination>();
        let intercepting_mount;
        let route = match &destination {
            None => {
                absolute_form::check(router.route(host.as_ref(), &head.uri), head, self.peer.local_address)?
            }
            Some(destination) => {
                if host.as_ref().is_some_and(|host| !destination.is_named_by(host)) {
                    return Err(Problem::OtherHostInTunnel);
                }
                client.tls = destination.tls;
                intercepting_mount = router.intercepting_mount(destination, &head.uri)?;
                intercepting_mount.route_intercepted(&head.uri)?
            }
        };
        let is_intercepted = destination.is_some();
        // These two read headers that `prepare` may remove or replace.
        let rewrites_urls = route.mount.backend.upstream.rewrite_body_urls && !is_intercepted;
        let delivery = DeliveryOptions::new(head, flags, rewrites_urls);
        let claimed_origin = if client.is_trusted && flags.forwarding && !is_intercepted {
            Some(PublicOrigin::claimed(&head.headers, host.as_ref(), client.tls))
        } else {
            None
        };
        forwarding::prepare(&mut head.headers, flags, host.as_ref(), client, &route.mount.backend.upstream);

        Ok(self.inner.call(RoutedRequest {
            method: &head.method,
            path: head.uri.path(),
            version: head.version,
            headers: &mut head.headers,
            extensions: &mut head.extensions,
            flags,
            body,
            route,
            client,
            context,
            delivery,
            public_origin: claimed_origin.unwrap_or(PublicOrigin { host, tls: client.tls, is_intercepted }),
            upgrade,
        }))
    }
}
