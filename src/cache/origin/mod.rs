//! The way from the cache to an upstream.
//!
//! An [`Origin`] is a tower service that sends an [`OriginRequest`]. The `upstream` module has the real one, and the
//! simulation a scripted one. A [`Backend`] wraps an upstream's origin in the cache's own layers: the limits, and
//! then `observe`.

mod backend;
mod call_span;
mod observe;

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Response};
use tower::util::BoxCloneSyncService;

pub use self::backend::Backend;
use super::UpstreamRequest;
use super::coalesce::Flight;
use super::limits::Admission;
use crate::model::{BoxBody, CredentialHash, FetchError, FetchErrorKind, Timestamp};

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
    pub(super) admission: Admission,
    /// The flight to tell when the call leaves the queue.
    pub(super) flight: Option<Arc<Flight>>,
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
        let admission = Admission::Queue { max_wait: request.backend.upstream.timeout };
        Self {
            idempotent: request.is_idempotent(),
            request,
            changed_headers: None,
            caller,
            payload,
            admission,
            flight: None,
        }
    }

    /// A copy to send again inside the limits, if the body is at hand.
    pub fn try_clone(&self) -> Option<Self> {
        let Payload::Whole(body) = &self.payload else { return None };
        let copy = Self::new(Arc::clone(&self.request), self.caller, Payload::Whole(body.clone()));
        Some(Self { changed_headers: self.changed_headers.clone(), idempotent: self.idempotent, ..copy })
    }
}

/// Takes the place of every upstream under `--offline`, so that no path through the cache can open a connection.
pub fn offline_origin() -> Origin {
    Origin::new(tower::service_fn(|_| async {
        Err(FetchError::new(FetchErrorKind::Unroutable, "with --offline the upstream is never contacted"))
    }))
}
