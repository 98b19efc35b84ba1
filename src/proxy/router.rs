//! The route table, which maps a request's host and path to an upstream and a policy.
//!
//! A [`Router`] is built from one config, and has a [`Mount`] for each upstream. Routing a request gives a
//! [`RouteMatch`], which borrows from both and becomes an `UpstreamRequest` if the request has to wait.

use std::borrow::Cow;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Uri, Version, header};
use tower::Layer;

use crate::cache::{Backend, Cache, Origin, UpstreamRequest, WarmTarget};
use crate::config::Config;
use crate::http::paths;
use crate::policy::{Policy, WarmRequest};
use crate::proxy::intercept::OtherHosts;
use crate::proxy::request::forwarding;
use crate::proxy::request::forwarding::ClientInfo;
use crate::proxy::request::header_flags::HeaderFlags;
use crate::proxy::response::problem::Problem;
use crate::rules::key::query;
use crate::upstream::Credentials;

const MAX_TARGET: usize = 16 * 1024;

pub struct Router {
    pub config: Arc<Config>,
    pub(super) mounts: Vec<Arc<Mount>>,
    pub(super) other_hosts: OtherHosts,
    pub(super) warmed: Vec<Arc<WarmTarget>>,
}

/// An upstream, as this router reaches it.
pub struct Mount {
    pub backend: Arc<Backend>,
    pub credentials: Credentials,
    /// Marks the requests that this process has sent to this upstream (RFC 8586).
    pub loop_mark: HeaderValue,
}

/// Where a request goes, and the policy that applies to it.
pub struct RouteMatch<'a> {
    pub mount: &'a Mount,
    pub policy: &'a Arc<Policy>,
    /// The path and query below the mount.
    pub target: Cow<'a, str>,
    /// The upstream may read the path as one of another route.
    pub is_ambiguous: bool,
}

impl Router {
    /// `origins` are those of `config.upstreams`, in order. On a reload, backends inherit their state from `old`.
    pub fn new(config: Arc<Config>, origins: Vec<Origin>, cache: &Arc<Cache>, old: Option<&Self>) -> Self {
        let random = RandomState::new();
        let neighbours = config.upstreams.len().saturating_sub(1);
        let old_mounts = old.map(|old| old.mounts.as_slice()).unwrap_or_default();
        let mut mounts = Vec::new();
        let mut warmed = Vec::new();
        for (upstream, origin) in config.upstreams.iter().zip(origins) {
            let before = old_mounts.iter().find(|old| old.backend.upstream.name == upstream.name);
            let before = before.map(|old| (&*old.backend.upstream, &old.credentials));
            let credentials = Credentials::new(upstream, &cache.clock, before);
            let mut backend =
                Backend::new(Arc::clone(upstream), credentials.layer(origin), cache, neighbours);
            for old in old_mounts {
                backend.inherit_state(&old.backend);
            }
            let loop_mark = HeaderValue::from(random.hash_one(&upstream.name));
            let mount = Mount { backend: Arc::new(backend), credentials, loop_mark };
            if !upstream.policy.offline {
                for request in mount.warm_requests(&config) {
                    warmed.push(WarmTarget::new(request.into()));
                }
            }
            mounts.push(Arc::new(mount));
        }
        Self { config, mounts, other_hosts: OtherHosts::new(Arc::clone(cache)), warmed }
    }

    pub fn backends(&self) -> Vec<Arc<Backend>> {
        self.mounts.iter().map(|mount| Arc::clone(&mount.backend)).collect()
    }

    pub fn route<'a>(&'a self, host: Option<&HeaderValue>, uri: &'a Uri) -> Result<RouteMatch<'a>, Problem> {
        let path = read_path(uri)?;
        let mount = self.mounts.iter().find(|mount| {
            let upstream = &mount.backend.upstream;
            paths::below(&path.normal, &upstream.mount).is_some()
                && upstream.host.as_ref().is_none_or(|wanted| is_host(host, wanted))
        });
        Ok(mount.ok_or(Problem::NoUpstream)?.route(uri, &path))
    }
}

pub(super) fn read_path(uri: &Uri) -> Result<paths::Path<'_>, Problem> {
    if uri.path_and_query().is_some_and(|target| target.as_str().len() > MAX_TARGET) {
        return Err(Problem::TargetTooLong);
    }
    paths::read(uri.path()).ok_or(Problem::HiddenDotSegment)
}

