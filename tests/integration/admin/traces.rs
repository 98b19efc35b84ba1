//! `--otlp`, against a scripted collector. What it gets is decoded with the official OTLP definitions.

use std::io::Read;

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use prost::Message;

use super::run;
use crate::support::{Binary, Gate, Origin, Reply, eventually, fresh, ok, status};

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const CLIENT_SPAN: &str = "b7ad6b7169203331";

struct Traced {
    origin: Origin,
    collector: Origin,
    proxy: Binary,
}

fn start(flags: &[&str], variables: &[(&str, &str)]) -> Traced {
    let (origin, collector) = (Origin::start(), Origin::start());
    origin.reply(fresh("v1"));
    collector.reply(ok(""));
    let (url, endpoint) = (origin.url(), collector.url());
    let variables =
        [&[("OTEL_EXPORTER_OTLP_ENDPOINT", &*endpoint), ("OTEL_BSP_SCHEDULE_DELAY", "20")], variables]
            .concat();
    let proxy = Binary::serve_with(&[&[&*url], flags].concat(), &variables);
    Traced { origin, collector, proxy }
}

fn traceparent(flags: &str) -> String {
    format!("00-{TRACE}-{CLIENT_SPAN}-{flags}")
}

fn exports(collector: &Origin) -> Vec<ExportTraceServiceRequest> {
    collector.seen().iter().map(|seen| ExportTraceServiceRequest::decode(&*seen.body).unwrap()).collect()
}

fn spans(collector: &Origin, kind: SpanKind) -> Vec<Span> {
    let resources = exports(collector).into_iter().flat_map(|export| export.resource_spans);
    let all = resources.flat_map(|resource| resource.scope_spans).flat_map(|scope| scope.spans);
    all.filter(|span| span.kind() == kind).collect()
}

