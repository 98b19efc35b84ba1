//! The one way to an upstream, and what each call teaches about it.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use http::{Response, StatusCode};
use http_body_util::BodyExt;

use super::limiter::Permit;
use super::{Backend, Call, Engine, Outbound, Payload};
use crate::http::fields;
use crate::model::{Caller, Failure, FailureKind, Stream};
use crate::rules::errors;

pub type Fetched = Result<Response<Stream>, Failure>;

impl Engine {
    /// A read that the cache has no part in. It ends with its client.
    pub async fn forward(&self, read: &Outbound, payload: Payload) -> Fetched {
        let permit = read.backend.admit_client(&read.allowance).await?;
        let _fetch = self.fetches.enter();
        self.send(read, read.request().caller(), read.call(payload), permit).await
    }

    pub(super) async fn send(
        &self,
        request: &Outbound,
        caller: Caller,
        call: Call<'_>,
        permit: Permit,
    ) -> Fetched {
        let (backend, began) = (&request.backend, Instant::now());
        // This may be the client's own task, which must live to answer.
        let fetched =
            AssertUnwindSafe(backend.origin.fetch(call)).catch_unwind().await.unwrap_or_else(|_| {
                Err(Failure::new(FailureKind::Internal, "the fetch ended before its response"))
            });
        backend.tally.call(began.elapsed());
        let mut response = fetched.inspect_err(|failure| {
            tracing::warn!(upstream = &*backend.upstream.name, "fetch failed: {failure}");
            if failure.kind != FailureKind::ClientBody {
                backend.tally.call_failed(Arc::clone(&failure.detail), self.clock.now());
            }
        })?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            fields::strip_hop_by_hop(response.headers_mut());
        }
        if errors::is_error(&request.policy, response.status(), response.headers()) {
            self.heed_error(backend, caller, &response);
        } else {
            backend.tally.call_succeeded();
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

    pub(super) fn heed_error(&self, backend: &Backend, caller: Caller, error: &Response<Stream>) {
        let (now, in_body) =
            (self.clock.now(), if error.status().is_success() { " with an error in its body" } else { "" });
        backend.tally.call_failed(format!("answered {}{in_body}", error.status()).into(), now);
        if let Some(pause) = errors::pause(error.headers(), self.clock.wall()) {
            backend.pause(caller, now + pause, now);
        }
    }
}
