//! A [`Backend`] is a configured upstream with the service that reaches it, its limits, its health and its metrics.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, Response, StatusCode};
use parking_lot::Mutex;
use tower::{Service, ServiceBuilder};

use super::observe::Observe;
use super::retry::Retry;
use super::{Health, Origin, OriginRequest, OriginResponse, UrlHealth};
use crate::cache::fetch::body_check;
use crate::cache::limits::share::{Share, WithinShare};
use crate::cache::limits::{Limit, Limits};
use crate::cache::parse::KnownDocuments;
use crate::cache::weak_etags::WeakenedEtags;
use crate::cache::{Cache, CacheRequest, UpstreamRequest};
use crate::http::fields;
use crate::model::{BoxBody, Clock, CredentialHash, FetchError, NoCacheReason, Timestamp};
use crate::policy::Upstream;
use crate::rules::body_errors::Finding;
use crate::rules::errors;
use crate::rules::lists::github::RepositoryNames;
use crate::store::Store;
use crate::telemetry::{Tracer, UpstreamMetrics};

pub struct Backend {
    pub upstream: Arc<Upstream>,
    pub metrics: Arc<UpstreamMetrics>,
    pub(super) tracer: Option<Arc<Tracer>>,
    pub weakened_etags: Arc<WeakenedEtags>,
    pub health: Health,
    pub(in crate::cache) limits: Limits,
    pub(in crate::cache) repository_names: Arc<Mutex<RepositoryNames>>,
    /// How many other upstreams share the refresh pool with this one.
    pub(in crate::cache) neighbours: usize,
    pub(in crate::cache) documents: KnownDocuments,
    pub(super) clock: Arc<dyn Clock>,
    pub(in crate::cache) share: Arc<Share>,
    store: Arc<Store>,
    service: Retry<WithinShare<Limit<Observe<Origin>>>>,
}

impl Backend {
    pub fn new(upstream: Arc<Upstream>, origin: Origin, cache: &Cache, neighbours: usize) -> Self {
        Self {
            metrics: cache.telemetry.upstream_metrics(&upstream.name),
            weakened_etags: Arc::default(),
            tracer: cache.telemetry.tracer.clone(),
            health: Health::new(&upstream),
            limits: Limits::new(&upstream, Arc::clone(&cache.store), Arc::clone(&cache.clock)),
            repository_names: Arc::default(),
            store: Arc::clone(&cache.store),
            share: Share::new(Arc::clone(&cache.descriptors)),
            clock: Arc::clone(&cache.clock),
            service: ServiceBuilder::new()
                .layer_fn(Retry::new)
                .layer_fn(WithinShare::new)
                .layer_fn(Limit::new)
                .layer_fn(Observe::new)
                .service(origin),
            documents: KnownDocuments::default(),
            upstream,
            neighbours,
        }
    }

    /// The backend of `own`'s upstream at another host. The calls to both count against the same limits.
    pub fn beside(own: &Self, upstream: Arc<Upstream>, origin: Origin, cache: &Cache) -> Self {
        let mut backend = Self::new(upstream, origin, cache, own.neighbours);
        backend.limits = Limits::new(&own.upstream, Arc::clone(&cache.store), Arc::clone(&cache.clock));
        backend.limits.inherit_state(&own.limits);
        backend
    }

    /// A reload must not forget an upstream's pauses, how much of its quota is spent, or which URLs are down.
    pub fn inherit_state(&mut self, old: &Self) {
        if self.upstream.name == old.upstream.name && self.upstream.endpoint == old.upstream.endpoint {
            self.limits.inherit_state(&old.limits);
            self.health.inherit_state(&self.upstream, &old.health, &old.upstream);
            self.repository_names = Arc::clone(&old.repository_names);
            self.share = Arc::clone(&old.share);
            self.documents = old.documents.clone();
            self.weakened_etags = Arc::clone(&old.weakened_etags);
        }
    }

