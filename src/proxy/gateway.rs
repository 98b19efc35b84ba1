//! The request's path: check, route, key, look up, and answer at once or hand over to an `Errand`.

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

use super::body::ProxyBody;
use super::deliver::Wants;
use super::errand::{Answered, Errand};
use super::finish::{Finish, Front, Visit};
use super::forwarding::Sender;
use super::problem::Problem;
use super::survey::Survey;
use super::way::{Traits, Way};
use super::{Peer, Router, deliver, forwarding, screen, tunnel};
use crate::cache::{Cache, CacheRequest, Lookup};
use crate::http::directives::RequestCacheControl;
use crate::policy::Mode;
use crate::rules::cache_key;

pub struct ProxyService {
    pub(super) cache: Arc<Cache>,
    site: ArcSwap<Router>,
}

/// One client connection's way in.
pub struct ConnectionService {
    gateway: Arc<ProxyService>,
    peer: Peer,
}

/// A hit needs no allocation for its future.
type Answering = Either<Ready<Answered>, BoxFuture<'static, Answered>>;

impl ProxyService {
    pub fn new(cache: Arc<Cache>, site: Router) -> Arc<Self> {
        Arc::new(Self { cache, site: ArcSwap::from_pointee(site) })
    }

    pub fn session(self: &Arc<Self>, peer: Peer) -> ConnectionService {
        ConnectionService { gateway: Arc::clone(self), peer }
    }

    pub fn site(&self) -> Arc<Router> {
        self.site.load_full()
    }

    /// Requests under way finish on the site that routed them.
    pub fn switch_to(&self, site: Router) {
        self.site.store(Arc::new(site));
    }

    /// Keeps the `warm` paths of the present site fresh, until that site is gone.
    pub fn keep_warm(&self) -> impl Future<Output = ()> + use<> {
        Arc::clone(&self.cache).keep_warm(self.site.load().warmed.iter().map(Arc::downgrade).collect())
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
        self.serve(request, self.visit())
    }
}

fn at_once(response: Response<ProxyBody>) -> Answering {
    Either::Left(ready(Ok(response)))
}

impl ConnectionService {
    pub(super) fn visit(&self) -> Visit {
        Visit { began: Instant::now(), client: self.peer.address.map(|it| it.ip().to_canonical()) }
    }

    pub(super) fn serve(&self, request: Request<Incoming>, visit: Visit) -> Answering {
        let (mut head, body) = request.into_parts();
        self.answer(&mut head, body, visit).unwrap_or_else(|problem| {
            let answer = problem.into_answer(head.method == Method::HEAD);
            // With no policy to say which parameters are secrets, none is shown.
            self.gateway.cache.telemetry.record(&visit.exchange(&head.method, head.uri.path(), &answer));
            at_once(Finish::unrouted(answer))
        })
    }

    fn answer(&self, head: &mut Parts, body: Incoming, visit: Visit) -> Result<Answering, Problem> {
        let survey = Survey::of(&head.headers);
        let host = screen::take_host(head, survey)?;
        if let Some(response) = screen::answer_locally(head)? {
            return Ok(at_once(response));
        }
        let upgrade = if survey.hop_by_hop {
            screen::check_framing(head)?;
            tunnel::requested(head)
        } else {
            None
        };

        let site = self.gateway.site.load();
        let route = site.route(host.as_ref(), &head.uri)?;
        let (policy, backend) = (&**route.policy, &route.mount.backend);
        let sender = Sender::of(self.peer, &site.config);
        let wants = Wants::of(head, survey);
        let claimed = (sender.is_trusted && survey.forwarding)
            .then(|| Front::claimed(&head.headers, host.as_ref(), sender.tls));
        forwarding::prepare(&mut head.headers, survey, host.as_ref(), sender, &backend.upstream);
        let front = claimed.unwrap_or(Front { host, tls: sender.tls });

        let cache_control = if survey.directives {
            RequestCacheControl::of(policy, &head.headers)
        } else {
            RequestCacheControl::default()
        };
        let traits = Traits {
            survey,
            cache_control: &cache_control,
            has_body: !body.is_end_stream(),
            upgrades: upgrade.is_some(),
        };
        let way = Way::of(&head.method, &route, traits);
        let cache = &self.gateway.cache;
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
            if let Some(reply) = cache.fresh(Lookup { request, key: &key }, &cache_control) {
                let (telemetry, method) = (&cache.telemetry, &head.method);
                let finish = Finish {
                    telemetry,
                    visit,
                    method,
                    backend,
                    policy,
                    target: &route.target,
                    front: &front,
                };
                return Ok(at_once(finish.apply(deliver::reply(reply, &wants, &head.headers))));
            }
            looked_up = (policy.mode != Mode::Offline).then(|| (key, request.caller()));
        }

        if forwarding::has_looped(&head.headers, route.mount) {
            return Err(Problem::Loop);
        }
        let outbound =
            route.outbound(head.method.clone(), std::mem::take(&mut head.headers), head.version, sender);
        let errand = Errand {
            cache: Arc::clone(cache),
            way,
            wants,
            front,
            visit,
            upgrade,
            only_if_cached: cache_control.only_if_cached,
        };
        Ok(Either::Right(match looked_up {
            Some((key, caller)) => {
                Box::pin(errand.read(Arc::new(CacheRequest::keyed(outbound, key, caller, cache_control))))
            }
            None => Box::pin(errand.run(outbound, body)),
        }))
    }
}
