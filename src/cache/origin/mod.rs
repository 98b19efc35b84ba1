//! The way from the cache to an upstream.
//!
//! An [`Origin`] is a tower service that sends an [`OriginRequest`]. The `upstream` module has the real one, and the
//! simulation a scripted one. A [`Backend`] wraps an upstream's origin in the cache's own layers: `retry`, the limits,
//! and then `observe`. It also holds the [`Health`] of the upstream's URLs.

mod backend;
mod call_span;
mod health;
mod observe;
mod resendable;
mod retry;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, Response, header};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tower::util::BoxCloneSyncService;

pub use self::backend::Backend;
pub use self::call_span::CallSpan;
pub use self::health::{Health, HealthProbe, UrlHealth};
pub use self::resendable::Resendable;
use super::UpstreamRequest;
use super::coalesce::Flight;
use super::limits::Admission;
use super::limits::share::ShareGuard;
use crate::model::{BoxBody, CredentialHash, FetchError, FetchErrorKind, Timestamp};

/// However many 1xx responses a refresh gets, it waits for its head no longer than this many times its timeout.
const MAX_REFRESH_TIMEOUTS: u32 = 10;

/// Its future resolves at the response's head. The future and the body each have a timeout of their own.
pub type Origin = BoxCloneSyncService<OriginRequest, Response<BoxBody>, FetchError>;

/// One call to an upstream.
pub struct OriginRequest {
    pub request: Arc<UpstreamRequest>,
    /// Sent in place of the request's own headers, if they are given.
    pub changed_headers: Option<HeaderMap>,
    pub caller: CredentialHash,
    pub payload: Payload,
    /// Whether sending it twice does no harm.
    pub idempotent: bool,
    pub purpose: Purpose,
    /// When to stop waiting for the response's head, if that is sooner than the timeout.
    pub deadline: Option<Instant>,
    /// An earlier attempt has used up some of the timeout.
    pub is_retry: bool,
    pub(super) admission: Admission,
    /// Its part of the upstream's share. `Observe` holds that until the response's body is dropped.
    pub(super) descriptors: Option<ShareGuard>,
    /// The flight to tell when the call leaves the queue.
    pub(super) flight: Option<Arc<Flight>>,
    /// For a write, which outlives its client: it is cancelled when that client leaves.
    pub(super) client_left: Option<CancellationToken>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A read that a client waits for.
    Read,
    /// A read that no client waits for.
    Refresh,
    /// It may change something, so it is neither retried nor sent to a second URL once it may have arrived.
    Write,
}

pub enum Payload {
    Whole(Bytes),
    Streaming(BoxBody),
}

pub struct OriginResponse {
    pub response: Response<BoxBody>,
    /// When the request was sent, after any wait in the upstream's queue.
    pub request_time: Timestamp,
}

impl OriginRequest {
    /// A client's call, which may queue for as long as the upstream's timeout.
    pub(super) fn new(request: Arc<UpstreamRequest>, caller: CredentialHash, payload: Payload) -> Self {
        let admission = Admission::Queue { max_wait: request.timeout() };
        Self {
            idempotent: request.is_idempotent(),
            request,
            changed_headers: None,
            caller,
            payload,
            admission,
            purpose: Purpose::Read,
            deadline: None,
            is_retry: false,
            descriptors: None,
            flight: None,
            client_left: None,
        }
    }

    /// A copy to send again inside the limits, if the body is at hand.
    pub fn try_clone(&self) -> Option<Self> {
        let Payload::Whole(body) = &self.payload else { return None };
        Some(self.copy_with(Payload::Whole(body.clone())))
    }

    /// Leaves an empty payload in its place.
    pub fn take_payload(&mut self) -> Payload {
        std::mem::replace(&mut self.payload, Payload::Whole(Bytes::new()))
    }

    fn take_admission(&mut self) -> Admission {
        std::mem::replace(&mut self.admission, Admission::Queue { max_wait: Duration::ZERO })
    }

    /// The same call, for another attempt.
    pub fn copy_with(&self, payload: Payload) -> Self {
        Self {
            request: Arc::clone(&self.request),
            changed_headers: self.changed_headers.clone(),
            payload,
            admission: Admission::Queue { max_wait: Duration::ZERO },
            descriptors: None,
            flight: self.flight.clone(),
            client_left: self.client_left.clone(),
            ..*self
        }
    }

    /// Resolves when the call has gone on too long with no client waiting for it. The timeout alone would not end
    /// it, since each 1xx response restarts that.
    pub fn until_abandoned(&self) -> impl Future<Output = FetchError> + Send + use<> {
        let timeout = self.request.timeout();
        let purpose = self.purpose;
        let flight = self.flight.clone();
        let client_left = self.client_left.clone();
        async move {
            if purpose == Purpose::Refresh {
                sleep(timeout.saturating_mul(MAX_REFRESH_TIMEOUTS)).await;
                return FetchError::new(FetchErrorKind::Timeout, "the upstream sent only 1xx responses");
            }
            if let Some(flight) = flight {
                flight.body.wait_until_abandoned(timeout).await;
            } else if let Some(client_left) = client_left {
                client_left.cancelled().await;
                sleep(timeout).await;
            } else {
                // Any other call is dropped with its client.
                std::future::pending::<()>().await;
            }
            FetchError::new(FetchErrorKind::Internal, "the call was given up, since its clients had left")
        }
    }

    /// A call that shows whether a URL answers: a copy of this one if that is a plain GET or HEAD, and else `HEAD /`.
    pub fn for_probe(&self) -> Self {
        let mut probe = self.copy_with(Payload::Whole(Bytes::new()));
        let has_body = !matches!(&self.payload, Payload::Whole(bytes) if bytes.is_empty());
        let mut request = self.request.deep_copy_with(self.request.method.clone(), Bytes::new());
        if self.purpose == Purpose::Write || has_body || !matches!(request.method, Method::GET | Method::HEAD)
        {
            request.method = Method::HEAD;
            request.target = "/".to_owned();
            // A probe must not go out on a connection that a client has logged in.
            request.extensions.clear();
            request.headers.clear();
            request
                .headers
                .extend(self.request.headers.get(header::HOST).map(|host| (header::HOST, host.clone())));
            probe.changed_headers = None;
        }
        probe.request = Arc::new(request);
        probe.flight = None;
        probe.is_retry = false;
        probe.purpose = Purpose::Refresh;
        probe.idempotent = true;
        probe
    }
}

/// Takes the place of every upstream under `--offline`, so that no path through the cache can open a connection.
pub fn offline_origin() -> Origin {
    Origin::new(tower::service_fn(|_| async {
        Err(FetchError::new(FetchErrorKind::Unroutable, "with --offline the upstream is never contacted"))
    }))
}
