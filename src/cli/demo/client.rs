//! The demo's client, which times what it asks for.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;

#[derive(Clone)]
pub struct Client(hyper_util::client::legacy::Client<HttpConnector, Empty<Bytes>>);

pub struct TimedResponse {
    pub status: StatusCode,
    /// Empty if the reply did not come through the proxy.
    pub cache_status: String,
    pub body: String,
    /// From sending the request to the body's last byte.
    pub took: Duration,
}

impl Client {
    pub fn new() -> Self {
        Self(hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build_http())
    }

    pub async fn get(&self, address: SocketAddr, path: &str) -> Result<TimedResponse, String> {
        let url = format!("http://{address}{path}");
        let reply = async { self.send(Request::get(&url).body(Empty::new())?).await };
        reply.await.map_err(|error| format!("GET {url} failed: {error}"))
    }

    pub async fn send(
        &self,
        request: Request<Empty<Bytes>>,
    ) -> Result<TimedResponse, Box<dyn std::error::Error>> {
        let start = Instant::now();
        let (head, body) = self.0.request(request).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        let cache_status = head.headers.get("cache-status").and_then(|value| value.to_str().ok());
        Ok(TimedResponse {
            took: start.elapsed(),
            status: head.status,
            cache_status: cache_status.unwrap_or_default().into(),
            body: String::from_utf8_lossy(&body).trim().into(),
        })
    }
}
