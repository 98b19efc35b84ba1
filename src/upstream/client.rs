//! `UpstreamClient` sends a `ClientRequest` through its upstream's `Pool`, and returns the response as soon
//! as the head has arrived. It owns the two decisions that the pool does not make: how long to wait, and
//! whether a request that failed may be sent again.

use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{Either, poll_fn, select};
use http::uri::PathAndQuery;
use http::{Extensions, HeaderMap, Method, Request, Response};
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep_until};

use super::interim::InterimWatch;
use super::pool::{Delivery, Pool, Reuse, SendError};
use super::protocol::Protocol;
use super::request_body::{IdleTimeout, OutgoingBody};
use super::response_body::TimedBody;
use super::{errors, framing};
use crate::model::{BoxBody, FetchError, FetchErrorKind};
use crate::policy::Upstream;
use crate::tls::SetupError;

/// The head of a request. It is borrowed, so that each attempt can build its own copy.
pub struct ClientRequest<'a> {
    pub method: &'a Method,
    /// The path and query below the upstream's base path. It is empty, or starts with `/` or `?`.
    pub target: &'a str,
    /// Holds `Host` only where that is not the upstream's own.
    pub headers: &'a HeaderMap,
    /// The letter case of the header names, and where 1xx responses go.
    pub extensions: &'a Extensions,
    /// Whether sending the request twice does no harm.
    pub idempotent: bool,
}

/// The HTTP client of one upstream.
pub struct UpstreamClient {
    upstream: Arc<Upstream>,
    pool: Pool,
}

impl UpstreamClient {
    pub fn new(upstream: &Arc<Upstream>) -> Result<Self, SetupError> {
        let pool = Pool::new(upstream)
            .map_err(|error| SetupError(format!("upstream {}: {error}", upstream.name)))?;
        Ok(Self { upstream: upstream.clone(), pool })
    }

    /// Sends the request, and at most once more on a new connection. One `timeout` covers both attempts.
    pub async fn send(
        &self,
        head: ClientRequest<'_>,
        mut body: OutgoingBody,
    ) -> Result<Response<BoxBody>, FetchError> {
        let now = Instant::now();
        let protocol = Protocol::needed_by(head.headers);
        let idle_timeout = IdleTimeout::new(self.upstream.timeout).watching(&body);
        let mut timer = pin!(sleep_until(idle_timeout.deadline(now)));
        let mut body_for_resend = if head.idempotent { body.try_clone() } else { None };
        let mut reuse = Reuse::Allowed { now };
        let interim = Arc::<InterimWatch>::default();
        loop {
            let mut request = self.build_request(&head, body)?;
            interim.follow(&mut request);
            let sending = pin!(self.pool.send(request, protocol, reuse));
            let expired = poll_fn(|cx| interim.poll_expired(&idle_timeout, timer.as_mut(), cx));
            let sent = match select(sending, expired).await {
                Either::Left((sent, _)) => sent,
                Either::Right((failure, _)) => Err(SendError { failure, delivery: Delivery::Unknown }),
            };
            let error = match sent {
                Ok(mut response) => {
                    framing::check(&mut response, protocol == Protocol::Http1)?;
                    return Ok(response.map(|body| TimedBody::new(body, idle_timeout).boxed_unsync()));
                }
                Err(error) => error,
            };
            if let Some(failure) = idle_timeout.upload_failure() {
                return Err(failure);
            }
            body = match body_for_resend.take() {
                Some(body) if connection_was_closing(&error) => body,
                _ => return Err(error.failure),
            };
            // When one kept-alive connection has closed, the others probably have too.
            reuse = Reuse::Never;
            tracing::debug!(upstream = &*self.upstream.name, "a kept-alive connection closed; retrying");
        }
    }

    /// The request with only a path and query in its URI. The pool adds the host.
    fn build_request(
        &self,
        head: &ClientRequest<'_>,
        body: OutgoingBody,
    ) -> Result<Request<OutgoingBody>, FetchError> {
        let mut base: &str = &self.upstream.endpoint.base_path;
        if base.is_empty() && !head.target.starts_with('/') {
            base = "/";
        }
        let target = Bytes::from([base, head.target].concat());
        let target = PathAndQuery::from_maybe_shared(target).map_err(errors::from_address)?;
        let mut request = Request::new(body);
        *request.method_mut() = head.method.clone();
        *request.uri_mut() = target.into();
        *request.headers_mut() = head.headers.clone();
        *request.extensions_mut() = head.extensions.clone();
        framing::declare_length(&mut request);
        Ok(request)
    }
}

/// Whether the failure may say nothing about the upstream, only that this connection was being closed.
fn connection_was_closing(error: &SendError) -> bool {
    error.failure.kind == FetchErrorKind::Terminated
        && matches!(error.delivery, Delivery::Unprocessed | Delivery::UnknownOnReusedConnection)
}