impl Mount {
    /// `path` is that of `uri`, and lies below the mount.
    pub(super) fn route<'a>(&'a self, uri: &'a Uri, path: &paths::Path<'_>) -> RouteMatch<'a> {
        self.route_below(&self.backend.upstream.mount, uri, path)
    }

    /// Routes a request for the upstream's own URL, whose path lies below the base path.
    pub(super) fn route_intercepted<'a>(&'a self, uri: &'a Uri) -> Result<RouteMatch<'a>, Problem> {
        Ok(self.route_below(&self.backend.upstream.endpoint.base_path, uri, &read_path(uri)?))
    }

    fn route_below<'a>(&'a self, prefix: &str, uri: &'a Uri, path: &paths::Path<'_>) -> RouteMatch<'a> {
        let upstream = &self.backend.upstream;
        let sent = uri.path_and_query().map_or("/", |target| target.as_str());
        let below = |path| match paths::skip_mount(path, prefix) {
            "" => "/",
            rest => rest,
        };
        let normal = below(&path.normal);
        let is_ambiguous = path.loose.as_deref().map(below).is_some_and(|loose| {
            upstream.routes.iter().any(|route| route.paths.contains(loose) && !route.paths.contains(normal))
        });
        let mut target = match (&path.sent, uri.query()) {
            (Cow::Borrowed(path), _)
                if sent.starts_with(path) && paths::strip_prefix(path, prefix).is_some() =>
            {
                Cow::Borrowed(sent.split_at(prefix.len()).1)
            }
            (path, Some(query)) => format!("{}?{query}", paths::skip_mount(path, prefix)).into(),
            (path, None) => paths::skip_mount(path, prefix).to_owned().into(),
        };
        // Without a base path, `/mount` and `/mount/` are the same resource.
        if !target.starts_with('/') && upstream.endpoint.base_path.is_empty() {
            target.to_mut().insert(0, '/');
        }
        let policy = upstream.policy_for(normal);
        // A GraphQL endpoint is one URL, and a client of the proxy's root cannot leave out the slash.
        if policy.graphql && !upstream.endpoint.base_path.is_empty() && query::split(&target).0 == "/" {
            target.to_mut().remove(0);
        }
        RouteMatch { mount: self, policy, target, is_ambiguous }
    }

    /// The Host that clients most likely send.
    pub(super) fn usual_host(&self, config: &Config) -> Option<HeaderValue> {
        let host = self.backend.upstream.host.clone().unwrap_or_else(|| config.listen.to_string());
        HeaderValue::try_from(host).ok()
    }

    /// Each `warm` item, as a client's request with `warm_headers` would be sent.
    fn warm_requests(&self, config: &Config) -> Vec<UpstreamRequest> {
        let upstream = &self.backend.upstream;
        let request = |item: &WarmRequest| {
            let uri = Uri::try_from(format!("{}{}", upstream.mount, item.target)).ok()?;
            let mut headers = item.headers(upstream);
            let host = headers.remove(header::HOST).or_else(|| self.usual_host(config));
            let client_token = self.credentials.trust(&mut headers);
            let path = paths::read(uri.path())?;
            let route = self.route(&uri, &path);
            let request = route.own_request(item.method.clone(), headers, host.as_ref(), config);
            Some(UpstreamRequest { body: item.body.clone(), client_token, ..request })
        };
        upstream.warm.iter().filter_map(request).collect()
    }
}

impl RouteMatch<'_> {
    /// `headers` have been through `forwarding::prepare`.
    pub fn into_upstream_request(
        self,
        method: Method,
        mut headers: HeaderMap,
        version: Version,
        client: ClientInfo,
    ) -> UpstreamRequest {
        forwarding::add_forwarding_headers(&mut headers, version, client, self.mount);
        UpstreamRequest {
            backend: Arc::clone(&self.mount.backend),
            policy: Arc::clone(self.policy),
            method,
            target: self.target.into_owned(),
            headers,
            body: Bytes::new(),
            parsed: None,
            client_token: None,
            trace: None,
            redis_budget: Default::default(),
            extensions: Default::default(),
        }
    }

    /// A request that the proxy makes up, keyed as a client's with these headers would be.
    pub(super) fn own_request(
        self,
        method: Method,
        mut headers: HeaderMap,
        host: Option<&HeaderValue>,
        config: &Config,
    ) -> UpstreamRequest {
        let flags = HeaderFlags::from_headers(&headers);
        let client = ClientInfo { tls: config.tls.is_some(), ..ClientInfo::OWN };
        forwarding::prepare(&mut headers, flags, host, client, &self.mount.backend.upstream);
        self.into_upstream_request(method, headers, Version::HTTP_11, client)
    }
}

/// `wanted` without a port matches any port.
fn is_host(host: Option<&HeaderValue>, wanted: &str) -> bool {
    let parts = host.and_then(|host| host.as_bytes().split_at_checked(wanted.len()));
    parts.is_some_and(|(name, rest)| {
        name.eq_ignore_ascii_case(wanted.as_bytes()) && matches!(rest.first(), None | Some(b':'))
    })
}
