//! What the config says about each upstream and route, as plain structs. `config` builds them.
//!
//! An [`Upstream`] is a server that the proxy forwards to. Its [`Route`]s map paths to a [`Policy`], which says how
//! requests for those paths are keyed, cached and shared. A [`Collection`] describes a list that writes update in
//! place. Each [`Setting`] records where a value came from, for `staleway check` and error messages.

mod body_rules;
mod collection;
mod conditions;
mod credentials;
mod outages;
mod redact;
mod routes;
mod setting;
mod template;
mod upstream;

use std::collections::BTreeMap;
use std::time::Duration;

pub use body_rules::BodyRules;
pub use collection::{Collection, PageSize, Pages};
pub use conditions::{BodyTest, ErrorWhen, Pointer};
pub use credentials::{Auth, AuthMethod, GithubApp, Jwt, JwtKeys, OAuth2, ServiceUrl};
use http::{HeaderMap, HeaderName, Method, StatusCode};
pub use outages::{LimitScope, Outages, RouteLimits};
pub use redact::Redact;
pub use routes::Routes;
pub use setting::{Setting, Source};
pub use template::{ANY_PREFIX, Segment, Template};
pub use upstream::{Alternative, Endpoint, Identity, RateLimit, Route, Upstream, WarmRequest};

use crate::http::directives::RequestCacheControl;
use crate::http::name_set::NameSet;
use crate::model::Paths;

/// How one route is cached, with every level of the config already applied.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub cache: bool,
    pub lifetimes: Lifetimes,
    pub sharing: Sharing,
    /// Whether the user chose it.
    pub sharing_is_stated: bool,
    /// These five hold the built-in lists as well as the user's additions.
    pub credential_headers: NameSet,
    pub ignore_headers: NameSet,
    pub ignore_cookies: NameSet,
    /// Query and form parameters, in lower case.
    pub credential_params: NameSet,
    /// Response headers that are true of one response only, and are not replayed.
    pub volatile_headers: NameSet,
    /// The user's own `ignore_headers`. Only these are left out of negotiation without `Vary`.
    pub never_negotiated: NameSet,
    pub set_cookie: SetCookie,
    /// The methods that are cached. With GET comes HEAD.
    pub methods: Vec<Method>,
    /// Whether a POST reads, be it cached or not.
    pub post_is_read: bool,
    /// Every request is a write, whatever its method.
    pub writes: bool,
    /// A request is a read only if its GraphQL document is a query.
    pub graphql: bool,
    pub cache_streams: bool,
    /// If there are any, the last event of a whole stream holds one of them.
    pub stream_ends_with: Vec<String>,
    pub max_key_body: u64,
    pub query_only: Option<NameSet>,
    pub query_ignore: Option<NameSet>,
    pub query_sort: bool,
    /// The step to which each of these query or form parameters is rounded down.
    pub query_round: BTreeMap<String, Duration>,
    pub body: BodyRules,
    /// The JSON-RPC methods that are reads. With them, a POST is a read only if it calls one.
    pub jsonrpc_reads: Option<NameSet>,
    /// Sorted.
    pub key_headers: Vec<HeaderName>,
    /// One of `ADDRESS_HEADERS` enters the key or is a credential, so the key cannot be computed until they are added.
    pub keys_on_address: bool,
    pub client_directives: bool,
    pub error_statuses: Vec<StatusCode>,
    pub error_when: Vec<ErrorWhen>,
    /// The errors that also say that the caller has lost its access.
    pub denied_when: Vec<ErrorWhen>,
    /// Path globs, below the mount.
    pub invalidates: Option<Paths>,
    pub pages: Option<Pages>,
    pub outages: Outages,
    /// The globs of the routes that it is made of. Empty for the paths in no route.
    pub route: String,
    pub route_limits: RouteLimits,
    pub redact: Redact,
    /// No response counts as an error, so none is retried or pauses its caller. A test must see each as it came.
    pub relays_errors: bool,
    /// The upstream is never contacted, and any stored response is served whatever its age.
    pub offline: bool,
    /// Responses that may not be reused, such as a 404 or a 302, are still stored for offline use.
    pub records_uncacheable: bool,
    /// The proxy has one user, so `private` does not stop a response from being stored.
    pub single_user: bool,
    /// A response that changes a caller's cookies may be part of a login, so it is fetched anew each time.
    pub refetches_logins: bool,
    /// A write also affects the paths above and below its own, and keeps their entries for offline use.
    pub soft_purges_on_write: bool,
    /// A write affects all of its upstream's GET responses.
    pub write_marks_upstream: bool,
    /// A GET response is fresh for a share of the time that it has been seen unchanged, and for `ttl` at most.
    pub ttl_follows_changes: bool,
    /// HTML, JavaScript and CSS keep the origin's lifetimes, in spite of `override_origin`.
    pub assets_follow_origin: bool,
    /// A digest of the upstream and of all that gives a key its meaning, and of no lifetime.
    /// Every key of the route derives from it, so that a changed config cannot reinterpret an entry.
    pub key_seed: [u8; 32],
    /// A digest of the settings that deadlines are worked out from.
    pub hash: u32,
    /// Each key that has a value, as it may be shown, and where that came from.
    pub settings: Vec<Setting>,
}

impl Policy {
    /// The request's cache directives, or none where `client_directives` is off.
    pub fn request_cache_control(&self, headers: &HeaderMap) -> RequestCacheControl {
        if self.client_directives {
            RequestCacheControl::from_headers(headers)
        } else {
            RequestCacheControl::default()
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Lifetimes {
    pub ttl: Option<Duration>,
    pub negative_ttl: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub override_origin: bool,
    pub keep: Duration,
    /// The share of its lifetime past which a hit starts a refresh.
    pub refresh_ahead: Option<f64>,
    pub adaptive_ttl: Option<AdaptiveTtl>,
}

impl Lifetimes {
    /// Whether the config gives any response a time in which it may be served.
    pub fn has_any(&self) -> bool {
        self.ttl.or(self.negative_ttl).or(self.stale_while_revalidate).or(self.stale_if_error).is_some()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SetCookie {
    #[default]
    Strip,
    Bypass,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sharing {
    #[default]
    Origin,
    PerCaller,
    Everyone,
}

impl Sharing {
    pub const ALL: [Self; 3] = [Self::Origin, Self::PerCaller, Self::Everyone];

    /// As the config spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Origin => "origin",
            Self::PerCaller => "per-caller",
            Self::Everyone => "everyone",
        }
    }
}

/// The bounds between which a configured `ttl` moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AdaptiveTtl {
    pub min: Duration,
    pub max: Duration,
}
