//! [`Failover`] is the layer that chooses among an upstream's URLs: `url`, its `replicas` and its `fallbacks`.
//!
//! It has one service for each URL, and tries those that the backend's `Health` says are up. A read goes on to the
//! next after any error, and a write only if it was provably not sent. URLs that are down are probed in the
//! background, so that no client waits for one while another is up.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::Response;
use tokio::time::Instant;
use tower::Service;

use super::pool::{PinnedConnections, SendError};
use crate::cache::{CallSpan, HealthProbe, OriginRequest, Purpose, Resendable, UpstreamRequest};
use crate::model::{BoxBody, FetchError, FetchErrorKind};
use crate::rules::{errors, links};

/// A service that sends a call to one URL. It is always ready.
pub trait UrlService:
    Service<OriginRequest, Response = Response<BoxBody>, Error = SendError, Future: Send>
    + Clone
    + Send
    + Sync
    + 'static
{
}

impl<S> UrlService for S where
    S: Service<OriginRequest, Response = Response<BoxBody>, Error = SendError, Future: Send>
        + Clone
        + Send
        + Sync
        + 'static
{
}

#[derive(Clone)]
pub struct Failover<S> {
    urls: Arc<[S]>,
}

impl<S: UrlService> Service<OriginRequest> for Failover<S> {
    type Response = Response<BoxBody>;
    type Error = FetchError;
    type Future = BoxFuture<'static, Result<Response<BoxBody>, FetchError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), FetchError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, call: OriginRequest) -> Self::Future {
        Box::pin(self.clone().send(call))
    }
}

impl<S: UrlService> Failover<S> {
    /// `urls` are in the order of `Upstream::endpoints`.
    pub fn new(urls: Vec<S>) -> Self {
        Self { urls: urls.into() }
    }

    async fn send(self, mut call: OriginRequest) -> Result<Response<BoxBody>, FetchError> {
        let mut order = call.request.backend.health.order();
        if call.request.is_on_login_connection() {
            // A login that has lost its connection goes back to the same URL, if that is up.
            order.sort_unstable();
        }
        if order.is_empty() && call.purpose != Purpose::Refresh {
            order.extend(0..self.urls.len());
        } else if order.len() < self.urls.len() {
            let mut due = self.start_probes(&call);
            // With nowhere else to go, a refresh is itself the probe.
            let own = if order.is_empty() && !due.is_empty() { Some(due.remove(0)) } else { None };
            for (url, probe) in due {
                let this = self.clone();
                let copy = call.for_probe();
                let metrics = Arc::clone(&call.request.backend.metrics);
                tokio::spawn(async move {
                    if this.probe(url, probe, copy).await.is_err() {
                        metrics.one_url_failed();
                    }
                });
            }
            if let Some((url, probe)) = own {
                return Box::pin(self.probe(url, probe, call)).await;
            }
        }
        if let Some(url) = url_of_login(&call.request) {
            order.clear();
            order.push(url);
        }
        let (&last, others) = order.split_last().unwrap_or((&0, &[]));
        if others.is_empty() {
            return self.attempt(last, call).await.map_err(|error| error.failure);
        }
        let (body, mut payload) = Resendable::new(call.take_payload());
        let request = Arc::clone(&call.request);
        let mut longest_pause = None;
        for &url in others {
            let mut result = Box::pin(self.attempt(url, call.copy_with(payload))).await;
            let checking = check_attempt(&request, call.purpose, call.until_abandoned(), &mut result);
            let Attempted::Failed { pause } = Box::pin(checking).await else {
                return result.map_err(|error| error.failure);
            };
            longest_pause = longest_pause.max(pause);
            let may_go_on = call.deadline.is_none_or(|deadline| Instant::now() < deadline);
            let again = if may_go_on { body.again() } else { None };
            match again {
                Some(again) => payload = again,
                None => return result.map_err(|error| error.failure),
            }
            call.request.backend.metrics.one_url_failed();
        }
        let result = Box::pin(self.attempt(last, call.copy_with(payload))).await;
        // Only the last response goes further, so the pause that an earlier one asked for is noted here.
        let has_failed = match &result {
            Ok(response) => errors::is_error(&request.policy, response.status(), response.headers()),
            Err(_) => true,
        };
        if has_failed && let Some(pause) = longest_pause {
            request.backend.pause_for(&request, call.caller, pause);
        }
        result.map_err(|error| error.failure)
    }

