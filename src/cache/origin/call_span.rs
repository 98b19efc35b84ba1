//! A [`CallSpan`] is the span of one call to one of an upstream's URLs, under `--otlp`.

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderValue, StatusCode};

use super::OriginRequest;
use crate::cache::UpstreamRequest;
use crate::http::trace_context::{TRACEPARENT, TRACESTATE, TraceParent};
use crate::model::FetchErrorKind;
use crate::telemetry::Span;

/// It ends when it is dropped, so a call that is cancelled has a span too.
pub struct CallSpan {
    request: Arc<UpstreamRequest>,
    /// A position in `Upstream::endpoints`.
    url: usize,
    ids: TraceParent,
    parent: TraceParent,
    began: Instant,
    result: Option<Result<StatusCode, FetchErrorKind>>,
}

impl CallSpan {
    /// Makes the new span the call's `traceparent`. `None` if the request is not traced.
    pub fn begin(call: &mut OriginRequest, url: usize) -> Option<Box<Self>> {
        let parent = call.request.trace?;
        let request = Arc::clone(&call.request);
        let ids = request.backend.tracer.as_ref()?.child_of(parent);
        // A signature may cover the header.
        if !request.is_signed()
            && let Ok(value) = HeaderValue::try_from(ids.to_string())
        {
            let headers = call.changed_headers.get_or_insert_with(|| request.headers.clone());
            if TraceParent::from_headers(headers).is_none_or(|sent| sent.trace_id != ids.trace_id) {
                headers.remove(TRACESTATE);
            }
            headers.insert(TRACEPARENT, value);
        }
        Some(Box::new(Self { request, url, ids, parent, began: Instant::now(), result: None }))
    }

    pub fn end(mut self, result: Result<StatusCode, FetchErrorKind>) {
        self.result = Some(result);
    }
}

impl Drop for CallSpan {
    fn drop(&mut self) {
        let UpstreamRequest { backend, method, target, .. } = &*self.request;
        let Some(tracer) = &backend.tracer else { return };
        let Some((endpoint, _)) = backend.upstream.endpoints().nth(self.url) else { return };
        let span = Span::for_call(self.ids, method, endpoint, target, self.began.elapsed());
        let span = span.under(self.parent).with_upstream(&backend.upstream.name);
        tracer.end(match self.result {
            Some(Ok(status)) => span.with_status(status, status.as_u16() >= 400),
            Some(Err(kind)) => span.with_error(kind.status_and_name().1),
            None => span.with_error("cancelled"),
        });
    }
}
