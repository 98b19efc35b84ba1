//! A request in the forms that the cache works with. An [`UpstreamRequest`] is a routed request, a [`CacheRequest`]
//! adds its cache key, and a [`KeyedRequest`] borrows what a lookup needs.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Method};

use super::{Backend, ClientToken};
use crate::http::directives::RequestCacheControl;
use crate::http::trace_context::TraceParent;
use crate::http::{conditionals, fields, ranges, signatures};
use crate::model::{
    CacheKey, Cause, CredentialHash, Fingerprint, InterimSender, RedisTimeBudget, ResourceId,
};
use crate::policy::Policy;
use crate::rules::key::cache_key::RequestView;
use crate::rules::key::parsed_body::ParsedBody;
use crate::rules::key::{key_diff, query};
use crate::rules::{links, request_kind};

/// A routed request, as it would be sent upstream.
pub struct UpstreamRequest {
    pub backend: Arc<Backend>,
    pub policy: Arc<Policy>,
    pub method: Method,
    /// The path and query below the mount.
    pub target: String,
    pub headers: HeaderMap,
    /// Empty unless the body has been read whole.
    pub body: Bytes,
    /// What is known of `body`, once `parse_body` has been called.
    pub parsed: Option<Arc<ParsedBody>>,
    /// The verified JWT for whose claims `Authorization` stands.
    pub client_token: Option<ClientToken>,
    /// Under `--otlp`, the span that its calls belong to.
    pub trace: Option<TraceParent>,
    pub redis_budget: RedisTimeBudget,
    /// What the client's connection adds: the letter case of the header names, and an `InterimSender`.
    pub extensions: Extensions,
}

/// The `Host` that the client sent. A request with a `Destination` has it among its extensions.
#[derive(Clone)]
pub struct ClientHost(pub HeaderValue);

/// Among a request's extensions, it says that the upstream knows the caller by the connection, and not by the request.
#[derive(Clone)]
pub struct ConnectionLogin;

/// A request with its cache key, its URL as purges name it, and its caller.
pub struct CacheRequest {
    request: Arc<UpstreamRequest>,
    pub cache_control: RequestCacheControl,
    pub key: CacheKey,
    pub resource: ResourceId,
    pub caller: CredentialHash,
    /// Why its first lookup found nothing to answer with, where that is known.
    pub miss_cause: OnceLock<Cause>,
}

/// What it takes to look a request up, borrowed, so that a hit copies nothing.
#[derive(Clone, Copy)]
pub struct KeyedRequest<'a> {
    pub view: RequestView<'a>,
    pub key: &'a CacheKey,
}

impl UpstreamRequest {
    pub fn view(&self) -> RequestView<'_> {
        RequestView {
            policy: &self.policy,
            method: &self.method,
            target: &self.target,
            headers: &self.headers,
            body: &self.body,
            parsed: self.parsed.as_deref(),
        }
    }

    /// Whether only its body can say whose lists a write is to patch: a form may hold the token.
    pub fn may_hide_writer(&self) -> bool {
        !self.backend.upstream.collections.is_empty()
            && fields::is_media_type(&self.headers, "application/x-www-form-urlencoded")
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let claims = self.client_token.as_ref().map_or(&[][..], |token| &token.claims);
        key_diff::fingerprint(&self.view(), claims)
    }

    /// Whether a signature may cover its range and conditions, so that it must go upstream as it came.
    pub fn is_signed(&self) -> bool {
        signatures::is_signed(&self.headers) || signatures::query_signs_headers(query::split(&self.target).1)
    }

    /// Whether it cannot be changed into a request for the whole response, as a shared fetch or a refresh needs.
    pub fn is_signed_for_part(&self) -> bool {
        let is_partial = self.method == Method::HEAD
            || self.headers.keys().any(|name| conditionals::ANSWERED_HERE.contains(name));
        is_partial && self.is_signed()
    }

    /// The route's timeout, or else the upstream's.
    pub fn timeout(&self) -> Duration {
        self.policy.route_limits.timeout.unwrap_or(self.backend.upstream.timeout)
    }

    /// Whether a read may do more than its method says, by an upgrade or a method override.
    pub fn may_hide_write(&self) -> bool {
        self.headers
            .keys()
            .any(|name| name == http::header::UPGRADE || fields::is_method_override(name.as_str()))
    }

    pub fn is_on_login_connection(&self) -> bool {
        self.extensions.get::<ConnectionLogin>().is_some()
    }

    pub fn is_idempotent(&self) -> bool {
        self.method.is_idempotent() || self.method.as_str() == "QUERY"
    }

    /// Copies the headers, which would otherwise pin the connection's read buffer for as long as it is kept.
    pub fn deep_copy_with(&self, method: Method, body: Bytes) -> Self {
        let headers = self.headers.iter().map(|(name, value)| (name.clone(), deep_copy(value))).collect();
        let mut extensions = self.extensions.clone();
        extensions.remove::<InterimSender>();
        Self {
            backend: self.backend.clone(),
            policy: self.policy.clone(),
            method,
            target: self.target.clone(),
            headers,
            body,
            parsed: None,
            client_token: self
                .client_token
                .as_ref()
                .map(|token| ClientToken { header: deep_copy(&token.header), ..token.clone() }),
            trace: self.trace,
            redis_budget: RedisTimeBudget::default(),
            extensions,
        }
    }
}

