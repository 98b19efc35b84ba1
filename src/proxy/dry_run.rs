//! Routing and classifying a request without sending it.
//!
//! `explain` and `warm` describe a request, and get back a [`Probe`] that says how the proxy would treat it.

use bytes::Bytes;
use http::{HeaderValue, Request, Uri, header};

use super::Router;
use crate::cache::UpstreamRequest;
use crate::http::{fields, paths};
use crate::model::{ForwardReason, NoCacheReason, Purge, ResourceId};
use crate::proxy::request::classify::{BodyState, Disposition, RequestFacts, classify};
use crate::proxy::request::header_flags::HeaderFlags;
use crate::proxy::response::problem::Problem;
use crate::rules::links;
use crate::rules::lists::pages;

/// A request that has been routed, and not sent.
pub struct Probe {
    pub request: UpstreamRequest,
    pub is_read: bool,
    /// Why a read would not use the cache.
    pub bypass: Option<(ForwardReason, Option<NoCacheReason>)>,
}

impl Router {
    /// Routes and classifies `request` as if a client had sent it.
    pub fn probe(&self, request: Request<Bytes>) -> Result<Probe, String> {
        let (mut head, body) = request.into_parts();
        let host_in_url = head.uri.authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok());
        let host = head.headers.remove(header::HOST).or(host_in_url);
        let cause = |problem: Problem| problem.describe().2.to_owned();
        let intercepting_mount = self.mount_of_own_url(&head.uri).map_err(cause)?;
        let route = match &intercepting_mount {
            Some(mount) => mount.route_intercepted(&head.uri),
            None => self.route(host.as_ref(), &head.uri),
        };
        let route = route.map_err(cause)?;
        let cache_control = route.policy.request_cache_control(&head.headers);
        let token = route.mount.credentials.check(&mut head.headers);
        let facts = RequestFacts {
            flags: HeaderFlags::from_headers(&head.headers),
            no_store: cache_control.no_store,
            only_if_cached: cache_control.only_if_cached,
            has_body: !body.is_empty(),
            is_upgrade: head.headers.contains_key(header::UPGRADE)
                && fields::has_member(&head.headers, header::CONNECTION, "upgrade"),
            is_ambiguous_path: route.is_ambiguous,
            has_unverified_token: token.is_unverified(),
        };
        let host = host.or_else(|| route.mount.usual_host(&self.config));
        let mut request = route.own_request(head.method, head.headers, host.as_ref(), &self.config);
        request.client_token = token.into_token();
        request.body = body;
        request.parse_body();

        let disposition = classify(&request.view(), facts, BodyState::Buffered);
        let bypass = disposition.bypass_reason().map(|reason| (reason.forward, reason.detail));
        Ok(Probe { request, is_read: disposition != Disposition::Write, bypass })
    }

    /// The purges that remove the entries of `uri`, for every upstream whose mount contains it.
    pub fn purges_of(&self, uri: &Uri) -> Vec<Purge> {
        let Some(path) = paths::read(uri.path()) else { return Vec::new() };
        let intercepting_mount = self.mount_of_own_url(uri).ok().flatten();
        let mut routes = Vec::new();
        if let Some(mount) = &intercepting_mount {
            routes.extend(mount.route_intercepted(uri).ok());
        } else {
            for mount in &self.mounts {
                if paths::below(&path.normal, &mount.backend.upstream.mount).is_some() {
                    routes.push(mount.route(uri, &path));
                }
            }
        }
        let mut purges = Vec::new();
        for route in routes {
            let ResourceId { upstream, url } =
                links::resource(&route.mount.backend.upstream, route.policy, &route.target);
            for scope in pages::scopes(route.policy, url) {
                purges.push(Purge { upstream: Some(upstream.clone()), scope, soft_purge: None });
            }
        }
        purges
    }
}
