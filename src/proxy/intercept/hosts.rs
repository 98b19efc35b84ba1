//! Finds the mount of an intercepted request by its [`Destination`]. An upstream's own host has the upstream's mount.
//! Each host in `intercept_hosts` gets one of its own at its first request, which [`OtherHosts`] keeps.

use std::sync::Arc;

use arcstr::ArcStr;
use http::uri::Authority;
use http::{HeaderValue, Uri};
use moka::policy::EvictionPolicy;
use tower::Layer;

use super::Destination;
use crate::cache::{Backend, Cache};
use crate::http::hosts::{HostPort, default_port};
use crate::http::paths;
use crate::model::{FetchError, FetchErrorKind, ForwardReason};
use crate::policy::Upstream;
use crate::proxy::response::problem::Problem;
use crate::proxy::router::{Mount, Router, read_path};
use crate::upstream::{Credentials, origin_for};

/// Past this many, the least recently used host loses its connections. Its entries stay.
const MAX_OTHER_HOSTS: u64 = 128;

/// The mounts of the hosts in `intercept_hosts`, by upstream name and destination.
pub struct OtherHosts {
    cache: Arc<Cache>,
    mounts: moka::sync::Cache<(ArcStr, Destination), Arc<Mount>>,
}

impl OtherHosts {
    pub fn new(cache: Arc<Cache>) -> Self {
        let mounts = moka::sync::Cache::builder().max_capacity(MAX_OTHER_HOSTS);
        Self { cache, mounts: mounts.eviction_policy(EvictionPolicy::lru()).build() }
    }
}

fn is_own_host(upstream: &Upstream, server: &HostPort) -> bool {
    let endpoint = &upstream.endpoint;
    endpoint.socket.is_none()
        && HostPort::new(&endpoint.authority, default_port(endpoint.tls)).as_ref() == Some(server)
}

impl Destination {
    /// Whether a request's `Host` agrees. One without a port is taken to mean the tunnel's.
    pub(in crate::proxy) fn is_named_by(&self, host: &HeaderValue) -> bool {
        let authority = Authority::try_from(host.as_bytes()).ok();
        authority.and_then(|authority| HostPort::new(&authority, self.server.port)).as_ref()
            == Some(&self.server)
    }
}

impl Router {
    /// Whether `server` is an upstream's own, or is in its `intercept_hosts`.
    pub(super) fn intercepts(&self, server: &HostPort) -> bool {
        let mut upstreams = self.config.upstreams.iter();
        upstreams.any(|upstream| is_own_host(upstream, server) || upstream.intercept_hosts.contains(server))
    }

    /// Whether an upstream's `host` key names `server`, which is then a name of this proxy.
    pub(super) fn is_virtual_host(&self, server: &HostPort) -> bool {
        let mut hosts = self.config.upstreams.iter().filter_map(|upstream| upstream.host.as_deref());
        hosts.any(|host| host == server.host || host == server.to_string())
    }

    /// The mount of `url` if that is an upstream's own URL, as an intercepted client would ask for it.
    pub(in crate::proxy) fn mount_of_own_url(&self, url: &Uri) -> Result<Option<Arc<Mount>>, Problem> {
        match Destination::from_url(url) {
            Some(destination) if self.config.intercept.is_on && self.intercepts(&destination.server) => {
                self.intercepting_mount(&destination, url).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Of several upstreams at one host, the one with the longest base path that contains the path.
    pub(in crate::proxy) fn intercepting_mount(
        &self,
        destination: &Destination,
        uri: &Uri,
    ) -> Result<Arc<Mount>, Problem> {
        let server = &destination.server;
        let path = read_path(uri)?;
        let is_own = self.config.upstreams.iter().any(|upstream| is_own_host(upstream, server));
        let serves = |mount: &&Arc<Mount>| {
            let upstream = &mount.backend.upstream;
            let has_host = if is_own {
                is_own_host(upstream, server)
            } else {
                upstream.intercept_hosts.contains(server)
            };
            has_host && paths::below(&path.normal, &paths::normalise(&upstream.endpoint.base_path)).is_some()
        };
        // Reversed, so that the first of equals wins.
        let candidates = self.mounts.iter().rev().filter(serves);
        let Some(mount) = candidates.max_by_key(|mount| mount.backend.upstream.endpoint.base_path.len())
        else {
            return Err(Problem::Foreign(format!(
                "the path is outside the base path of the upstream at {server}"
            )));
        };
        if is_own {
            return Ok(Arc::clone(mount));
        }
        let key = (mount.backend.upstream.name.clone(), destination.clone());
        self.other_hosts.mounts.try_get_with(key, || self.mount_at(mount, destination)).map_err(|cause| {
            Problem::Upstream(
                FetchError::new(FetchErrorKind::Internal, cause.to_string()),
                ForwardReason::Bypass,
            )
        })
    }

    fn mount_at(&self, own: &Mount, destination: &Destination) -> Result<Arc<Mount>, String> {
        let upstream = self.config.upstream_at(&own.backend.upstream, &destination.origin());
        let upstream = Arc::new(upstream.map_err(|error| error.to_string())?);
        let origin = origin_for(&upstream).map_err(|error| error.0)?;
        let cache = &self.other_hosts.cache;
        // It never gets the token of `auth`. Under `jwt` it shares the upstream's keys, and the thread that renews them.
        let credentials = match &own.credentials {
            Credentials::Clients(_) => own.credentials.clone(),
            Credentials::Own(_) | Credentials::Unchanged => Credentials::Unchanged,
        };
        let backend = Backend::beside(&own.backend, upstream, credentials.layer(origin), cache);
        Ok(Arc::new(Mount { backend: Arc::new(backend), credentials, loop_mark: own.loop_mark.clone() }))
    }
}