fn deep_copy(value: &HeaderValue) -> HeaderValue {
    let mut copy = HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone());
    copy.set_sensitive(value.is_sensitive());
    copy
}

impl From<UpstreamRequest> for CacheRequest {
    fn from(mut request: UpstreamRequest) -> Self {
        if request_kind::carries_body(&request.method) {
            request.parse_body();
        }
        let cache_control = request.policy.request_cache_control(&request.headers);
        let key = request.view().key();
        let caller = request.view().caller();
        Self::keyed(request, key, caller, cache_control)
    }
}

impl std::ops::Deref for CacheRequest {
    type Target = UpstreamRequest;

    fn deref(&self) -> &UpstreamRequest {
        &self.request
    }
}

impl CacheRequest {
    /// For a request that has been looked up already.
    pub fn keyed(
        request: UpstreamRequest,
        key: CacheKey,
        caller: CredentialHash,
        cache_control: RequestCacheControl,
    ) -> Self {
        let resource = links::resource(&request.backend.upstream, &request.policy, &request.target);
        Self { cache_control, key, resource, caller, miss_cause: OnceLock::new(), request: Arc::new(request) }
    }

    /// The request alone, for a call to the upstream.
    pub fn shared(&self) -> Arc<UpstreamRequest> {
        Arc::clone(&self.request)
    }

    pub fn wants_range(&self) -> bool {
        self.method == Method::GET && self.headers.contains_key(http::header::RANGE)
    }

    /// Whether it wants a range that is less than the whole.
    pub fn wants_part(&self) -> bool {
        let range = self.headers.get(http::header::RANGE);
        self.method == Method::GET && range.is_some_and(|range| !ranges::is_everything(range.as_bytes()))
    }

    pub fn lookup(&self) -> KeyedRequest<'_> {
        KeyedRequest { view: self.view(), key: &self.key }
    }

    /// The memory that it takes, without its body, which the budget has paid for.
    pub fn head_weight(&self) -> u64 {
        let field = |(name, value): (&HeaderName, &HeaderValue)| {
            size_of::<(HeaderName, HeaderValue)>() + name.as_str().len() + value.len()
        };
        (self.headers.iter().map(field).sum::<usize>() + self.target.len() + self.resource.url.len()) as u64
    }

    /// The same request under the cache key that version 0.1.0 gave it, if that differs.
    pub fn under_former_key(&self) -> Option<Self> {
        let parsed = self.parsed.as_deref()?;
        let former = ParsedBody { digest: parsed.former_digest?, ..parsed.clone() };
        let copy = self.deep_copy_with(self.method.clone(), self.body.clone());
        Some(UpstreamRequest { parsed: Some(Arc::new(former)), ..copy }.into())
    }

    /// The request whose response this one's entry holds.
    pub fn for_refresh(&self) -> Self {
        self.for_refresh_under(self.trace)
    }

    /// As `for_refresh`, with its calls under this span.
    pub fn for_refresh_under(&self, trace: Option<TraceParent>) -> Self {
        let method = if self.method == Method::HEAD { Method::GET } else { self.method.clone() };
        let mut refresh = self.deep_copy_with(method, self.body.clone());
        refresh.trace = trace;
        refresh.parsed.clone_from(&self.parsed);
        // A cache further up would answer with a 504.
        if self.cache_control.only_if_cached {
            refresh.headers.remove(http::header::CACHE_CONTROL);
        }
        refresh.into()
    }
}
