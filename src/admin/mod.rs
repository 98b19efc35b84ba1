//! The admin listener: health checks, Prometheus metrics, the JSON API and the dashboard.
//!
//! [`Admin`] routes each request. It reads the cache directly, and reaches the rest of the running proxy through
//! [`Control`], which `app` implements. The API replies with the structs of [`schema`], which the commands in `cli`
//! read. All of this runs on a thread of its own, so it never delays a hit.

mod api;
mod dashboard;
mod metrics;
mod reply;
pub mod schema;
mod tiers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request, Response, StatusCode, Uri};
use hyper::body::Incoming;

use self::api::auth;
use self::api::params::Params;
use self::reply::{ApiError, ApiResult};
pub use self::schema::Readiness;
use self::schema::{ReloadReply, TestReply};
use crate::cache::{Backend, Cache};
use crate::config::Config;
use crate::model::{BoxBody, Purge, whole};
use crate::proxy::Probe;

/// What the admin routes need of the running proxy.
pub trait Control: Send + Sync {
    /// The config that is in force.
    fn config(&self) -> Arc<Config>;
    /// The backends of that config's upstreams.
    fn backends(&self) -> Vec<Arc<Backend>>;
    fn readiness(&self) -> Readiness;
    /// Reads the config again, and returns the keys that changed but need a restart.
    fn reload(&self) -> Result<Vec<&'static str>, String>;
    /// Names the test that later requests belong to, under `record` and `replay`.
    fn begin_test(&self, name: &str) -> Result<(), &'static str>;
    /// Routes and classifies a request without sending it.
    fn probe(&self, request: Request<Bytes>) -> Result<Probe, String>;
    /// The purges that remove every entry of a client's URL.
    fn purges_of(&self, uri: &Uri) -> Vec<Purge>;
}

pub struct Admin {
    cache: Arc<Cache>,
    control: Arc<dyn Control>,
    started: Instant,
    started_at: SystemTime,
}

impl Admin {
    pub fn new(cache: Arc<Cache>, control: Arc<dyn Control>) -> Arc<Self> {
        Arc::new(Self { cache, control, started: Instant::now(), started_at: SystemTime::now() })
    }

    /// `peer` is `None` on a Unix socket.
    pub async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
        peer: Option<SocketAddr>,
    ) -> Response<BoxBody> {
        let (head, body) = request.into_parts();
        let response = self.route(&head, body, peer).await;
        reply::finish(response.unwrap_or_else(|error| error.into_response().map(whole)), &head.method)
    }

    async fn route(
        &self,
        head: &Parts,
        body: Incoming,
        peer: Option<SocketAddr>,
    ) -> Result<Response<BoxBody>, ApiError> {
        let path = head.uri.path();
        if path.starts_with("/api/") {
            auth::authorize(head, peer, self.control.config().admin.token.as_ref())?;
        }
        let reads = head.method == Method::GET || head.method == Method::HEAD;
        let get = || {
            if reads { Params::from_query(&head.uri) } else { Err(ApiError::method_not_allowed("GET, HEAD")) }
        };
        let post = async || match head.method {
            Method::POST => Params::from_body(&head.uri, body).await,
            _ => Err(ApiError::method_not_allowed("POST")),
        };
        if let Some(rest) = path.strip_prefix("/api/entries/") {
            get()?.allow(&[])?;
            return self.entry(rest).await;
        }
        let response = match path {
            "/healthz" => get().map(|_| reply::text(StatusCode::OK, "ok\n")),
            "/readyz" => get().map(|_| self.ready()),
            "/metrics" => get().map(|_| self.metrics()),
            "/api/stats" => get().map(|_| self.stats()),
            "/api/recent" => self.recent(&get()?),
            "/api/routes" => self.routes(&get()?),
            "/api/entries" => self.entries(get()?).await,
            "/api/explain" if reads => self.explain(get()?).await,
            "/api/explain" => self.explain(post().await?).await,
            "/api/purge" => self.purge(post().await?).await,
            "/api/warm" => self.warm(post().await?).await,
            "/api/test" => post().await.and_then(|params| self.begin_test(&params)),
            "/api/reload" => post().await.and_then(|params| self.reload(&params)),
            _ => match dashboard::file(path) {
                Some(file) => get().map(|_| file),
                None => {
                    Err(ApiError::new(StatusCode::NOT_FOUND, "no such route on Staleway's admin listener"))
                }
            },
        };
        Ok(response?.map(whole))
    }

    fn ready(&self) -> Response<Bytes> {
        match self.control.readiness() {
            Readiness::Ready => reply::text(StatusCode::OK, "ready\n"),
            Readiness::Warming => reply::text(StatusCode::SERVICE_UNAVAILABLE, "warming\n"),
            Readiness::Stopping => reply::text(StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
        }
    }

    fn begin_test(&self, params: &Params) -> ApiResult {
        params.allow(&["name"])?;
        let name = params.text("name")?;
        let name =
            name.ok_or_else(|| ApiError::bad_request("`name` is missing; an empty one ends the test"))?;
        self.control.begin_test(name).map_err(|cause| ApiError::new(StatusCode::NOT_FOUND, cause))?;
        Ok(reply::json(&TestReply { name: name.into() }))
    }

    fn reload(&self, params: &Params) -> ApiResult {
        params.allow(&[])?;
        let needs_restart = self.control.reload().map_err(ApiError::bad_request)?;
        let warnings = self.control.config().warnings();
        Ok(reply::json(&ReloadReply {
            reloaded: true,
            needs_restart: needs_restart.into_iter().map(String::from).collect(),
            warnings,
        }))
    }
}
