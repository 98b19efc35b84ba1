//! The bound on a listener's connections, and what those beyond it are told.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use http::{HeaderValue, Method, Request, Response, Version, header};
use hyper::body::Incoming;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::finalize::ResponseFinalizer;
use crate::proxy::response::problem::Problem;

const WARNING_INTERVAL: Duration = Duration::from_secs(10);

pub struct ConnLimiter {
    max_connections: usize,
    bound_by: &'static str,
    served: AtomicUsize,
    refused: AtomicUsize,
    warned: Mutex<Option<Instant>>,
}

/// Held for as long as the socket is open, also as a tunnel.
pub struct ConnPermit {
    limiter: Arc<ConnLimiter>,
    pub is_refusal: bool,
}

impl ConnLimiter {
    /// Clients get three quarters of the descriptors at max_connections, so that upstreams and the disk stay in reach.
    pub fn new(wanted: usize) -> Arc<Self> {
        let files = getrlimit(Resource::Nofile).current.and_then(|files| usize::try_from(files).ok());
        let (max_connections, bound_by) = match files.map(|files| files / 4 * 3) {
            Some(share) if share < wanted => (share, "the limit on open files (ulimit -n)"),
            _ => (wanted, "max_connections"),
        };
        Arc::new(Self {
            max_connections,
            bound_by,
            served: 0.into(),
            refused: 0.into(),
            warned: Mutex::default(),
        })
    }

    /// `None` when even the refusals are too many.
    pub fn take(self: &Arc<Self>) -> Option<ConnPermit> {
        let claim = |count: &AtomicUsize, max_connections| {
            count
                .fetch_update(Relaxed, Relaxed, |taken| (taken < max_connections).then_some(taken + 1))
                .is_ok()
        };
        let is_refusal = !claim(&self.served, self.max_connections);
        if is_refusal {
            self.warn();
        }
        (!is_refusal || claim(&self.refused, (self.max_connections / 8).max(16)))
            .then(|| ConnPermit { limiter: Arc::clone(self), is_refusal })
    }

    fn warn(&self) {
        let mut warned = self.warned.lock();
        if warned.is_none_or(|warned| warned.elapsed() >= WARNING_INTERVAL) {
            *warned = Some(Instant::now());
            tracing::warn!(
                "refusing connections: {} are open, all that {} allows",
                self.max_connections,
                self.bound_by
            );
        }
    }
}

impl Drop for ConnPermit {
    fn drop(&mut self) {
        if self.is_refusal { &self.limiter.refused } else { &self.limiter.served }.fetch_sub(1, Relaxed);
    }
}

pub async fn refuse(request: Request<Incoming>) -> Result<Response<ProxyBody>, Infallible> {
    let mut answer = Problem::TooManyConnections.into_answer(request.method() == Method::HEAD);
    answer.headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
    if request.version() != Version::HTTP_2 {
        answer.headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(ResponseFinalizer::unrouted(answer))
}
