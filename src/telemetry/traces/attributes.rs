//! What each kind of [`Span`] says, in the names of OpenTelemetry's semantic conventions for HTTP.
//!
//! A span holds the pattern of a path, and never a query or the value of a header.

use std::time::Duration;

use http::{Method, StatusCode};
use opentelemetry::KeyValue;
use opentelemetry::trace::SpanKind;

use super::Span;
use crate::http::trace_context::TraceParent;
use crate::policy::Endpoint;
use crate::rules::path_pattern;
use crate::telemetry::{AccessRecord, Refreshed, Served};

const KNOWN_METHODS: [&str; 10] =
    ["CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT", "QUERY", "TRACE"];
/// So that the queue of spans has a bound in bytes too.
const MAX_PATTERN: usize = 256;

impl Span {
    /// A client's request, up to the head of its response.
    pub fn for_request(ids: TraceParent, record: &AccessRecord<'_>) -> Self {
        let route = record.route.map(|_| format!("{}{}", record.mount, pattern(record.target)));
        let mut span = Self::new(ids, SpanKind::Server, record.method, route.as_deref(), record.took);
        span.parent = record.parent_span;
        if let Some(route) = route {
            span.add("http.route", route);
            span.add("staleway.upstream", record.upstream.to_owned());
        }
        span.add("staleway.outcome", Served::from(record.outcome).name());
        if let Some(reason) = record.outcome.not_stored() {
            span.add("staleway.reason", reason.name());
        }
        // A 4xx is the client's failure, and not the server's.
        span.with_status(record.status, record.status.is_server_error())
    }

    /// A call to `endpoint`, up to the head of its response.
    pub fn for_call(
        ids: TraceParent,
        method: &Method,
        endpoint: &Endpoint,
        target: &str,
        took: Duration,
    ) -> Self {
        let template = pattern(target);
        let mut span = Self::new(ids, SpanKind::Client, method, Some(&template), took);
        let default_port = if endpoint.tls { 443 } else { 80 };
        span.add("url.template", template);
        span.add("server.address", endpoint.authority.host().trim_matches(['[', ']']).to_owned());
        span.add("server.port", i64::from(endpoint.authority.port_u16().unwrap_or(default_port)));
        span
    }

    /// A background refresh, which is the root of a trace. `trigger` is the request that started it, if one did.
    pub fn for_refresh(
        ids: TraceParent,
        trigger: Option<TraceParent>,
        mount: &str,
        target: &str,
        result: Refreshed,
        took: Duration,
    ) -> Self {
        let route = format!("{mount}{}", pattern(target));
        Self {
            ids,
            parent: None,
            link: trigger,
            kind: SpanKind::Internal,
            name: format!("refresh {route}"),
            took,
            attributes: vec![
                KeyValue::new("http.route", route),
                KeyValue::new("staleway.refresh", result.name()),
            ],
            error: (result == Refreshed::Failed).then(|| result.name().into()),
        }
    }

    pub fn under(self, parent: TraceParent) -> Self {
        Self { parent: Some(parent.span_id), ..self }
    }

    pub fn with_upstream(mut self, name: &str) -> Self {
        self.add("staleway.upstream", name.to_owned());
        self
    }

    pub fn with_status(mut self, status: StatusCode, is_error: bool) -> Self {
        self.add("http.response.status_code", i64::from(status.as_u16()));
        if is_error { self.with_error(status.as_str()) } else { self }
    }

    pub fn with_error(self, name: &str) -> Self {
        Self { error: Some(name.into()), ..self }
    }

    fn new(ids: TraceParent, kind: SpanKind, method: &Method, pattern: Option<&str>, took: Duration) -> Self {
        let known = KNOWN_METHODS.into_iter().find(|known| *known == method.as_str());
        let verb = known.unwrap_or("HTTP");
        let name = pattern.map_or_else(|| verb.into(), |pattern| format!("{verb} {pattern}"));
        let attributes = vec![KeyValue::new("http.request.method", known.unwrap_or("_OTHER"))];
        Self { ids, parent: None, link: None, kind, name, took, attributes, error: None }
    }

    fn add(&mut self, key: &'static str, value: impl Into<opentelemetry::Value>) {
        self.attributes.push(KeyValue::new(key, value));
    }
}

fn pattern(target: &str) -> String {
    let mut pattern = path_pattern::from_target(target);
    pattern.truncate(pattern.floor_char_boundary(MAX_PATTERN));
    pattern
}
