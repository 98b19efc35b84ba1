//! Coalescing across instances: only the instance that holds a flight's lease fetches, and the others wait for what
//! it stores. A [`LeaseRequest`] ends in a [`LockOutcome`].

use std::time::{Duration, Instant};

use crate::cache::{Cache, CacheRequest};
use crate::model::RedisTimeBudget;
use crate::store::{Claim, ClaimRequest, Lease, Store, TierKind};

/// How often a waiting instance asks again. A holder that dies announces no release.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub struct LeaseRequest<'a> {
    pub request: &'a CacheRequest,
    /// Tells the leases of one cache key apart.
    pub number: u64,
    pub redis_budget: &'a RedisTimeBudget,
    /// After waiting this long for another instance, this one fetches without a lease.
    pub max_wait: Duration,
}

pub enum LockOutcome {
    /// This instance fetches. There is no lease without Redis, or while Redis is down.
    Acquired(Option<Lease>),
    /// Another instance has stored what was wanted, and it is in memory now.
    FilledByPeer,
    /// Another instance has fetched, and stored nothing of use.
    PeerFailed,
}

impl LeaseRequest<'_> {
    /// As `acquire`, but it tries once more if a peer stored nothing and the entry is soft-purged. That purge may be
    /// why the peer stored nothing, and then the refresh has no reason to back off.
    pub async fn acquire_for_refresh(&self, cache: &Cache, is_filled: impl Fn() -> bool) -> LockOutcome {
        let outcome = self.acquire(&cache.store, &is_filled).await;
        if matches!(outcome, LockOutcome::PeerFailed)
            && let Some(entry) = cache.entries.find(self.request.lookup())
            && entry.freshness.soft_purge.is_some()
        {
            return self.acquire(&cache.store, is_filled).await;
        }
        outcome
    }

    /// `is_filled` says whether memory now has what the fetch was for.
    pub async fn acquire(&self, store: &Store, is_filled: impl Fn() -> bool) -> LockOutcome {
        let coordinator = store.coordinator();
        if !coordinator.is_shared() {
            return LockOutcome::Acquired(None);
        }
        let key = &self.request.key;
        let began = Instant::now();
        let mut holder: Option<String> = None;
        let mut insists = false;
        loop {
            let released = coordinator.released(key);
            // The wait is the upstream's doing and not Redis's, so each later question has a time budget of its own.
            let renewed = RedisTimeBudget::default();
            let redis_budget = if holder.is_some() { &renewed } else { self.redis_budget };
            let claim = ClaimRequest {
                key,
                resource: &self.request.resource,
                variant_lock: self.number,
                awaited: holder.as_deref(),
                insists,
            };
            let (claim, has_newer) = coordinator.claim(claim, redis_budget).await;
            if has_newer {
                store.promote(key, TierKind::Redis, redis_budget).await;
            }
            if is_filled() {
                return LockOutcome::FilledByPeer;
            }
            insists = matches!(claim, Claim::Deferred);
            match claim {
                Claim::Won(lease) => return LockOutcome::Acquired(Some(lease)),
                Claim::Deferred => continue,
                Claim::Done => return LockOutcome::PeerFailed,
                Claim::Held(token) if began.elapsed() < self.max_wait => holder = Some(token),
                Claim::Held(_) | Claim::Unavailable => return LockOutcome::Acquired(None),
            }
            let left = self.max_wait.saturating_sub(began.elapsed());
            drop(tokio::time::timeout(POLL_INTERVAL.min(left), released).await);
        }
    }
}
