//! [`Observe`] is the layer that acts on how a call to an upstream has ended. Each URL that it tries is counted and timed
//! further in, by `Failover`.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Response, StatusCode};
use http_body_util::BodyExt;
use tower::Service;

use super::{OriginRequest, OriginResponse};
use crate::http::fields;
use crate::model::{BoxBody, FetchError, FetchErrorKind};
use crate::rules::errors;

#[derive(Clone)]
pub struct Observe<S> {
    inner: S,
}

impl<S> Observe<S> {
    pub fn new(inner: S) -> Self {
        Self { inner }
    }
}

impl<S> Service<OriginRequest> for Observe<S>
where
    S: Service<OriginRequest, Response = Response<BoxBody>, Error = FetchError, Future: Send + 'static>,
{
    type Response = OriginResponse;
    type Error = FetchError;
    type Future = BoxFuture<'static, Result<OriginResponse, FetchError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), FetchError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut call: OriginRequest) -> Self::Future {
        let descriptors = call.descriptors.take();
        let request = Arc::clone(&call.request);
        if let Some(flight) = &call.flight {
            flight.was_sent.store(true, Relaxed);
        }
        let caller = call.caller;
        let request_time = request.backend.clock.now();
        // This may run in the client's own task, which must live to answer.
        let sending = AssertUnwindSafe(self.inner.call(call)).catch_unwind();
        Box::pin(async move {
            let backend = &request.backend;
            let result = sending.await.unwrap_or_else(|_| {
                Err(FetchError::new(FetchErrorKind::Internal, "the fetch ended before its response"))
            });
            let mut response = result.inspect_err(|failure| {
                tracing::warn!(upstream = &*backend.upstream.name, "fetch failed: {failure}");
                backend.limits.observe_failure(&request, caller);
                if failure.kind != FetchErrorKind::ClientBody {
                    backend.metrics.call_failed(Arc::clone(&failure.detail), backend.clock.now());
                }
            })?;
            if response.status() != StatusCode::SWITCHING_PROTOCOLS {
                fields::strip_hop_by_hop(response.headers_mut());
            }
            backend.limits.observe(&request, caller, &response);
            let is_error = errors::is_error(&request.policy, response.status(), response.headers());
            if is_error {
                backend.record_error(&request, caller, &response);
            } else {
                backend.metrics.call_succeeded();
            }
            let backend = Arc::clone(backend);
            let watch_body = move |failure: FetchError| {
                let _held = &descriptors;
                // A call counts as failed after all if the upstream truncates its body or lets it stall.
                if !is_error && failure.kind.is_upstream_fault() {
                    backend.metrics.call_failed(Arc::clone(&failure.detail), backend.clock.now());
                }
                failure
            };
            let response = response.map(|body| body.map_err(watch_body).boxed_unsync());
            Ok(OriginResponse { response, request_time })
        })
    }
}
