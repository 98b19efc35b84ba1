//! The request's path: check, route, key, look up, and answer at once or hand over to an `PendingRequest`.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use arc_swap::ArcSwap;
use futures_util::future::{BoxFuture, Either};
use http::request::Parts;
use http::{Method, Request, Response};
use http_body::Body;
use hyper::body::Incoming;

use crate::cache::{Cache, CacheRequest, KeyedRequest};
use crate::http::directives::RequestCacheControl;
use crate::proxy::dispatch::{Answered, PendingRequest};
use crate::proxy::request::classify::{RequestFacts, Way};
use crate::proxy::request::forwarding::ClientInfo;
use crate::proxy::request::header_flags::HeaderFlags;
use crate::proxy::request::{forwarding, validate};
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::deliver;
use crate::proxy::response::deliver::DeliveryOptions;
use crate::proxy::response::finalize::{PublicOrigin, RequestContext, ResponseFinalizer};
use crate::proxy::response::problem::Problem;
use crate::proxy::{Peer, Router, tunnel};
use crate::rules::key::cache_key;

pub struct ProxyService {
    pub(super) cache: Arc<Cache>,
    router: ArcSwap<Router>,
}

/// One client connection's way in.
pub struct ConnectionService {
    proxy: Arc<ProxyService>,
    peer: Peer,
}

/// A hit needs no allocation for its future.
type Answering = Either<Ready<Answered>, BoxFuture<'static, Answered>>;

impl ProxyService {
    pub fn new(cache: Arc<Cache>, router: Router) -> Arc<Self> {
        Arc::new(Self { cache, router: ArcSwap::from_pointee(router) })
    }

    pub fn session(self: &Arc<Self>, peer: Peer) -> ConnectionService {
        ConnectionService { proxy: Arc::clone(self), peer }
    }

    pub fn router(&self) -> Arc<Router> {
        self.router.load_full()
    }

    /// Requests under way finish on the site that routed them.
    pub fn switch_to(&self, router: Router) {
        self.router.store(Arc::new(router));
    }

    /// Keeps the `warm` paths of the present site fresh, until that site is gone.
    pub fn keep_warm(&self) -> impl Future<Output = ()> + use<> {
        Arc::clone(&self.cache).keep_warm(self.router.load().warmed.iter().map(Arc::downgrade).collect())
    }
}

impl tower::Service<Request<Incoming>> for &ConnectionService {
    type Response = Response<ProxyBody>;
    type Error = Infallible;
    type Future = Answering;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Incoming>) -> Answering {
        self.serve(request, self.context())
    }
}

fn at_once(response: Response<ProxyBody>) -> Answering {
    Either::Left(ready(Ok(response)))
}

impl ConnectionService {
    pub(super) fn context(&self) -> RequestContext {
        RequestContext { began: Instant::now(), client: self.peer.address.map(|it| it.ip().to_canonical()) }
    }

    pub(super) fn serve(&self, request: Request<Incoming>, context: RequestContext) -> Answering {
        let (mut head, body) = request.into_parts();
        self.answer(&mut head, body, context).unwrap_or_else(|problem| {
            let answer = problem.into_answer(head.method == Method::HEAD);
            // With no policy to say which parameters are secrets, none is shown.
            self.proxy.cache.telemetry.record(&context.exchange(&head.method, head.uri.path(), &answer));
            at_once(ResponseFinalizer::unrouted(answer))
        })
    }

    fn answer(
        &self,
        head: &mut Parts,
        body: Incoming,
        context: RequestContext,
    ) -> Result<Answering, Problem> {
        let flags = HeaderFlags::of(&head.headers);
        let host = validate::take_host(head, flags)?;
        if let Some(response) = validate::answer_locally(head)? {
            return Ok(at_once(response));
        }
        let upgrade = if flags.hop_by_hop {
            validate::check_framing(head)?;
            tunnel::requested(head)
        } else {
            None
        };

        let router = self.proxy.router.load();
        let route = router.route(host.as_ref(), &head.uri)?;
        let (policy, backend) = (&**route.policy, &route.mount.backend);
        let client = ClientInfo::of(self.peer, &router.config);
        let delivery = DeliveryOptions::of(head, flags);
        let claimed = (client.is_trusted && flags.forwarding)
            .then(|| PublicOrigin::claimed(&head.headers, host.as_ref(), client.tls));
        forwarding::prepare(&mut head.headers, flags, host.as_ref(), client, &backend.upstream);
        let public_origin = claimed.unwrap_or(PublicOrigin { host, tls: client.tls });

        let cache_control = if flags.directives {
            policy.request_cache_control(&head.headers)
        } else {
            RequestCacheControl::default()
        };
        let facts = RequestFacts {
            flags,
            cache_control: &cache_control,
            has_body: !body.is_end_stream(),
            upgrades: upgrade.is_some(),
        };
        let way = Way::of(&head.method, &route, facts);
        let cache = &self.proxy.cache;
        let mut looked_up = None;
        if way == Way::LOOK_UP && !policy.keys_on_address {
            let request = cache_key::RequestView {
                policy,
                method: &head.method,
                target: &route.target,
                headers: &head.headers,
                body: &[],
            };
            let key = request.key();
            if let Some(reply) = cache.fresh(KeyedRequest { view: request, key: &key }, &cache_control) {
                let (telemetry, method) = (&cache.telemetry, &head.method);
                let finish = ResponseFinalizer {
                    telemetry,
                    context,
                    method,
                    backend,
                    policy,
                    target: &route.target,
                    public_origin: &public_origin,
                };
                return Ok(at_once(finish.apply(deliver::reply(reply, &delivery, &head.headers))));
            }
            looked_up = (!policy.offline).then(|| (key, request.caller()));
        }

        if forwarding::has_looped(&head.headers, route.mount) {
            return Err(Problem::Loop);
        }
        let outbound =
            route.outbound(head.method.clone(), std::mem::take(&mut head.headers), head.version, client);
        let pending = PendingRequest {
            cache: Arc::clone(cache),
            way,
            delivery,
            public_origin,
            context,
            upgrade,
            only_if_cached: cache_control.only_if_cached,
        };
        Ok(Either::Right(match looked_up {
            Some((key, caller)) => {
                Box::pin(pending.read(Arc::new(CacheRequest::keyed(outbound, key, caller, cache_control))))
            }
            None => Box::pin(pending.run(outbound, body)),
        }))
    }
}
