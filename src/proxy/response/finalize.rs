//! The last step of every response.
//!
//! [`ResponseFinalizer`] takes a [`ProxyResponse`], points its links at the client's [`PublicOrigin`], records it in
//! the metrics and the access log, and adds `Cache-Status`. None of these changes reaches the store.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use http::{Extensions, HeaderMap, HeaderValue, Method, Response, StatusCode, header};

use super::{body_urls, cache_status};
use crate::cache::Backend;
use crate::http::trace_context::TraceParent;
use crate::model::{CacheUse, Outcome};
use crate::policy::Policy;
use crate::proxy::request::forwarding::{self, Peer};
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::problem::Problem;
use crate::rules::key::query;
use crate::rules::links;
use crate::telemetry::{AccessRecord, Telemetry};

pub struct ProxyResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// For hyper: the reason phrase, and the letter case of the header names.
    pub extensions: Extensions,
    pub body: ProxyBody,
    pub outcome: Outcome,
    pub cache_use: CacheUse,
}

/// Among a response's extensions, it says that decoding made the ETag weak.
#[derive(Clone)]
pub struct WeakenedEtag;

/// When a request came, and from where.
#[derive(Clone, Copy)]
pub struct RequestContext {
    pub began: Instant,
    pub client: Option<IpAddr>,
    /// The request's own span under `--otlp`, and else the client's.
    pub trace: Option<TraceParent>,
    /// The client's span, under `--otlp`.
    pub parent_span: Option<[u8; 8]>,
}

impl RequestContext {
    /// The context of a request that arrives now.
    pub fn new(peer: Peer) -> Self {
        Self {
            began: Instant::now(),
            client: peer.address.map(|address| address.ip().to_canonical()),
            trace: None,
            parent_span: None,
        }
    }

    /// Logs and answers a request that reaches no upstream. The log leaves out the query, which may hold secrets.
    pub fn reject(
        self,
        telemetry: &Telemetry,
        method: &Method,
        path: &str,
        problem: Problem,
    ) -> Response<ProxyBody> {
        let answer = problem.into_answer(method == Method::HEAD);
        telemetry.record(&self.access_record(method, path, &answer));
        ResponseFinalizer::unrouted(answer)
    }

    /// The access log's record of a request that ends now, without its upstream and mount.
    pub fn access_record<'a>(
        self,
        method: &'a Method,
        target: &'a str,
        answer: &'a ProxyResponse,
    ) -> AccessRecord<'a> {
        let &ProxyResponse { status, outcome, .. } = answer;
        let client = self.client;
        let ended = Instant::now();
        let took = ended - self.began;
        AccessRecord {
            client,
            method,
            upstream: "",
            mount: "",
            target,
            status,
            outcome,
            ended,
            took,
            cache_use: &answer.cache_use,
            trace: self.trace,
            parent_span: self.parent_span,
            route: None,
            by: None,
        }
    }
}

/// The address at which the client sees the proxy.
pub struct PublicOrigin {
    pub host: Option<HeaderValue>,
    pub tls: bool,
    /// The client addresses the upstream itself, so no URL is rewritten.
    pub is_intercepted: bool,
}

impl PublicOrigin {
    /// As a trusted proxy tells it, and else as the request came to us.
    pub fn claimed(headers: &HeaderMap, host: Option<&HeaderValue>, tls: bool) -> Self {
        let (claimed_host, scheme) = forwarding::claimed_site(headers);
        let tls = scheme.map_or(tls, |scheme| scheme.as_bytes().eq_ignore_ascii_case(b"https"));
        Self {
            host: claimed_host.filter(forwarding::is_valid_host).or_else(|| host.cloned()),
            tls,
            is_intercepted: false,
        }
    }

    /// The scheme and host, or an empty string if the client named no host.
    pub fn origin(&self) -> String {
        let scheme = if self.tls { "https" } else { "http" };
        match self.host.as_ref().and_then(|host| host.to_str().ok()) {
            Some(host) => format!("{scheme}://{host}"),
            None => String::new(),
        }
    }
}

pub struct ResponseFinalizer<'a> {
    pub telemetry: &'a Telemetry,
    pub context: RequestContext,
    pub method: &'a Method,
    pub backend: &'a Backend,
    pub policy: &'a Arc<Policy>,
    pub target: &'a str,
    pub public_origin: &'a PublicOrigin,
}

impl ResponseFinalizer<'_> {
    pub fn apply(&self, mut answer: ProxyResponse) -> Response<ProxyBody> {
        if answer.headers.keys().any(links::holds_links) {
            self.adjust_links(&mut answer.headers);
        }
        if self.backend.upstream.rewrite_body_urls && !self.public_origin.is_intercepted {
            body_urls::rewrite(&mut answer, &self.backend.upstream, &self.public_origin.origin());
        }
        if answer.extensions.remove::<WeakenedEtag>().is_some()
            && let Some(etag) = answer.headers.get(header::ETAG)
        {
            self.backend.weakened_etags.insert(self.target, etag.as_bytes());
        }
        self.record(&answer);
        Self::unrouted(answer)
    }

    fn record(&self, answer: &ProxyResponse) {
        let target = query::shown(self.policy, self.target);
        let upstream = &self.backend.upstream;
        let unrouted = self.context.access_record(self.method, &target, answer);
        let metrics = &self.backend.metrics;
        metrics.request(answer.outcome, unrouted.took, &answer.cache_use);
        let route = answer.cache_use.route.unwrap_or_else(|| metrics.routes.id_of(self.target));
        metrics.routes.request(route, answer.outcome.is_hit());
        self.telemetry.record(&AccessRecord {
            upstream: &upstream.name,
            mount: &upstream.mount,
            route: Some((upstream, self.policy)),
            ..unrouted
        });
    }

    pub fn unrouted(
        ProxyResponse { status, headers, extensions, body, outcome, .. }: ProxyResponse,
    ) -> Response<ProxyBody> {
        let mut response = Response::new(body);
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        *response.extensions_mut() = extensions;
        cache_status::add(&mut response, outcome);
        response
    }

    fn adjust_links(&self, headers: &mut HeaderMap) {
        let upstream = &self.backend.upstream;
        let public_origin = self.public_origin.origin();
        links::change_all(headers, |url| {
            let url = links::with_secrets(self.policy, self.target, url);
            if !upstream.rewrite_links || self.public_origin.is_intercepted {
                return url;
            }
            links::towards_proxy(upstream, &public_origin, &url).unwrap_or(url)
        });
    }
}
