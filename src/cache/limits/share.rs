//! An upstream's share of the file descriptors, so that one that hangs cannot take those that hits and other
//! upstreams need.
//!
//! All upstreams draw on one [`Descriptors`] pool, each through its own [`Share`]. An upstream may take more only
//! while it holds fewer than are left. So one upstream can hold half, two a third each, and so on, and the rest stays
//! free. The [`WithinShare`] layer takes a [`ShareGuard`] for every call.

use std::future::{Ready, ready};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use futures_util::future::Either;
use nix::sys::resource::{Resource, getrlimit};
use tokio::sync::{Semaphore, SemaphorePermit};
use tower::Service;

use crate::cache::origin::{OriginRequest, OriginResponse};
use crate::model::{FetchError, FetchErrorKind};

/// A call holds its own connection, and that of the client who waits for it.
const DESCRIPTORS_OF_A_CALL: usize = 2;
/// How many fetches from one upstream may go on after all their clients have left.
const MAX_ABANDONED: usize = 256;

pub struct Descriptors {
    limit: usize,
    held: AtomicUsize,
}

impl Descriptors {
    /// As many as the process may have open.
    pub fn of_process() -> Arc<Self> {
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
        Self::new(usize::try_from(limit).unwrap_or(usize::MAX))
    }

    fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, held: AtomicUsize::new(0) })
    }
}

pub struct Share {
    pool: Arc<Descriptors>,
    held: AtomicUsize,
    abandoned: Semaphore,
}

/// Counts descriptors against a share until it is dropped.
pub struct ShareGuard {
    share: Arc<Share>,
    count: usize,
}

impl Share {
    pub fn new(pool: Arc<Descriptors>) -> Arc<Self> {
        // Abandoned fetches take at most a quarter of the share, so that they leave room for clients.
        let abandoned = Semaphore::new(MAX_ABANDONED.min(pool.limit / 8 / DESCRIPTORS_OF_A_CALL));
        Arc::new(Self { pool, held: AtomicUsize::new(0), abandoned })
    }

    /// For a client that waits, and has no call of its own yet.
    pub fn take_for_client(self: &Arc<Self>) -> Result<ShareGuard, FetchError> {
        self.take(1)
    }

    /// Permission for a fetch to go on with no client.
    pub fn take_for_abandoned(&self) -> Option<SemaphorePermit<'_>> {
        self.abandoned.try_acquire().ok()
    }

    fn take(self: &Arc<Self>, count: usize) -> Result<ShareGuard, FetchError> {
        let own = self.held.fetch_add(count, Relaxed);
        let all = self.pool.held.fetch_add(count, Relaxed);
        let guard = ShareGuard { share: Arc::clone(self), count };
        if own >= self.pool.limit.saturating_sub(all) {
            let cause =
                "requests to this upstream hold its whole share of the limit on open files (ulimit -n)";
            return Err(FetchError::new(FetchErrorKind::Overloaded, cause));
        }
        Ok(guard)
    }
}

impl Drop for ShareGuard {
    fn drop(&mut self) {
        self.share.held.fetch_sub(self.count, Relaxed);
        self.share.pool.held.fetch_sub(self.count, Relaxed);
    }
}

/// The layer that refuses a call past its upstream's share. A call counts from here until its body is dropped.
#[derive(Clone)]
pub struct WithinShare<S> {
    inner: S,
}

impl<S> WithinShare<S> {
    pub fn new(inner: S) -> Self {
        Self { inner }
    }
}

impl<S> Service<OriginRequest> for WithinShare<S>
where
    S: Service<OriginRequest, Response = OriginResponse, Error = FetchError>,
{
    type Response = OriginResponse;
    type Error = FetchError;
    type Future = Either<S::Future, Ready<Result<OriginResponse, FetchError>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), FetchError>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut call: OriginRequest) -> Self::Future {
        match call.request.backend.share.take(DESCRIPTORS_OF_A_CALL) {
            Ok(guard) => {
                call.descriptors = Some(guard);
                Either::Left(self.inner.call(call))
            }
            Err(refusal) => Either::Right(ready(Err(refusal))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn exhaust(share: &Arc<Share>) -> Vec<ShareGuard> {
        std::iter::from_fn(|| share.take_for_client().ok()).collect()
    }

    #[test]
    fn each_upstream_leaves_as_many_as_it_holds() {
        let pool = Descriptors::new(100);
        let shares = [(); 3].map(|()| Share::new(Arc::clone(&pool)));
        let held = shares.each_ref().map(exhaust);
        assert_eq!(held.each_ref().map(Vec::len), [50, 25, 13]);
        drop(held);
        assert_eq!(exhaust(&shares[2]).len(), 50);
    }
}
