//! One call to an HTTP upstream, from its request to its response's head.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{CONTENT_LENGTH, HOST, PROXY_AUTHORIZATION, TRANSFER_ENCODING};
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri};
use http_body::Body;
use http_body_util::BodyExt;
use thread_local::ThreadLocal;
use tokio::time::{Instant, sleep_until};

use super::connect::Destination;
use super::framing;
use super::pool::{Connection, Pools, Protocol};
use super::request_body::{IdleTimeout, OutgoingBody};
use super::response_body::TimedBody;
use crate::cache::{Origin, OriginRequest, Payload};
use crate::model::{BoxBody, FetchError, FetchErrorKind};
use crate::policy::Upstream;
use crate::tls::SetupError;

pub struct HttpOrigin {
    upstream: Arc<Upstream>,
    destination: Arc<Destination>,
    pools: Pools,
    /// The upstream's name as URI and as `Host`. A copy a thread, since every request counts references to it.
    names: ThreadLocal<(Authority, HeaderValue)>,
}

impl Origin for HttpOrigin {
    fn fetch<'a>(&'a self, call: OriginRequest<'a>) -> BoxFuture<'a, Result<Response<BoxBody>, FetchError>> {
        Box::pin(self.exchange(call))
    }
}

impl HttpOrigin {
    pub fn new(upstream: &Arc<Upstream>) -> Result<Self, SetupError> {
        let destination = Destination::new(upstream)
            .map(Arc::new)
            .map_err(|error| SetupError(format!("upstream {}: {error}", upstream.name)))?;
        let pools = Pools::new(destination.clone(), upstream.max_connection_age);
        Ok(Self { upstream: upstream.clone(), destination, pools, names: ThreadLocal::new() })
    }

    async fn exchange(&self, call: OriginRequest<'_>) -> Result<Response<BoxBody>, FetchError> {
        let OriginRequest { method, target, headers, payload, idempotent } = call;
        let (protocol, now) = (Protocol::needed_by(headers), Instant::now());
        let mut idle_timeout = IdleTimeout::new(self.upstream.timeout);
        let (mut spare, mut body) = match payload {
            Payload::Whole(bytes) => (idempotent.then(|| bytes.clone()), OutgoingBody::Whole(bytes)),
            Payload::Streaming(stream) => (None, idle_timeout.follow(stream, now)),
        };
        let (mut timer, mut on) = (pin!(sleep_until(idle_timeout.deadline(now))), Connection::Any { now });
        loop {
            let mut request = Request::new(body);
            (*request.method_mut(), *request.headers_mut()) = (method.clone(), headers.clone());
            *request.uri_mut() = self.address(target, request.headers_mut(), protocol).map_err(|error| {
                FetchError::new(FetchErrorKind::Internal, format!("the request cannot be addressed: {error}"))
            })?;
            declare_length(&mut request);
            let mut sending = pin!(self.pools.send(protocol, request, on));
            let outcome = poll_fn(|cx| match sending.as_mut().poll(cx) {
                Poll::Pending => {
                    idle_timeout.poll_expired(timer.as_mut(), cx, "response").map(|it| Err(it.into()))
                }
                outcome => outcome,
            });
            let error = match outcome.await {
                Ok(mut response) => {
                    framing::check(&mut response, protocol == Protocol::Http1)?;
                    return Ok(response.map(|body| TimedBody::new(body, idle_timeout).boxed_unsync()));
                }
                Err(error) => error,
            };
            let failure = idle_timeout.upload_failure().unwrap_or(error.failure);
            let retry =
                spare.take().filter(|_| error.may_be_race && failure.kind == FetchErrorKind::Terminated);
            (body, on) = (OutgoingBody::Whole(retry.ok_or(failure)?), Connection::New);
            tracing::debug!(upstream = &*self.upstream.name, "a kept-alive connection closed; retrying");
        }
    }

    /// Where HTTP/2 may be spoken the host goes into the URI alone, from which the client derives `Host` or
    /// `:authority`. The pool is keyed on the URI, so elsewhere it keeps the upstream's own name.
    fn address(&self, target: &str, headers: &mut HeaderMap, protocol: Protocol) -> http::Result<Uri> {
        let endpoint = &self.upstream.endpoint;
        let (own_authority, own_host) = self.names.get_or_try(|| {
            let name = endpoint.authority.as_str();
            http::Result::Ok((name.parse()?, name.parse()?))
        })?;
        let base =
            if endpoint.base_path.is_empty() && !target.starts_with('/') { "/" } else { &endpoint.base_path };
        let target = PathAndQuery::from_maybe_shared(Bytes::from([base, target].concat()))?;
        let may_be_http2 = protocol == Protocol::Http2 || (endpoint.tls && protocol == Protocol::Negotiated);
        if !may_be_http2 {
            headers.entry(HOST).or_insert_with(|| own_host.clone());
        }
        if self.destination.is_plain(protocol) {
            return Ok(target.into());
        }
        if let Some(authorization) = self.destination.relay_authorization(protocol) {
            headers.insert(PROXY_AUTHORIZATION, authorization.clone());
        }
        let authority = match may_be_http2.then(|| headers.remove(HOST)).flatten() {
            Some(host) => Authority::try_from(host.as_bytes())?,
            None => own_authority.clone(),
        };
        let scheme = if endpoint.tls { Scheme::HTTPS } else { Scheme::HTTP };
        Uri::builder().scheme(scheme).authority(authority).path_and_query(target).build()
    }
}

/// hyper trusts a stated length over the body's, states none for an empty POST (which some servers answer
/// with 411), and drops a GET's body of unknown length unless told to chunk it.
fn declare_length(request: &mut Request<OutgoingBody>) {
    let (body, is_stated) = (request.body(), request.headers().contains_key(CONTENT_LENGTH));
    let length = match body {
        OutgoingBody::Whole(bytes) => bytes.len(),
        _ if body.is_end_stream() => 0,
        _ => {
            if body.size_hint().exact().is_none() && !is_stated {
                request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            return;
        }
    };
    if is_stated || matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH) {
        request.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
}
