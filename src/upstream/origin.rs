//! Makes the cache's `Origin` service out of one `UpstreamClient` for each of an upstream's URLs.

use std::sync::Arc;

use http::Response;

use super::client::{ClientRequest, UpstreamClient};
use super::failover::Failover;
use super::pool::{SendError, SentCount};
use crate::cache::{Origin, OriginRequest, offline_origin};
use crate::model::BoxBody;
use crate::policy::Upstream;
use crate::telemetry::UpstreamMetrics;
use crate::tls::SetupError;

/// The service that the cache calls for `upstream`.
pub fn origin_for(upstream: &Arc<Upstream>) -> Result<Origin, SetupError> {
    if upstream.policy.offline { Ok(offline_origin()) } else { http_origin(upstream) }
}

/// The service that reaches `upstream` over HTTP.
fn http_origin(upstream: &Arc<Upstream>) -> Result<Origin, SetupError> {
    let mut urls = Vec::new();
    for (endpoint, _) in upstream.endpoints() {
        let client = Arc::new(UpstreamClient::new(upstream, endpoint)?);
        urls.push(tower::service_fn(move |call| send(Arc::clone(&client), call)));
    }
    Ok(Origin::new(Failover::new(urls)))
}

async fn send(client: Arc<UpstreamClient>, call: OriginRequest) -> Result<Response<BoxBody>, SendError> {
    let abandoned = call.until_abandoned();
    let OriginRequest { request, changed_headers, payload, idempotent, deadline, .. } = call;
    let calls = CallCounter { metrics: &request.backend.metrics, sent: SentCount::default() };
    let head = ClientRequest {
        method: &request.method,
        target: &request.target,
        headers: changed_headers.as_ref().unwrap_or(&request.headers),
        extensions: &request.extensions,
        idempotent,
        timeout: request.timeout(),
        deadline,
        sent: &calls.sent,
    };
    let result = tokio::select! {
        biased;
        sent = client.send(head, payload) => sent,
        failure = abandoned => Err(SendError::unknown(failure)),
    };
    if result.is_err() && calls.sent.get() == 0 {
        calls.metrics.call_unsent();
    }
    result
}

/// Adds a request's calls to the metrics when it is dropped, since a call may be cancelled at any time.
struct CallCounter<'a> {
    metrics: &'a UpstreamMetrics,
    sent: SentCount,
}

impl Drop for CallCounter<'_> {
    fn drop(&mut self) {
        self.metrics.calls_sent(self.sent.get());
    }
}
