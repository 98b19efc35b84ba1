//! A slow, flaky API that states no freshness. It knows nothing of the proxy.
//!
//! | request | reply |
//! | --- | --- |
//! | `GET /weather/CITY`, `GET /prices/ITEM` | a made-up reading after [`DELAY`] |
//! | `GET /flaky` | the same, but every other call is a 503 |
//! | `/shop/...` | see [`shop`] |
//! | `POST /outage/start`, `POST /outage/end` | between the two, every reading is a 503 |

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::shop;

pub const DELAY: Duration = Duration::from_millis(1500);

/// It serves for as long as the runtime that started it runs.
pub struct DemoApi {
    address: SocketAddr,
    state: Arc<ApiState>,
}

#[derive(Default)]
struct ApiState {
    calls: AtomicU64,
    flaky_calls: AtomicU64,
    shop_calls: AtomicU64,
    down: AtomicBool,
}

impl DemoApi {
    pub async fn start(address: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        let api = Self { address: listener.local_addr()?, state: Arc::default() };
        tokio::spawn(accept(listener, api.state.clone()));
        Ok(api)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// How many readings have been asked for.
    pub fn calls(&self) -> u64 {
        self.state.calls.load(SeqCst)
    }

    pub fn set_down(&self, down: bool) {
        self.state.down.store(down, SeqCst);
    }
}

async fn accept(listener: TcpListener, state: Arc<ApiState>) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely out of file descriptors, which retrying at once does not mend.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let state = state.clone();
        let service = service_fn(move |request| respond(state.clone(), request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn respond(
    state: Arc<ApiState>,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let segments: Vec<_> = request.uri().path().split('/').skip(1).collect();
    let mut headers: &[_] = &[];
    let (status, body) = match (request.method(), segments.as_slice()) {
        (&Method::GET | &Method::HEAD, ["weather", city]) => {
            state.read(false, |call| json!({ "city": city, "celsius": 11 + call % 17 })).await
        }
        (&Method::GET | &Method::HEAD, ["prices", item]) => {
            state.read(false, |call| json!({ "item": item, "cents": 250 + call % 50 })).await
        }
        (&Method::GET | &Method::HEAD, ["flaky"]) => {
            let fails = state.flaky_calls.fetch_add(1, SeqCst) % 2 == 1;
            state.read(fails, |call| json!({ "call": call })).await
        }
        (_, ["shop", ..]) if state.down.load(SeqCst) => unavailable(),
        (_, ["shop", path @ ..]) => {
            let (status, body);
            (status, headers, body) =
                shop::answer(path, request.headers(), state.shop_calls.fetch_add(1, SeqCst)).await;
            (status, body)
        }
        (&Method::POST, ["outage", change @ ("start" | "end")]) => {
            state.down.store(*change == "start", SeqCst);
            (StatusCode::OK, json!({ "down": *change == "start" }))
        }
        _ => (StatusCode::NOT_FOUND, json!({ "try": ["/weather/oslo", "/prices/tea", "/flaky"] })),
    };
    let mut response = Response::new(Full::from(format!("{body}\n")));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    for (name, value) in headers {
        response.headers_mut().insert(*name, HeaderValue::from_static(value));
    }
    Ok(response)
}

fn unavailable() -> (StatusCode, Value) {
    (StatusCode::SERVICE_UNAVAILABLE, json!({ "error": "down" }))
}

impl ApiState {
    async fn read(&self, fails: bool, reading: impl FnOnce(u64) -> Value) -> (StatusCode, Value) {
        let call = self.calls.fetch_add(1, SeqCst);
        if fails || self.down.load(SeqCst) {
            return unavailable();
        }
        tokio::time::sleep(DELAY).await;
        (StatusCode::OK, reading(call))
    }
}
