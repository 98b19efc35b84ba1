//! An [`Upstream`] is a server at an [`Endpoint`]. Its [`Route`]s choose the policy for each path.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arcstr::ArcStr;
use bytes::Bytes;
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Method, header};

use super::{Auth, Collection, Jwt, Policy, Routes, Setting, Source};
use crate::http::hosts::HostSet;
use crate::model::Paths;

#[derive(Default)]
pub struct Upstream {
    pub name: ArcStr,
    pub preset: Option<&'static str>,
    pub endpoint: Endpoint,
    /// More servers that share the load with `endpoint`.
    pub replicas: Vec<Alternative>,
    /// Servers that are tried in order, when `endpoint` and the replicas have failed or are down.
    pub fallbacks: Vec<Alternative>,
    /// Whether HTTP/2 is offered.
    pub http2: bool,
    /// `/github`, or empty for the root. Never ends in a slash.
    pub mount: String,
    /// In lower case. Without a port it matches any port.
    pub host: Option<String>,
    /// More hosts that get this upstream's policy when they are intercepted.
    pub intercept_hosts: HostSet,
    pub timeout: Duration,
    pub connect_timeout: Duration,
    pub max_connection_age: Duration,
    /// Values are marked sensitive.
    pub headers: HeaderMap,
    /// With it, `headers` has a placeholder in `Authorization`.
    pub auth: Option<Auth>,
    pub jwt: Option<Jwt>,
    pub ca_file: Option<PathBuf>,
    pub client_identity: Option<Identity>,
    pub tls_server_name: Option<String>,
    pub preserve_host: bool,
    pub forwarded_headers: bool,
    pub rewrite_links: bool,
    pub rewrite_body_urls: bool,
    pub forward_1xx: bool,
    /// A copy of the process key.
    pub preserve_header_case: bool,
    pub max_concurrency: Option<usize>,
    pub rate_limit: Option<RateLimit>,
    pub warm: Vec<WarmRequest>,
    /// Values are marked sensitive.
    pub warm_headers: HeaderMap,
    /// The user's, then the preset's.
    pub collections: Vec<Collection>,
    pub routes: Routes,
    /// For paths that no route matches.
    pub policy: Arc<Policy>,
    /// The keys above as they may be shown, with their sources.
    pub settings: Vec<Setting>,
}

/// A request whose entry is kept fresh.
#[derive(Default)]
pub struct WarmRequest {
    /// The path and query below the mount.
    pub target: String,
    pub method: Method,
    pub body: Bytes,
    pub content_type: Option<HeaderValue>,
}

impl WarmRequest {
    pub fn headers(&self, upstream: &Upstream) -> HeaderMap {
        let mut headers = upstream.warm_headers.clone();
        if let Some(content_type) = &self.content_type {
            headers.insert(header::CONTENT_TYPE, content_type.clone());
        }
        headers
    }
}

pub struct Route {
    pub paths: Paths,
    /// The globs as they were written.
    pub shown: String,
    /// The globs with `*` for each `{name}`.
    pub globs: Vec<String>,
    pub source: Source,
    pub policy: Arc<Policy>,
    /// The preset's routes, with this route's keys over them: for the paths that match both.
    pub with_preset: Routes,
}

/// An upstream's URL, taken apart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub tls: bool,
    /// In lower case, without the scheme's default port.
    pub authority: Authority,
    /// `/v1`, or empty. Never ends in a slash.
    pub base_path: String,
    /// Where to connect instead of `authority`, which is then `localhost`.
    pub socket: Option<PathBuf>,
}

/// A replica or a fallback.
#[derive(Clone, Debug)]
pub struct Alternative {
    pub endpoint: Endpoint,
    /// Its URL, with no variable's value.
    pub shown: String,
    pub source: Source,
}

impl Default for Endpoint {
    /// A placeholder until `url` is read. The name `invalid` never resolves (RFC 6761).
    fn default() -> Self {
        Self {
            tls: false,
            authority: Authority::from_static("invalid"),
            base_path: String::new(),
            socket: None,
        }
    }
}

/// The PEM files of a certificate chain and of its private key. One file may be both.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// At most `calls` in any `per`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateLimit {
    pub calls: u32,
    pub per: Duration,
}

impl Upstream {
    /// Each URL, and how it may be shown: `url`, then the replicas, then the fallbacks.
    pub fn endpoints(&self) -> impl Iterator<Item = (&Endpoint, &str)> {
        let others = self.replicas.iter().chain(&self.fallbacks).map(|it| (&it.endpoint, &*it.shown));
        std::iter::once((&self.endpoint, self.shown("url"))).chain(others)
    }

    /// `path` is below the mount, and starts with a slash.
    pub fn policy_for(&self, path: &str) -> &Arc<Policy> {
        self.route_for(path).map_or(&self.policy, |route| &route.policy)
    }

    pub fn route_for(&self, path: &str) -> Option<&Route> {
        let route = self.routes.first_match(path)?;
        Some(route.with_preset.first_match(path).unwrap_or(route))
    }

    /// Every policy that a path may have.
    pub fn policies(&self) -> impl Iterator<Item = &Policy> {
        self.routes.iter().flat_map(Route::policies).chain([&*self.policy])
    }

    /// An upstream key's value with no secret in it: a URL's base path can hold a `${TOKEN}`.
    pub fn shown(&self, key: &str) -> &str {
        self.settings.iter().find(|setting| setting.key == key).map_or("", |setting| &setting.value)
    }
}

impl Route {
    /// Whether a preset defines this route.
    pub fn is_of_preset(&self) -> bool {
        matches!(self.source, Source::Preset(_))
    }

    pub fn policies(&self) -> impl Iterator<Item = &Policy> {
        self.with_preset.iter().chain([self]).map(|route| &*route.policy)
    }
}

impl fmt::Debug for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Upstream");
        fields.field("name", &self.name);
        for setting in self.settings.iter().chain(&self.policy.settings) {
            fields.field(setting.key, &setting.value);
        }
        fields.field("routes", &&*self.routes).finish()
    }
}

impl fmt::Debug for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Route").field("path", &self.shown).field("policy", &self.policy.settings).finish()
    }
}
