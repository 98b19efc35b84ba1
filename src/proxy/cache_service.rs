//! [`CacheService`], the innermost tower service, which answers routed requests through the cache.
//!
//! This file is the path of a hit: classify, compute the key, look it up in memory, and return a ready future.
//! Any request that has to wait becomes a [`PendingRequest`].

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Response;
use http_body::Body;
use tower::Service;

use super::dispatch::PendingRequest;
use super::request::classify::{BodyState, Disposition, RequestFacts, classify};
use super::request::{extensions, forwarding};
use super::response::body::ProxyBody;
use super::response::finalize::ResponseFinalizer;
use super::response::problem::Problem;
use super::response::{ResponseFuture, deliver, respond_later, respond_now};
use super::router_layer::RoutedRequest;
use crate::cache::{Cache, CacheRequest, KeyedRequest};
use crate::http::directives::RequestCacheControl;
use crate::rules::key::cache_key::RequestView;
use crate::upstream::TokenCheck;

#[derive(Clone)]
pub struct CacheService {
    cache: Arc<Cache>,
}

impl CacheService {
    pub fn new(cache: Arc<Cache>) -> Self {
        Self { cache }
    }
}

impl<'a, B> Service<RoutedRequest<'a, B>> for CacheService
where
    B: Body<Data = Bytes> + Send + 'static,
{
    type Response = Response<ProxyBody>;
    type Error = Infallible;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    // Inlined into the router, so that a hit does not copy the routed request.
    #[inline]
    fn call(&mut self, request: RoutedRequest<'a, B>) -> ResponseFuture {
        let RoutedRequest { method, headers, flags, route, context, .. } = request;
        let policy = &**route.policy;
        let cache_control = if flags.directives {
            policy.request_cache_control(headers)
        } else {
            RequestCacheControl::default()
        };
        let token = route.mount.credentials.check(headers);
        let facts = RequestFacts {
            flags,
            no_store: cache_control.no_store,
            only_if_cached: cache_control.only_if_cached,
            has_body: !request.body.is_end_stream(),
            is_upgrade: request.upgrade.is_some(),
            is_ambiguous_path: route.is_ambiguous,
            has_unverified_token: token.is_unverified(),
        };
        let view = RequestView { policy, method, target: &route.target, headers, body: &[], parsed: None };
        let disposition = classify(&view, facts, BodyState::Unread);

        let mut computed_key = None;
        // A key that includes the client's address needs the forwarding headers, which are added later.
        if disposition == Disposition::Lookup && !policy.keys_on_address {
            let key = view.key();
            if let Some(hit) =
                self.cache.fresh(KeyedRequest { view, key: &key }, &route.mount.backend, &cache_control)
            {
                let finalizer = ResponseFinalizer {
                    telemetry: &self.cache.telemetry,
                    context,
                    method,
                    backend: &route.mount.backend,
                    policy: route.policy,
                    target: &route.target,
                    public_origin: &request.public_origin,
                };
                return respond_now(finalizer.apply(deliver::reply(hit, &request.delivery, headers)));
            }
            if !policy.offline {
                computed_key = Some((key, view.caller()));
            }
        }

        if forwarding::has_looped(headers, route.mount) {
            return respond_now(context.reject(&self.cache.telemetry, method, request.path, Problem::Loop));
        }
        let mut upstream_request = route.into_upstream_request(
            method.clone(),
            std::mem::take(headers),
            request.version,
            request.client,
        );
        upstream_request.extensions = std::mem::take(request.extensions);
        extensions::prepare(&mut upstream_request, &request.public_origin);
        upstream_request.trace = context.trace;
        let pending = PendingRequest {
            cache: Arc::clone(&self.cache),
            facts,
            delivery: request.delivery,
            public_origin: request.public_origin,
            context,
            upgrade: request.upgrade,
        };
        if matches!(token, TokenCheck::UnknownKey(..)) {
            return respond_later(pending.dispatch_with_new_keys(token, upstream_request, request.body));
        }
        upstream_request.client_token = token.into_token();
        match computed_key {
            Some((key, caller)) => {
                let cache_request = CacheRequest::keyed(upstream_request, key, caller, cache_control);
                respond_later(pending.read(Arc::new(cache_request)))
            }
            None => respond_later(pending.dispatch(disposition, upstream_request, request.body)),
        }
    }
}
