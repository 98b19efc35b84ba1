//! Calls that the proxy makes for itself, to a token endpoint or for a JWKS.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use http_body_util::{BodyExt, Limited};

use crate::cache::Payload;
use crate::policy::{ServiceUrl, Upstream};
use crate::upstream::client::{ClientRequest, UpstreamClient};

/// For the whole exchange.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 1 << 20;

pub struct ServiceCall<'a> {
    pub server: &'a Arc<Upstream>,
    pub method: Method,
    pub target: &'a str,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// The server of `url`. The upstream's `ca_file` holds for it only if it is on the upstream's host.
pub fn server(upstream: &Upstream, url: &ServiceUrl) -> Arc<Upstream> {
    let is_same_host = url.endpoint.authority.host() == upstream.endpoint.authority.host();
    Arc::new(Upstream {
        name: upstream.name.clone(),
        endpoint: url.endpoint.clone(),
        http2: upstream.http2,
        connect_timeout: upstream.connect_timeout,
        max_connection_age: upstream.max_connection_age,
        ca_file: if is_same_host { upstream.ca_file.clone() } else { None },
        ..Upstream::default()
    })
}

impl ServiceCall<'_> {
    /// Such calls are minutes apart, so each has a connection of its own.
    pub async fn send(mut self) -> Result<(StatusCode, Bytes), String> {
        let user_agent = HeaderValue::from_static(concat!("staleway/", env!("CARGO_PKG_VERSION")));
        self.headers.insert(header::USER_AGENT, user_agent);
        self.headers.entry(header::ACCEPT).or_insert(HeaderValue::from_static("application/json"));
        let exchange = async {
            let client =
                UpstreamClient::new(self.server, &self.server.endpoint).map_err(|error| error.to_string())?;
            let head = ClientRequest {
                extensions: &Default::default(),
                method: &self.method,
                target: self.target,
                headers: &self.headers,
                idempotent: false,
                timeout: CALL_TIMEOUT,
                deadline: None,
                sent: &Default::default(),
            };
            let response = client.send(head, Payload::Whole(self.body.clone())).await;
            let (head, body) = response.map_err(|error| error.failure.to_string())?.into_parts();
            let body = Limited::new(body, MAX_REPLY).collect().await.map_err(|error| error.to_string())?;
            Ok((head.status, body.to_bytes()))
        };
        let timed_out = |_| Err(format!("no answer in {} s", CALL_TIMEOUT.as_secs()));
        tokio::time::timeout(CALL_TIMEOUT, exchange).await.unwrap_or_else(timed_out)
    }
}
