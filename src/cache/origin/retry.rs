//! [`Retry`] is the layer that sends a read again after an error (`retries`). It stands outside the limits, so each
//! attempt is queued and counted like any call.

use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{BoxFuture, Either};
use tokio::time::{Instant, sleep};
use tower::{Service, ServiceExt};

use super::{OriginRequest, OriginResponse, Purpose, Resendable};
use crate::cache::limits::Admission;
use crate::model::FetchError;

/// The back-off doubles from the first of these to the second. Each wait is between half of it and all of it.
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(5);

type CallResult = Result<OriginResponse, FetchError>;

#[derive(Clone)]
pub struct Retry<S> {
    inner: S,
}

impl<S> Retry<S> {
    pub fn new(inner: S) -> Self {
        Self { inner }
    }
}

impl<S> Service<OriginRequest> for Retry<S>
where
    S: Service<OriginRequest, Response = OriginResponse, Error = FetchError, Future: Send>
        + Clone
        + Send
        + 'static,
{
    type Response = OriginResponse;
    type Error = FetchError;
    type Future = Either<S::Future, BoxFuture<'static, CallResult>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), FetchError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, call: OriginRequest) -> Self::Future {
        if call.request.policy.outages.retries == 0 || call.purpose == Purpose::Write {
            return Either::Left(self.inner.call(call));
        }
        Either::Right(Box::pin(send_with_retries(self.inner.clone(), call)))
    }
}

async fn send_with_retries<S>(mut inner: S, mut call: OriginRequest) -> CallResult
where
    S: Service<OriginRequest, Response = OriginResponse, Error = FetchError>,
{
    let request = call.request.clone();
    let backend = &request.backend;
    let deadline = Instant::now() + request.timeout();
    let (body, payload) = Resendable::new(call.take_payload());
    let mut attempt = call.copy_with(payload);
    // Only a client with a stale response to fall back on refuses to queue.
    let has_stale_response = matches!(call.admission, Admission::Queue { max_wait: Duration::ZERO });
    let is_optional = has_stale_response || call.purpose == Purpose::Refresh;
    attempt.admission = call.take_admission();
    let mut backoff = FIRST_BACKOFF;
    for _ in 0..request.policy.outages.retries {
        let mut result = inner.ready().await?.call(attempt).await;
        let mut error = None;
        if let Ok(OriginResponse { response, .. }) = &mut result {
            match backend.find_error(&request, call.until_abandoned(), response).await {
                Ok(None) => return result,
                Ok(found) => error = found,
                Err(truncated) => result = Err(truncated),
            }
        }
        let asked = match &result {
            Ok(OriginResponse { response, .. }) => {
                error.and_then(|error| backend.asked_pause(response.headers(), error.pause))
            }
            Err(failure) if failure.kind.is_upstream_fault() => None,
            Err(_) => return result,
        };
        let limits = &backend.limits;
        let paused = limits.paused_until(&request, call.caller).since(backend.now());
        let imposed = asked.unwrap_or_default().max(paused).max(limits.rate_delay(&request.policy));
        let wait = backoff.mul_f64(0.5 + fastrand::f64() / 2.0).max(imposed);
        if Instant::now() + wait >= deadline {
            return result;
        }
        // A client that has a stale response is served that, and does not wait out a pause.
        if has_stale_response && !imposed.is_zero() {
            return result;
        }
        // While every URL is down, the next probe takes the place of an attempt that no client depends on.
        if is_optional && backend.health.is_all_down() {
            return result;
        }
        let Some(payload) = body.again() else { return result };
        if is_optional && !limits.spend_quota(&request, call.caller, backend.now()) {
            return result;
        }
        if let (Ok(OriginResponse { response, .. }), Some(error)) = (&result, error) {
            backend.record_body_error(&request, call.caller, response.status(), response.headers(), error);
        }
        // The response holds a place under `max_concurrency`.
        drop(result);
        sleep(wait).await;
        backoff = (backoff * 2).min(MAX_BACKOFF);
        attempt = call.copy_with(payload);
        attempt.deadline = Some(deadline);
        attempt.is_retry = true;
        let max_wait = if has_stale_response { Duration::ZERO } else { deadline - Instant::now() };
        attempt.admission = Admission::Queue { max_wait };
    }
    inner.oneshot(attempt).await
}
