//! A `ConnLimiter` bounds the connections of one listener, and each open connection holds a `ConnPermit`. A
//! limited number of connections past the bound are accepted too, so that `refuse` can answer them with a
//! 503. Any more are closed at once.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use http::{HeaderValue, Method, Request, Response, Version, header};
use hyper::body::Incoming;
use nix::sys::resource::{Resource, getrlimit};
use parking_lot::Mutex;

use super::log_throttle::LogThrottle;
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::finalize::ResponseFinalizer;
use crate::proxy::response::problem::Problem;

/// However low the limit is, this many connections at a time can be told that they are over it.
const MIN_REFUSALS: usize = 16;

pub struct ConnLimiter {
    max_connections: usize,
    /// The setting that `max_connections` comes from, for the log.
    limited_by: &'static str,
    served: AtomicUsize,
    refused: AtomicUsize,
    warnings: Mutex<LogThrottle>,
}

/// Counts one connection for as long as its socket is open, also after an upgrade.
pub struct ConnPermit {
    limiter: Arc<ConnLimiter>,
    /// The connection is over the limit, and may only be told so.
    pub is_refusal: bool,
}

impl ConnLimiter {
    /// Clients get at most three quarters of the file descriptors. The rest are for upstreams and the disk.
    pub fn new(configured: usize) -> Arc<Self> {
        let files =
            getrlimit(Resource::RLIMIT_NOFILE).ok().and_then(|(files, _)| usize::try_from(files).ok());
        let (max_connections, limited_by) = match files.map(|files| files / 4 * 3) {
            Some(share) if share < configured => (share, "the limit on open files (ulimit -n)"),
            _ => (configured, "max_connections"),
        };
        Arc::new(Self {
            max_connections,
            limited_by,
            served: AtomicUsize::new(0),
            refused: AtomicUsize::new(0),
            warnings: Mutex::default(),
        })
    }

    /// A permit for a new connection, or `None` if too many are already being refused.
    pub fn take(self: &Arc<Self>) -> Option<ConnPermit> {
        if increment_below(&self.served, self.max_connections) {
            return Some(ConnPermit { limiter: self.clone(), is_refusal: false });
        }
        if self.warnings.lock().should_log() {
            tracing::warn!(
                "refusing connections: {} are open, all that {} allows",
                self.max_connections,
                self.limited_by
            );
        }
        let max_refusals = (self.max_connections / 8).max(MIN_REFUSALS);
        if increment_below(&self.refused, max_refusals) {
            return Some(ConnPermit { limiter: self.clone(), is_refusal: true });
        }
        None
    }
}

/// Adds one to `count` unless it has reached `limit`, and says whether it did.
fn increment_below(count: &AtomicUsize, limit: usize) -> bool {
    count.fetch_update(Relaxed, Relaxed, |taken| (taken < limit).then_some(taken + 1)).is_ok()
}

impl Drop for ConnPermit {
    fn drop(&mut self) {
        let count = if self.is_refusal { &self.limiter.refused } else { &self.limiter.served };
        count.fetch_sub(1, Relaxed);
    }
}

/// The `Handler` of a connection that is over the limit.
pub async fn refuse(request: Request<Incoming>) -> Result<Response<ProxyBody>, Infallible> {
    let mut answer = Problem::TooManyConnections.into_answer(request.method() == Method::HEAD);
    answer.headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
    if request.version() != Version::HTTP_2 {
        answer.headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(ResponseFinalizer::unrouted(answer))
}
