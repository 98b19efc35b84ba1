//! [`CollectorClient`] posts batches of spans to an OpenTelemetry collector, for the SDK's exporter.
//!
//! It connects as to an upstream, so TLS and forward proxies work alike. It runs on the SDK's own thread.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use opentelemetry_http::{HttpClient, HttpError};

use super::connect::Connector;
use super::protocol::Protocol;
use crate::policy::{Endpoint, Identity, Upstream};
use crate::telemetry::exporter_variable;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct CollectorClient {
    /// A run of failures is logged once.
    is_failing: AtomicBool,
}

#[async_trait::async_trait]
impl HttpClient for CollectorClient {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let result = post_blocking(request);
        let failure = match &result {
            Ok(response) if response.status().is_success() => None,
            Ok(response) => Some(format!("it answered {}", response.status())),
            Err(error) => Some(error.to_string()),
        };
        match (self.is_failing.swap(failure.is_some(), Relaxed), failure) {
            (false, Some(cause)) => tracing::warn!("cannot send spans to the collector: {cause}"),
            (true, None) => tracing::info!("the collector takes spans again"),
            _ => {}
        }
        result
    }
}

/// The SDK's thread has no runtime. Batches are seconds apart, so each has its own, and its own connection.
fn post_blocking(request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
    let millis =
        exporter_variable("TIMEOUT").and_then(|millis| millis.parse().ok()).filter(|millis| *millis > 0);
    let timeout = millis.map_or(DEFAULT_TIMEOUT, Duration::from_millis);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async { tokio::time::timeout(timeout, post(request, timeout)).await });
    result.map_err(|_| "it did not answer in time")?
}

async fn post(mut request: Request<Bytes>, timeout: Duration) -> Result<Response<Bytes>, HttpError> {
    let collector = Arc::new(as_upstream(request.uri(), timeout)?);
    let connector = Connector::new(&collector, &collector.endpoint).map_err(|error| error.0)?;
    let socket = connector.connect(Protocol::Http1).await?.socket;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
    tokio::spawn(connection);

    request.headers_mut().insert(header::HOST, HeaderValue::from_str(collector.endpoint.authority.as_str())?);
    *request.uri_mut() = request.uri().path_and_query().map_or("/", |target| target.as_str()).parse()?;
    let (head, body) = sender.send_request(request.map(Full::new)).await?.into_parts();
    Ok(Response::from_parts(head, Limited::new(body, MAX_REPLY).collect().await?.to_bytes()))
}

fn as_upstream(uri: &Uri, connect_timeout: Duration) -> Result<Upstream, HttpError> {
    let authority = match (uri.scheme_str(), uri.authority()) {
        (Some("http" | "https"), Some(authority)) if !authority.as_str().contains('@') => authority.clone(),
        _ => return Err("its endpoint must be an http:// or https:// URL with no user name".into()),
    };
    let identity = exporter_variable("CLIENT_CERTIFICATE").zip(exporter_variable("CLIENT_KEY"));
    Ok(Upstream {
        endpoint: Endpoint { tls: uri.scheme_str() == Some("https"), authority, ..Endpoint::default() },
        connect_timeout,
        ca_file: exporter_variable("CERTIFICATE").map(Into::into),
        client_identity: identity.map(|(cert, key)| Identity { cert: cert.into(), key: key.into() }),
        ..Upstream::default()
    })
}
