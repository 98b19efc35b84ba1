//! The one way to an upstream, and what each call teaches about it.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use http::{Response, StatusCode};
use http_body_util::BodyExt;

use super::limiter::Permit;
use super::{Backend, Cache, OriginRequest, Payload, UpstreamRequest};
use crate::http::fields;
use crate::model::{BoxBody, CredentialHash, FetchError, FetchErrorKind};
use crate::rules::errors;

pub type Fetched = Result<Response<BoxBody>, FetchError>;

impl Cache {
    /// A read that the cache has no part in. It ends with its client.
    pub async fn forward(&self, read: &UpstreamRequest, payload: Payload) -> Fetched {
        let permit = read.backend.admit_client(&read.redis_budget).await?;
        let _fetch = self.fetches.enter();
        self.send(read, read.request().caller(), read.call(payload), permit).await
    }

    pub(super) async fn send(
        &self,
        request: &UpstreamRequest,
        caller: CredentialHash,
        call: OriginRequest<'_>,
        permit: Permit,
    ) -> Fetched {
        let (backend, began) = (&request.backend, Instant::now());
        // This may be the client's own task, which must live to answer.
        let fetched =
            AssertUnwindSafe(backend.origin.fetch(call)).catch_unwind().await.unwrap_or_else(|_| {
                Err(FetchError::new(FetchErrorKind::Internal, "the fetch ended before its response"))
            });
        backend.metrics.call(began.elapsed());
        let mut response = fetched.inspect_err(|failure| {
            tracing::warn!(upstream = &*backend.upstream.name, "fetch failed: {failure}");
            if failure.kind != FetchErrorKind::ClientBody {
                backend.metrics.call_failed(Arc::clone(&failure.detail), self.clock.now());
            }
        })?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            fields::strip_hop_by_hop(response.headers_mut());
        }
        if errors::is_error(&request.policy, response.status(), response.headers()) {
            self.heed_error(backend, caller, &response);
        } else {
            backend.metrics.call_succeeded();
        }
        if !permit.is_counted() {
            return Ok(response);
        }
        // The call runs until its body is dropped, and the permit with it.
        let holding = move |failure| {
            let _running = &permit;
            failure
        };
        Ok(response.map(|body| body.map_err(holding).boxed_unsync()))
    }

    pub(super) fn heed_error(&self, backend: &Backend, caller: CredentialHash, error: &Response<BoxBody>) {
        let (now, in_body) =
            (self.clock.now(), if error.status().is_success() { " with an error in its body" } else { "" });
        backend.metrics.call_failed(format!("answered {}{in_body}", error.status()).into(), now);
        if let Some(pause) = errors::pause(error.headers(), self.clock.wall()) {
            backend.pause(caller, now + pause, now);
        }
    }
}