fn hex(id: &[u8]) -> String {
    id.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Empty if it is absent.
fn attribute(attributes: &[KeyValue], key: &str) -> String {
    match attributes.iter().find(|pair| pair.key == key).and_then(|pair| pair.value.clone()?.value) {
        Some(Value::StringValue(text)) => text,
        Some(Value::IntValue(number)) => number.to_string(),
        _ => String::new(),
    }
}

#[test]
fn requests_calls_and_refreshes_have_spans_with_no_query_or_header_value() {
    let Traced { origin, collector, proxy } = start(&["--otlp", "--swr", "1h"], &[]);
    origin.reply(ok("v1").cc("max-age=60, stale-while-revalidate=3600").header("Age", 100));
    let get = || {
        let request = proxy.get("/users/42?name=hush").header("X-Note", "hush").header("tracestate", "a=1");
        request.header("traceparent", traceparent("01")).send()
    };
    get().stored();
    origin.reply(status(503));
    get().stale_hit();
    eventually("the refresh's span arrives", || spans(&collector, SpanKind::Internal).len() == 1);
    proxy.stop();

    let [miss, stale] = &spans(&collector, SpanKind::Server)[..] else { panic!("two requests") };
    let [fetch, refetch] = &spans(&collector, SpanKind::Client)[..] else { panic!("two calls") };
    let refresh = &spans(&collector, SpanKind::Internal)[0];
    for (span, outcome) in [(miss, "miss"), (stale, "stale")] {
        assert_eq!(
            [&*span.name, &hex(&span.trace_id), &hex(&span.parent_span_id)],
            ["GET /users/{id}", TRACE, CLIENT_SPAN]
        );
        let keys = [
            "http.request.method",
            "http.route",
            "http.response.status_code",
            "url.scheme",
            "staleway.outcome",
        ];
        assert_eq!(
            keys.map(|key| attribute(&span.attributes, key)),
            ["GET", "/users/{id}", "200", "http", outcome]
        );
    }
    assert_eq!((&fetch.trace_id, &fetch.parent_span_id), (&miss.trace_id, &miss.span_id));
    assert_eq!(attribute(&fetch.attributes, "server.port"), origin.addr().port().to_string());
    assert!(refresh.parent_span_id.is_empty() && refresh.trace_id != stale.trace_id);
    assert_eq!((&refresh.links[0].trace_id, &refresh.links[0].span_id), (&stale.trace_id, &stale.span_id));
    assert_eq!((&refetch.trace_id, &refetch.parent_span_id), (&refresh.trace_id, &refresh.span_id));
    assert_eq!(attribute(&refetch.attributes, "error.type"), "503");
    assert_eq!(refetch.status.as_ref().unwrap().code(), StatusCode::Error);

    let sent = origin.seen();
    for (seen, span) in sent.iter().zip([fetch, refetch]) {
        seen.has("traceparent", &format!("00-{}-{}-01", hex(&span.trace_id), hex(&span.span_id)));
    }
    sent[0].has("tracestate", "a=1");
    sent[1].lacks("tracestate");
    let resource = exports(&collector)[0].resource_spans[0].resource.clone().unwrap();
    assert_eq!(attribute(&resource.attributes, "service.name"), "staleway");
    for seen in collector.seen() {
        assert_eq!(seen.has("content-type", "application/x-protobuf").target, "/v1/traces");
        assert!(!String::from_utf8_lossy(&seen.body).contains("hush"));
    }
}

#[test]
fn the_standard_variables_direct_it() {
    let variables = [
        ("STALEWAY_OTLP", "true"),
        ("OTEL_SERVICE_NAME", "edge"),
        ("OTEL_EXPORTER_OTLP_HEADERS", "x-team=a%20b"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json"),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
        ("OTEL_TRACES_SAMPLER", "parentbased_always_off"),
    ];
    let Traced { origin: _origin, collector, proxy } = start(&[], &variables);
    proxy.get("/root").send();
    proxy.get("/unsampled").header("traceparent", traceparent("00")).send();
    proxy.get("/sampled").header("traceparent", traceparent("01")).send();
    proxy.stop();
    let mut text = String::new();
    for seen in collector.seen() {
        seen.has("x-team", "a b").has("content-type", "application/json").has("content-encoding", "gzip");
        flate2::read::GzDecoder::new(&*seen.body).read_to_string(&mut text).unwrap();
    }
    assert!(["\"edge\"", "GET /sampled", TRACE].iter().all(|part| text.contains(part)), "{text}");
    assert!(!text.contains("/root") && !text.contains("/unsampled"), "{text}");

    let arguments = ["http://127.0.0.1:1", "--otlp", "--listen", "0", "--admin", "off"];
    run(&arguments, &[("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc")], "").ends(1, "http/protobuf");
}

#[test]
fn without_the_flag_nothing_is_sent_and_traceparent_passes_unchanged() {
    for (flags, variables) in [(&[][..], &[][..]), (&["--otlp"][..], &[("OTEL_SDK_DISABLED", "true")][..])] {
        let Traced { origin, collector, proxy } = start(flags, variables);
        proxy.get("/").header("traceparent", traceparent("01")).send().stored();
        proxy.stop();
        origin.last().has("traceparent", &traceparent("01"));
        collector.was_called(0);
    }
}

#[test]
fn a_signed_request_keeps_its_traceparent() {
    let Traced { origin, collector: _collector, proxy } = start(&["--otlp"], &[]);
    proxy.get("/").header("Signature", "sig1=:AA==:").header("traceparent", traceparent("01")).send();
    origin.last().has("traceparent", &traceparent("01"));
}

#[test]
fn a_collector_that_hangs_or_is_down_holds_up_no_request_and_no_exit() {
    let variables = [("OTEL_BSP_MAX_QUEUE_SIZE", "8"), ("OTEL_EXPORTER_OTLP_TIMEOUT", "600000")];
    let Traced { origin: _origin, collector, proxy } = start(&["--otlp"], &variables);
    let gate = Gate::new();
    collector.reply(Reply::nothing().held(&gate).cut());
    proxy.get("/").send().stored();
    gate.reached_by(1);
    for _ in 0..50 {
        proxy.get("/").send().is(200, "v1");
    }
    collector.go_down();
    gate.open();
    eventually("it warns", || proxy.log().contains("cannot send spans to the collector"));
    proxy.get("/").send().hit();
    assert_eq!(proxy.stop().matches("cannot send spans").count(), 1);
}