    /// Each layer is always ready, and does its waiting in its future.
    pub(in crate::cache) fn call(
        &self,
        request: OriginRequest,
    ) -> impl Future<Output = Result<OriginResponse, FetchError>> + use<> {
        self.service.clone().call(request)
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn url_health(&self) -> Vec<UrlHealth> {
        self.health.report(&self.upstream)
    }

    /// The lowest share that any caller has left of its quota, if the upstream states one.
    pub fn lowest_quota_ratio(&self) -> Option<f64> {
        self.limits.lowest_quota_ratio()
    }

    /// Whether a refresh may be sent now: its caller is not paused, and some URL is up or due for a probe.
    pub(in crate::cache) fn accepts_refresh(&self, request: &CacheRequest, now: Timestamp) -> bool {
        !self.limits.is_paused(request, now) && self.health.accepts_refresh(now)
    }

    /// The error that a response is, by its head or its body. The response keeps its body. It fails if the body had
    /// to be read and was truncated, or if the call is `abandoned` first.
    pub async fn find_error(
        &self,
        request: &UpstreamRequest,
        abandoned: impl Future<Output = FetchError>,
        response: &mut Response<BoxBody>,
    ) -> Result<Option<Finding>, FetchError> {
        let policy = &request.policy;
        let status = response.status();
        let mut finding = None;
        // A download that will not be stored is not held back.
        let is_worth_reading =
            request.method != Method::HEAD && (policy.cache || fields::is_json_text(response.headers()));
        if is_worth_reading && body_check::applies(request, status, response.headers()) {
            let headers = response.headers().clone();
            let check =
                body_check::read_and_check(&self.store, request, status, &headers, response.body_mut());
            let checked = tokio::select! {
                biased;
                checked = check => checked?,
                failure = abandoned => return Err(failure),
            };
            finding = checked.err().filter(|finding| finding.reason.is_error());
        }
        if finding.is_none() && errors::is_error(policy, status, response.headers()) {
            let pause = errors::met_by_head(policy, status, response.headers()).and_then(|met| met.pause);
            finding = Some(Finding { reason: NoCacheReason::Error, pause });
        }
        Ok(finding.filter(|finding| finding.reason == NoCacheReason::Error))
    }

    /// Counts a response whose head shows an error, and pauses the caller for as long as it asks.
    pub(super) fn record_error<B>(
        &self,
        request: &UpstreamRequest,
        caller: CredentialHash,
        response: &Response<B>,
    ) {
        let status = response.status();
        self.metrics.call_failed(format!("answered {status}").into(), self.clock.now());
        let met = errors::met_by_head(&request.policy, status, response.headers());
        self.pause(request, caller, response.headers(), met.and_then(|met| met.pause));
    }

    /// As `record_error`, for what the body has shown. A refusal is no failure of the upstream.
    pub(in crate::cache) fn record_body_error(
        &self,
        request: &UpstreamRequest,
        caller: CredentialHash,
        status: StatusCode,
        headers: &HeaderMap,
        finding: Finding,
    ) {
        if finding.reason != NoCacheReason::Error {
            return;
        }
        if !errors::is_error(&request.policy, status, headers) {
            let cause = format!("answered {status} with an error in its body");
            self.metrics.call_failed(cause.into(), self.clock.now());
        }
        self.pause(request, caller, headers, finding.pause);
    }

    /// Pauses the caller of a request.
    pub fn pause_for(&self, request: &UpstreamRequest, caller: CredentialHash, pause: Duration) {
        self.limits.pause(request, caller, pause, self.clock.now());
    }

    /// How long an error with these headers asks its caller to wait, or else the `configured` time.
    pub fn asked_pause(&self, headers: &HeaderMap, configured: Option<Duration>) -> Option<Duration> {
        errors::pause(headers, configured, self.clock.wall())
    }

    /// Pauses the caller for the `asked_pause`.
    pub(in crate::cache) fn pause(
        &self,
        request: &UpstreamRequest,
        caller: CredentialHash,
        headers: &HeaderMap,
        configured: Option<Duration>,
    ) {
        if let Some(pause) = self.asked_pause(headers, configured) {
            self.pause_for(request, caller, pause);
        }
    }
}
