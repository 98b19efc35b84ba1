//! A [`Backend`] is a configured upstream with the service that reaches it, its limits and its metrics.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use tower::{ServiceBuilder, ServiceExt};

use super::observe::Observe;
use super::{Origin, OriginRequest, OriginResponse};
use crate::cache::Cache;
use crate::cache::limits::share::{Share, WithinShare};
use crate::cache::limits::{Limit, Limits};
use crate::cache::parse::KnownDocuments;
use crate::cache::weak_etags::WeakenedEtags;
use crate::model::{Clock, CredentialHash, FetchError};
use crate::policy::Upstream;
use crate::rules::errors;
use crate::telemetry::{Tracer, UpstreamMetrics};

pub struct Backend {
    pub upstream: Arc<Upstream>,
    pub metrics: Arc<UpstreamMetrics>,
    pub(super) tracer: Option<Arc<Tracer>>,
    pub weakened_etags: Arc<WeakenedEtags>,
    pub(in crate::cache) limits: Limits,
    /// How many other upstreams share the refresh pool with this one.
    pub(in crate::cache) neighbours: usize,
    pub(in crate::cache) documents: KnownDocuments,
    pub(super) clock: Arc<dyn Clock>,
    pub(in crate::cache) share: Arc<Share>,
    service: WithinShare<Limit<Observe<Origin>>>,
}

impl Backend {
    pub fn new(upstream: Arc<Upstream>, origin: Origin, cache: &Cache, neighbours: usize) -> Self {
        Self {
            metrics: cache.telemetry.upstream_metrics(&upstream.name),
            weakened_etags: Arc::default(),
            tracer: cache.telemetry.tracer.clone(),
            limits: Limits::new(&upstream, Arc::clone(&cache.store)),
            share: Share::new(Arc::clone(&cache.descriptors)),
            clock: Arc::clone(&cache.clock),
            service: ServiceBuilder::new()
                .layer_fn(WithinShare::new)
                .layer_fn(Limit::new)
                .layer_fn(Observe::new)
                .service(origin),
            documents: KnownDocuments::default(),
            upstream,
            neighbours,
        }
    }

    /// A reload must not forget an upstream's pauses, or how much of its quota is spent.
    pub fn inherit_state(&mut self, old: &Self) {
        if self.upstream.name == old.upstream.name && self.upstream.endpoint == old.upstream.endpoint {
            self.limits.inherit_state(&old.limits);
            self.share = Arc::clone(&old.share);
            self.documents = old.documents.clone();
            self.weakened_etags = Arc::clone(&old.weakened_etags);
        }
    }

    pub(in crate::cache) async fn call(&self, request: OriginRequest) -> Result<OriginResponse, FetchError> {
        self.service.clone().oneshot(request).await
    }

    /// Counts an error response, and pauses the caller for as long as the response asks.
    pub(in crate::cache) fn record_error(
        &self,
        caller: CredentialHash,
        status: StatusCode,
        headers: &HeaderMap,
    ) {
        let now = self.clock.now();
        let in_body = if status.is_success() { " with an error in its body" } else { "" };
        self.metrics.call_failed(format!("answered {status}{in_body}").into(), now);
        if let Some(pause) = errors::pause(headers, self.clock.wall()) {
            self.limits.pause(caller, now + pause, now);
        }
    }
}