    fn start_probes(&self, call: &OriginRequest) -> Vec<(usize, HealthProbe)> {
        let backend = &call.request.backend;
        let now = backend.now();
        (0..self.urls.len()).filter_map(|url| Some((url, backend.health.start_probe(url, now)?))).collect()
    }

    async fn probe(
        &self,
        url: usize,
        probe: HealthProbe,
        mut call: OriginRequest,
    ) -> Result<Response<BoxBody>, FetchError> {
        call.deadline = Some(Instant::now() + probe.timeout);
        self.attempt(url, call).await.map_err(|error| error.failure)
    }

    /// One call to one URL, whose outcome goes into the metrics and that URL's health.
    async fn attempt(&self, url: usize, mut call: OriginRequest) -> Result<Response<BoxBody>, SendError> {
        let backend = Arc::clone(&call.request.backend);
        let upstream = &backend.upstream;
        let Some(service) = self.urls.get(url) else {
            return Err(SendError::not_sent(FetchError::new(
                FetchErrorKind::Internal,
                "the upstream has no such URL",
            )));
        };
        let shown = || upstream.endpoints().nth(url).map_or("", |(_, shown)| shown);
        let span = CallSpan::begin(&mut call, url);
        let is_retry = call.is_retry;
        let began = Instant::now();
        let mut result = service.clone().call(call).await;
        let ending = result.as_ref().map(Response::status).map_err(|error| error.failure.kind);
        let took = began.elapsed();
        backend.metrics.call_ended(took, ending.err());
        if let Some(span) = span {
            span.end(ending);
        }
        match &mut result {
            Ok(response) => {
                if backend.health.note_answer(url, took) {
                    tracing::info!(upstream = &*upstream.name, "{} is up again", shown());
                }
                if url > 0 {
                    links::towards_url(upstream, url, response.headers_mut());
                }
            }
            Err(SendError { failure, .. }) => {
                // A retry has less than the whole timeout, so running out of that says nothing of the URL.
                let was_cut_short = is_retry && failure.kind == FetchErrorKind::Timeout;
                if failure.kind.is_no_answer()
                    && !was_cut_short
                    && backend.health.note_failure(url, failure, backend.now())
                {
                    tracing::warn!(upstream = &*upstream.name, "{} is down: {failure}", shown());
                }
            }
        }
        result
    }
}

/// The URL at which the client's connection has logged in by NTLM or Negotiate. No other knows that login.
fn url_of_login(request: &UpstreamRequest) -> Option<usize> {
    let pinned = request.extensions.get::<PinnedConnections>()?;
    let upstream = &request.backend.upstream;
    upstream.endpoints().position(|(endpoint, _)| pinned.has_connection(&upstream.name, endpoint))
}

/// What follows from a call to one URL.
enum Attempted {
    Final,
    /// The call may go to another URL, and would be better off there. This one has asked for the `pause`.
    Failed {
        pause: Option<Duration>,
    },
}

async fn check_attempt(
    request: &UpstreamRequest,
    purpose: Purpose,
    abandoned: impl Future<Output = FetchError>,
    result: &mut Result<Response<BoxBody>, SendError>,
) -> Attempted {
    let backend = &request.backend;
    if let Ok(response) = result
        && purpose != Purpose::Write
    {
        match backend.find_error(request, abandoned, response).await {
            Ok(Some(error)) => {
                return Attempted::Failed { pause: backend.asked_pause(response.headers(), error.pause) };
            }
            Ok(None) => {}
            Err(failure) => *result = Err(SendError::unknown(failure)),
        }
    }
    match result {
        Err(error)
            if error.failure.kind.is_upstream_fault()
                && (purpose != Purpose::Write || error.was_not_processed()) =>
        {
            Attempted::Failed { pause: None }
        }
        _ => Attempted::Final,
    }
}
