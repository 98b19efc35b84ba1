//! `UpstreamClient` sends a `ClientRequest` through its upstream's `Pool`, and returns the response as soon
//! as the head has arrived. It owns the two decisions that the pool does not make: how long to wait, and
//! whether a request that failed may be sent again.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{Either, poll_fn, select};
use http::uri::PathAndQuery;
use http::{Extensions, HeaderMap, Method, Request, Response};
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep_until};

use super::interim::InterimWatch;
use super::pool::{Delivery, Pool, Reuse, SendError, SentCount, StreamSlot};
use super::protocol::Protocol;
use super::request_body::{IdleTimeout, OutgoingBody};
use super::response_body::TimedBody;
use super::{errors, framing};
use crate::cache::{Payload, Resendable};
use crate::model::{BoxBody, FetchError, FetchErrorKind};
use crate::policy::{Endpoint, Upstream};
use crate::tls::SetupError;

/// How often a request is sent again because HTTP/2 says that it was not processed.
const MAX_UNPROCESSED: usize = 8;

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
    pub timeout: Duration,
    /// When to stop waiting for the response's head, if that is sooner than `timeout`.
    pub deadline: Option<Instant>,
    pub sent: &'a SentCount,
}

/// The HTTP client of one of an upstream's URLs.
pub struct UpstreamClient {
    upstream: Arc<Upstream>,
    base_path: String,
    pool: Pool,
}

impl UpstreamClient {
    pub fn new(upstream: &Arc<Upstream>, endpoint: &Endpoint) -> Result<Self, SetupError> {
        let pool = Pool::new(upstream, endpoint)
            .map_err(|error| SetupError(format!("upstream {}: {error}", upstream.name)))?;
        Ok(Self { upstream: upstream.clone(), base_path: endpoint.base_path.clone(), pool })
    }

    /// Sends the request, and again if it met a connection that was closing. One `timeout` covers all attempts.
    pub async fn send(
        &self,
        head: ClientRequest<'_>,
        payload: Payload,
    ) -> Result<Response<BoxBody>, SendError> {
        let now = Instant::now();
        let protocol = Protocol::needed_by(head.headers, self.upstream.http2);
        let deadline = head.deadline.map_or(now + head.timeout, |deadline| deadline.min(now + head.timeout));
        let mut timer = pin!(sleep_until(deadline));
        let (resendable, mut payload) = Resendable::new(payload);
        let mut reuse = Reuse::Allowed { now };
        let interim = Arc::<InterimWatch>::default();
        let mut unprocessed = 0;
        let mut may_have_arrived = None;
        loop {
            let body = OutgoingBody::from(payload);
            let idle_timeout = IdleTimeout::new(head.timeout).watching(&body);
            let mut request = self.build_request(&head, body).map_err(SendError::not_sent)?;
            interim.follow(&mut request);
            let sending = pin!(self.pool.send(request, protocol, reuse, head.sent));
            let expired = poll_fn(|cx| interim.poll_expired(&idle_timeout, timer.as_mut(), cx));
            let sent = match select(sending, expired).await {
                Either::Left((sent, _)) => sent,
                Either::Right((failure, _)) => Err(SendError::unknown(failure)),
            };
            let error = match sent {
                Ok(mut response) => {
                    framing::check(&mut response, protocol == Protocol::Http1).map_err(SendError::unknown)?;
                    let stream = response.extensions_mut().remove::<StreamSlot>();
                    return Ok(
                        response.map(|body| TimedBody::new(body, idle_timeout).on(stream).boxed_unsync())
                    );
                }
                Err(error) => error,
            };
            if let Some(failure) = idle_timeout.upload_failure() {
                return Err(SendError::unknown(failure));
            }
            let may_resend = error.failure.kind == FetchErrorKind::Terminated
                && match error.delivery {
                    Delivery::Unprocessed => unprocessed < MAX_UNPROCESSED,
                    Delivery::UnknownOnReusedConnection => head.idempotent && may_have_arrived.is_none(),
                    Delivery::NotSent | Delivery::Unknown => false,
                };
            let again = if may_resend { resendable.again() } else { None };
            let Some(again) = again else {
                // That the last attempt was not sent must not hide that an earlier one may have been.
                return Err(if error.was_not_processed() {
                    may_have_arrived.unwrap_or(error)
                } else {
                    error
                });
            };
            payload = again;
            if error.was_not_processed() {
                unprocessed += 1;
            } else {
                // When one kept-alive connection has closed, the others probably have too.
                reuse = Reuse::NotIdle { now };
                may_have_arrived = Some(error);
            }
            tracing::debug!(
                upstream = &*self.upstream.name,
                "a connection was closing; sending the request again"
            );
        }
    }

    /// The request with only a path and query in its URI. The pool adds the host.
    fn build_request(
        &self,
        head: &ClientRequest<'_>,
        body: OutgoingBody,
    ) -> Result<Request<OutgoingBody>, FetchError> {
        let mut base: &str = &self.base_path;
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
