//! The standard `OTEL_*` variables. The OpenTelemetry crates read most of them, and this reads the rest.

use opentelemetry::{Key, KeyValue};
use opentelemetry_http::HttpClient;
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;

/// An exporter's setting, such as `TIMEOUT`. The variable for traces beats the one for every signal.
pub fn exporter_variable(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// `None` if the variables turn traces off.
pub(super) fn exporter(client: impl HttpClient + 'static) -> Result<Option<SpanExporter>, String> {
    let says = |name, value| variable(name).is_some_and(|set| set.eq_ignore_ascii_case(value));
    if says("OTEL_SDK_DISABLED", "true") || says("OTEL_TRACES_EXPORTER", "none") {
        return Ok(None);
    }
    let protocol = match exporter_variable("PROTOCOL").map(|name| name.to_ascii_lowercase()).as_deref() {
        None | Some("http/protobuf") => Protocol::HttpBinary,
        Some("http/json") => Protocol::HttpJson,
        Some(other) => {
            return Err(format!(
                "OTEL_EXPORTER_OTLP_PROTOCOL is `{other}`, but spans are sent only as http/protobuf or http/json; \
                 a collector usually takes those on port 4318"
            ));
        }
    };
    let builder = SpanExporter::builder().with_http().with_http_client(client).with_protocol(protocol);
    builder.build().map(Some).map_err(|error| error.to_string())
}

/// What the variables say of this process, with `staleway` as the service's name unless they give another.
pub(super) fn resource() -> Resource {
    let detected = Resource::builder().build();
    let name = detected.get(&Key::from_static_str("service.name"));
    if name.is_some_and(|name| !name.as_str().starts_with("unknown_service")) {
        return detected;
    }
    let version = KeyValue::new("service.version", env!("CARGO_PKG_VERSION"));
    Resource::builder().with_service_name("staleway").with_attribute(version).build()
}
