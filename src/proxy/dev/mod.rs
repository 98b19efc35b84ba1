//! The tower layer of `staleway dev`. The plain proxy runs none of this code.
//!
//! [`DevLayer`] wraps the router in a [`DevService`], configured by [`Options`]. That service rejects requests from
//! foreign pages, answers CORS preflights, injects delays and failures, and makes a request look as if it came from
//! the upstream's own site. It then adapts the response's cookies and CORS headers to the local address. The cache
//! is inside this layer, so the adapted headers are never recorded.

mod client;
mod cookies;
mod cors;
mod offline;

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, header};
use tower::{Layer, Service};

use self::client::DevClient;
use self::cookies::Jar;
pub(super) use self::offline::replay;
use super::intercept::Destination;
use super::response::{ResponseFuture, respond_later};
use super::{Peer, ProxyState};
use crate::http::fields;
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::finalize::{ProxyResponse, RequestContext, ResponseFinalizer};
use crate::proxy::response::problem::Problem;
use crate::telemetry::AccessRecord;

/// Stands for any origin, or any host.
pub const ANY: &str = "*";

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub cors: bool,
    /// As browsers spell them. Local ones need not be named.
    pub origins: Vec<String>,
    /// Without a port, one matches any. Local ones need not be named.
    pub hosts: Vec<String>,
    pub latency: Duration,
    /// From 0 to 1.
    pub fail_rate: f64,
}

/// Puts the dev features in front of a service, for the requests of one connection.
#[derive(Clone)]
pub struct DevLayer {
    state: Arc<ProxyState>,
    options: Arc<Options>,
    peer: Peer,
}

impl<S> Layer<S> for DevLayer {
    type Service = DevService<S>;

    fn layer(&self, inner: S) -> DevService<S> {
        DevService { inner, layer: self.clone() }
    }
}

/// The service that [`DevLayer`] makes.
#[derive(Clone)]
pub struct DevService<S> {
    inner: S,
    layer: DevLayer,
}

impl<S, B> Service<Request<B>> for DevService<S>
where
    S: Service<Request<B>, Response = Response<ProxyBody>, Error = Infallible> + Clone + Send + 'static,
    S::Future: Send,
    B: Send + 'static,
{
    type Response = Response<ProxyBody>;
    type Error = Infallible;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> ResponseFuture {
        // The future takes the inner service that was polled for readiness, and leaves a clone in its place.
        let clone = self.clone();
        let Self { inner, layer } = std::mem::replace(self, clone);
        respond_later(layer.respond(inner, request))
    }
}

impl DevLayer {
    pub fn new(state: Arc<ProxyState>, options: Arc<Options>, peer: Peer) -> Self {
        Self { state, options, peer }
    }

    async fn respond<S, B>(self, mut inner: S, request: Request<B>) -> Response<ProxyBody>
    where
        S: Service<Request<B>, Response = Response<ProxyBody>, Error = Infallible>,
    {
        let context = RequestContext::new(self.peer);
        let router = self.state.router();
        let (mut head, body) = request.into_parts();
        let is_head = head.method == Method::HEAD;
        // An intercepted client addresses the upstream itself, so its cookies and its origin need no adapting.
        if head.extensions.get::<Destination>().is_some() {
            if self.inject_faults().await {
                return self.answer_locally(
                    Problem::Injected.into_answer(is_head),
                    "injected",
                    &head,
                    context,
                );
            }
            head.extensions.insert(context);
            let Ok(response) = inner.call(Request::from_parts(head, body)).await;
            return response;
        }
        let client = match DevClient::admit(&head, self.peer, &self.options, &router.config) {
            Ok(client) => client,
            Err(cause) => {
                tracing::warn!("{cause}");
                let refusal = Problem::Foreign(cause).into_answer(is_head);
                return self.answer_locally(refusal, "refused", &head, context);
            }
        };

        let mut response = if self.options.cors && cors::is_preflight(&head) {
            self.answer_locally(cors::preflight(&head.headers), "preflight", &head, context)
        } else if self.inject_faults().await {
            self.answer_locally(Problem::Injected.into_answer(is_head), "injected", &head, context)
        } else {
            let route = router.route(client.host.as_ref(), &head.uri).ok();
            let upstream = route.map(|route| Arc::clone(&route.mount.backend.upstream));
            if let Some(upstream) = &upstream {
                client.pose_as_own_page(&mut head, upstream, self.options.cors);
            }
            cookies::restore_names(&mut head.headers);
            // The logged duration includes the injected latency.
            head.extensions.insert(context);

            let Ok(mut response) = inner.call(Request::from_parts(head, body)).await;
            if self.options.cors || client.is_foreign {
                cors::remove_upstream_grants(response.headers_mut());
            }
            if let Some(upstream) = &upstream {
                let jar = Jar { upstream, tls: self.peer.tls, is_cross_site: client.is_cross_site };
                jar.adjust(response.headers_mut());
            }
            response
        };
        if client.is_browser {
            disable_browser_caching(response.headers_mut());
        }
        if self.options.cors {
            cors::grant(response.headers_mut(), &client);
        }
        response
    }

    /// Waits for `--latency`, and returns whether `--fail-rate` makes this request fail.
    async fn inject_faults(&self) -> bool {
        if !self.options.latency.is_zero() {
            tokio::time::sleep(self.options.latency).await;
        }
        fastrand::f64() < self.options.fail_rate
    }

    /// Logs and finishes a response that this layer made. The log leaves out the query, which may hold secrets.
    fn answer_locally(
        &self,
        answer: ProxyResponse,
        label: &'static str,
        head: &Parts,
        context: RequestContext,
    ) -> Response<ProxyBody> {
        let record = context.access_record(&head.method, head.uri.path(), &answer);
        self.state.telemetry().record(&AccessRecord { by: Some(label), ..record });
        ResponseFinalizer::unrouted(answer)
    }
}

/// Makes the browser revalidate, because a write cannot invalidate the browser's cache. Also removes HSTS and
/// `Alt-Svc`, which the browser would apply to every app on localhost.
fn disable_browser_caching(headers: &mut HeaderMap) {
    if !fields::has_member(headers, header::CACHE_CONTROL, "no-store") {
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    }
    headers.remove(header::STRICT_TRANSPORT_SECURITY);
    headers.remove(header::ALT_SVC);
}
