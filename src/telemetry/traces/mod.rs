//! Spans for `--otlp`.
//!
//! The [`Tracer`] gives each piece of work its ids when it begins, as a `TraceParent` that is cheap to copy. When the
//! work ends, a [`Span`] describes it and goes into the OpenTelemetry SDK's queue. The SDK's thread sends that queue
//! in batches, and drops what does not fit, so no request waits for the collector.

mod attributes;
pub mod settings;

use std::time::{Duration, SystemTime};

use opentelemetry::trace::{
    Link, SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags, TraceState,
};
use opentelemetry::{Context, InstrumentationScope, KeyValue};
use opentelemetry_http::HttpClient;
use opentelemetry_sdk::trace::{
    BatchSpanProcessor, Config, SamplingDecision, SpanData, SpanEvents, SpanLinks, SpanProcessor,
};

use crate::http::trace_context::{TraceId, TraceParent};

/// A collector that is down must not hold up the exit.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Tracer {
    /// The sampler that `OTEL_TRACES_SAMPLER` names, and the source of ids.
    config: Config,
    processor: BatchSpanProcessor,
    scope: InstrumentationScope,
    /// That of the listener for clients.
    scheme: &'static str,
}

/// A piece of work that has just ended. `attributes` has the constructors for each kind.
pub struct Span {
    ids: TraceParent,
    parent: Option<[u8; 8]>,
    link: Option<TraceParent>,
    kind: SpanKind,
    name: String,
    took: Duration,
    attributes: Vec<KeyValue>,
    /// A short name for what went wrong.
    error: Option<String>,
}

impl Tracer {
    /// `None` if the `OTEL_*` variables turn traces off. The error says what is wrong with them.
    pub fn start(client: impl HttpClient + 'static, is_https: bool) -> Result<Option<Self>, String> {
        let Some(exporter) = settings::exporter(client)? else { return Ok(None) };
        let mut processor = BatchSpanProcessor::builder(exporter).build();
        processor.set_resource(&settings::resource());
        Ok(Some(Self {
            config: Config::default(),
            processor,
            scope: InstrumentationScope::builder("staleway").with_version(env!("CARGO_PKG_VERSION")).build(),
            scheme: if is_https { "https" } else { "http" },
        }))
    }

    /// The ids of a span under a client's, or at the root of a new trace. The sampler decides whether it is sent.
    pub fn begin(&self, parent: Option<TraceParent>) -> TraceParent {
        let trace_id = parent
            .map_or_else(|| TraceId(self.config.id_generator.new_trace_id().to_bytes()), |it| it.trace_id);
        let context =
            parent.map(|parent| Context::new().with_remote_span_context(span_context(parent, true)));
        let id = opentelemetry::TraceId::from_bytes(trace_id.0);
        let sampling =
            self.config.sampler.should_sample(context.as_ref(), id, "", &SpanKind::Server, &[], &[]);
        let is_sampled = sampling.decision == SamplingDecision::RecordAndSample;
        self.child_of(TraceParent { trace_id, span_id: [0; 8], is_sampled })
    }

    /// The ids of a span under one of our own.
    pub fn child_of(&self, parent: TraceParent) -> TraceParent {
        TraceParent { span_id: self.config.id_generator.new_span_id().to_bytes(), ..parent }
    }

    /// Queues a span for the collector, if its trace is sampled.
    pub fn end(&self, mut span: Span) {
        if !span.ids.is_sampled {
            return;
        }
        let is_server = span.kind == SpanKind::Server;
        if is_server {
            span.attributes.push(KeyValue::new("url.scheme", self.scheme));
        }
        let status = if span.error.is_some() { Status::error("") } else { Status::Unset };
        span.attributes.extend(span.error.map(|name| KeyValue::new("error.type", name)));
        let mut links = SpanLinks::default();
        links.links.extend(span.link.map(|trigger| Link::with_context(span_context(trigger, false))));
        let end_time = SystemTime::now();
        self.processor.on_end(SpanData {
            span_context: span_context(span.ids, false),
            parent_span_id: span.parent.map_or(SpanId::INVALID, SpanId::from_bytes),
            parent_span_is_remote: is_server && span.parent.is_some(),
            span_kind: span.kind,
            name: span.name.into(),
            start_time: end_time.checked_sub(span.took).unwrap_or(end_time),
            end_time,
            attributes: span.attributes,
            dropped_attributes_count: 0,
            events: SpanEvents::default(),
            links,
            status,
            instrumentation_scope: self.scope.clone(),
        });
    }

    /// Sends what is queued. The client has logged any failure.
    pub fn finish(&self) {
        drop(self.processor.shutdown_with_timeout(FLUSH_TIMEOUT));
    }
}

fn span_context(ids: TraceParent, is_remote: bool) -> SpanContext {
    let trace_id = opentelemetry::TraceId::from_bytes(ids.trace_id.0);
    let flags = TraceFlags::default().with_sampled(ids.is_sampled);
    SpanContext::new(trace_id, SpanId::from_bytes(ids.span_id), flags, is_remote, TraceState::NONE)
}
