//! What a write invalidates (RFC 9111, 4.4; RFC 9875, 3), and when its response may be stored (RFC 9110, 9.3.3).

use http::{HeaderMap, HeaderName, Method, StatusCode, header};

use super::key::cache_key::RequestView;
use super::key::query;
use super::lists::{github, pages};
use super::{dev_mode, links, request_kind, tags};
use crate::http::directives::Directives;
use crate::http::paths;
use crate::model::{Purge, Scope, Timestamp};
use crate::policy::Upstream;

pub struct Write<'a> {
    pub upstream: &'a Upstream,
    pub request: RequestView<'a>,
    pub sent: Timestamp,
    /// The `Host` by which the client knows the proxy.
    pub client_host: Option<&'a str>,
}

/// A gateway's failure or timeout leaves the outcome as unknown as our own would.
pub fn may_have_changed(status: StatusCode) -> bool {
    status.as_u16() < 400 || matches!(status, StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT)
}

pub fn has_destination(method: &Method) -> bool {
    matches!(method.as_str(), "MOVE" | "COPY")
}

impl Write<'_> {
    /// The purges that a write calls for if it may have changed something.
    pub fn purges(&self, response: &HeaderMap) -> Vec<Purge> {
        let RequestView { policy, method, target, .. } = self.request;
        let listed = policy
            .invalidates
            .clone()
            .map(|paths| Scope::Paths { mount: self.upstream.mount.as_str().into(), paths });
        let purge =
            |scope, soft_purge| Purge { upstream: Some(self.upstream.name.clone()), scope, soft_purge };
        // All JSON-RPC calls share one URL, and most say nothing about the reads there.
        if request_kind::is_jsonrpc(policy, method) {
            return listed.into_iter().map(|scope| purge(scope, None)).collect();
        }
        let named = [header::LOCATION, header::CONTENT_LOCATION]
            .into_iter()
            .filter_map(|name| self.named_by(response, name))
            .chain(self.destinations());
        let url = |target: String| {
            let path = query::split(&target).0;
            let policy =
                self.upstream.policy_for(&paths::normalise(if path.is_empty() { "/" } else { path }));
            pages::scopes(policy, links::resource(self.upstream, policy, &target).url)
        };
        let mut scopes: Vec<Scope> =
            std::iter::once(self.request.target.to_owned()).chain(named).flat_map(url).collect();
        scopes.dedup();
        if policy.graphql {
            // Queries by GET have their document in the URL.
            let endpoint = links::resource(self.upstream, policy, query::split(target).0).url;
            scopes.push(Scope::Prefix(format!("{endpoint}?").into()));
            if target.contains('?') {
                scopes.push(Scope::Url(endpoint));
            }
        }
        scopes.extend(listed);
        scopes.extend(tags::invalidated(response).into_iter().map(Scope::Tag));
        scopes.extend(github::scopes(self.upstream, self.request));
        let mut soft_purge = None;
        if self.request.policy.soft_purges_on_write {
            soft_purge = Some(dev_mode::last_resort(self.sent));
            scopes.push(dev_mode::related_paths(self.upstream, self.request.target));
        }
        if self.request.policy.write_marks_upstream {
            scopes.push(Scope::everything());
        }
        scopes.into_iter().map(|scope| purge(scope, soft_purge)).collect()
    }

    /// Whether the response to a POST says that it is also the response to a GET.
    pub fn describes_itself(&self, status: StatusCode, response: &HeaderMap) -> bool {
        let has_freshness = || {
            let directives = Directives::from_headers(response);
            directives.max_age.or(directives.s_maxage).is_some() || response.contains_key(header::EXPIRES)
        };
        let RequestView { policy, method, headers, .. } = self.request;
        method == Method::POST
            && status == StatusCode::OK
            && policy.cache
            && !policy.writes
            && !policy.graphql
            && policy.jsonrpc_reads.is_none()
            && self
                .named_by(response, header::CONTENT_LOCATION)
                .is_some_and(|target| target == self.request.target)
            && !policy.request_cache_control(headers).no_store
            && has_freshness()
    }

    /// The targets below the mount that the `Destination` of a MOVE or COPY may name (RFC 4918, 10.3). A bare path
    /// may be the upstream's or the proxy's, so it can name two.
    fn destinations(&self) -> Vec<String> {
        let RequestView { method, headers, .. } = self.request;
        if !has_destination(method) {
            return Vec::new();
        }
        let destination =
            headers.get("destination").and_then(|value| std::str::from_utf8(value.as_bytes()).ok());
        let Some(destination) = destination else { return Vec::new() };
        let sent_host = headers.get(header::HOST).and_then(|host| host.to_str().ok());
        let at_upstream = links::resolve(self.upstream, self.request.target, sent_host, destination);
        let at_proxy = links::resolve_at_proxy(self.upstream, self.client_host, destination);
        at_upstream.into_iter().chain(at_proxy).collect()
    }

    fn named_by(&self, response: &HeaderMap, name: HeaderName) -> Option<String> {
        let host = self.request.headers.get(header::HOST).and_then(|host| host.to_str().ok());
        links::resolve(self.upstream, self.request.target, host, response.get(name)?.to_str().ok()?)
    }
}
