//! The Redis tier as a fleet's [`Coordinator`]. The work is done in `lease`, `lists` and `rate_limit`.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::RedisTier;
use crate::model::{CacheKey, CredentialHash, RedisTimeBudget, ResourceId, Timestamp};
use crate::store::coordinator::{Claim, ClaimRequest, Coordinator, LockResult, LockUnavailable};

/// Long enough for a fetch that has ended to be stored. One that holds its lease for longer is still in flight.
const ENTRY_LOCK_TIMEOUT: Duration = Duration::from_millis(200);

impl Coordinator for RedisTier {
    fn is_shared(&self) -> bool {
        true
    }

    fn released(&self, key: &CacheKey) -> BoxFuture<'_, ()> {
        Box::pin(self.leases.released(key))
    }

    fn claim<'a>(
        &'a self,
        request: ClaimRequest<'a>,
        budget: &'a RedisTimeBudget,
    ) -> BoxFuture<'a, (Claim, bool)> {
        Box::pin(self.claim_lease(request, budget))
    }

    fn lock_list<'a>(
        &'a self,
        list: &'a ResourceId,
        budget: &'a RedisTimeBudget,
    ) -> BoxFuture<'a, LockResult> {
        Box::pin(async { self.take_list_lock(list, budget).await.map(Some).ok_or(LockUnavailable) })
    }

    fn lock_entry<'a>(&'a self, key: &'a CacheKey, budget: &'a RedisTimeBudget) -> BoxFuture<'a, LockResult> {
        Box::pin(async { self.lock(key, ENTRY_LOCK_TIMEOUT, budget).await.map(Some).ok_or(LockUnavailable) })
    }

    fn wait_for_rate<'a>(
        &'a self,
        upstream: u64,
        rate: (usize, Duration),
        budget: &'a RedisTimeBudget,
    ) -> BoxFuture<'a, Option<Duration>> {
        Box::pin(self.count_call(upstream, rate, budget))
    }

    fn pause(&self, upstream: u64, caller: CredentialHash, lasts: Duration) {
        self.announce_pause(upstream, caller, lasts);
    }

    fn paused_until(&self, upstream: u64, caller: CredentialHash) -> Option<Timestamp> {
        self.pauses.until(upstream, caller)
    }
}
