//! Routing a request that nobody has sent, for the admin API.

use bytes::Bytes;
use http::{HeaderValue, Request, Uri, header};

use super::Router;
use crate::cache::UpstreamRequest;
use crate::http::{fields, paths};
use crate::model::{ForwardReason, NoCacheReason, Purge, ResourceId};
use crate::proxy::request::classify::{RequestFacts, Way};
use crate::proxy::request::header_flags::HeaderFlags;
use crate::rules::links;
use crate::rules::lists::pages;

/// A request that has been routed, and not sent.
pub struct Probe {
    pub request: UpstreamRequest,
    pub is_read: bool,
    pub bypass: Option<(ForwardReason, Option<NoCacheReason>)>,
}

impl Router {
    /// What would become of this request from a client.
    pub fn probe(&self, request: Request<Bytes>) -> Result<Probe, String> {
        let (mut head, body) = request.into_parts();
        let in_url = head.uri.authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok());
        let host = head.headers.remove(header::HOST).or(in_url);
        let route =
            self.route(host.as_ref(), &head.uri).map_err(|problem| problem.describe().2.to_owned())?;
        let (flags, cache_control) =
            (HeaderFlags::of(&head.headers), route.policy.request_cache_control(&head.headers));
        let upgrades = head.headers.contains_key(header::UPGRADE)
            && fields::has_member(&head.headers, header::CONNECTION, "upgrade");
        let facts =
            RequestFacts { flags, cache_control: &cache_control, has_body: !body.is_empty(), upgrades };
        let way = Way::of(&head.method, &route, facts);
        let host = host.or_else(|| route.mount.usual_host(&self.config));
        let mut request = route.own_request(head.method, head.headers, host.as_ref(), &self.config);
        request.body = body;
        Ok(Probe { is_read: way.reads(Some(request.view())), bypass: way.bypass, request })
    }

    /// Ends the entries of `uri`, of each upstream that could be asked for it.
    pub fn purges_of(&self, uri: &Uri) -> Vec<Purge> {
        let Some(path) = paths::read(uri.path()) else { return Vec::new() };
        let mounts =
            self.mounts.iter().filter(|it| paths::below(&path.normal, &it.backend.upstream.mount).is_some());
        let routes = mounts.map(|mount| mount.route(uri, &path));
        let purges = routes.flat_map(|route| {
            let ResourceId { upstream, url } =
                links::resource(&route.mount.backend.upstream, route.policy, &route.target);
            let scopes = pages::scopes(route.policy, url).into_iter();
            scopes.map(move |scope| Purge { upstream: Some(upstream.clone()), scope, soft_purge: None })
        });
        purges.collect()
    }
}
