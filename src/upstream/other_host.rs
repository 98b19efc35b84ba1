//! Connections to a host that is no upstream, for a client that uses the listener as its forward proxy. Like all
//! others, they go through the forward proxy that the environment names.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::request::Parts;
use http::uri::Authority;
use http_body::Body;
use tokio::net::TcpStream;

use super::client::{ClientRequest, UpstreamClient};
use super::connect;
use crate::cache::Payload;
use crate::http::hosts::{HostPort, default_port};
use crate::model::{BoxBody, FetchError, FetchErrorKind};
use crate::policy::{Endpoint, Upstream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// The client has a timeout of its own, and ends the exchange by leaving.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60 * 60);

pub async fn connect(server: &HostPort) -> Result<TcpStream, FetchError> {
    let authority = server.to_string().parse().map_err(internal)?;
    match tokio::time::timeout(CONNECT_TIMEOUT, connect::open_tcp(authority, CONNECT_TIMEOUT)).await {
        Ok(connected) => connected,
        Err(_) => {
            Err(FetchError::new(FetchErrorKind::ConnectTimeout, format!("connecting to {server} timed out")))
        }
    }
}

/// Sends one request, on a connection of its own.
pub async fn send(
    server: &HostPort,
    tls: bool,
    head: &Parts,
    body: BoxBody,
) -> Result<Response<BoxBody>, FetchError> {
    let name = server.to_string();
    let authority = name.strip_suffix(&format!(":{}", default_port(tls))).unwrap_or(&name);
    let authority: Authority = authority.parse().map_err(internal)?;
    let upstream = Arc::new(Upstream {
        name: name.into(),
        endpoint: Endpoint { tls, authority, ..Endpoint::default() },
        connect_timeout: CONNECT_TIMEOUT,
        max_connection_age: IDLE_TIMEOUT,
        ..Upstream::default()
    });
    let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
    let request = ClientRequest {
        method: &head.method,
        target,
        headers: &head.headers,
        extensions: &head.extensions,
        idempotent: false,
        timeout: IDLE_TIMEOUT,
        deadline: None,
        sent: &Default::default(),
    };
    let body = if body.is_end_stream() { Payload::Whole(Bytes::new()) } else { Payload::Streaming(body) };
    let client = UpstreamClient::new(&upstream, &upstream.endpoint).map_err(internal)?;
    client.send(request, body).await.map_err(|error| error.failure)
}

pub(super) fn internal(cause: impl std::fmt::Display) -> FetchError {
    FetchError::new(FetchErrorKind::Internal, cause.to_string())
}
