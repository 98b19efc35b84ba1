//! A fetch with no client waiting for it. It queues behind clients, and so asks at each step whether it is still
//! [`Needed`].

use std::sync::Arc;

use crate::cache::coalesce::{FlightKey, JoinResult, LeaseRequest, LockOutcome, lead};
use crate::cache::fetch::Conditions;
use crate::cache::lists::page_refresh::{self, PageDepth};
use crate::cache::{Cache, CacheRequest, FillError, FillResult};
use crate::model::{Entry, FOREVER, FreshnessState, RedisTimeBudget, Timestamp};
use crate::rules::lists::pages;

pub enum Needed {
    Yes { old: Option<Arc<Entry>> },
    No,
}

/// Whether clients could do without a fetch that replaces `old`, which is what `quota_reserve` paces.
pub fn is_optional(old: Option<&Entry>, now: Timestamp) -> bool {
    old.is_some_and(|old| old.freshness.state(now) != FreshnessState::Expired)
}

/// `None` if the fetch was no longer needed, or if another fetch does the work.
pub async fn fetch(
    cache: &Arc<Cache>,
    request: &Arc<CacheRequest>,
    depth: PageDepth,
    needed: impl Fn() -> Needed,
) -> Option<FillResult> {
    let is_unneeded = || matches!(needed(), Needed::No);
    let redis_budget = &RedisTimeBudget::default();
    cache.entries.find_in_tiers(request, redis_budget).await;
    if is_unneeded() {
        return None;
    }
    // The first page's signature is of no use for the later ones.
    if pages::is_first(&request.view()) == Some(true) && !request.is_signed() {
        let now = cache.now();
        let old = cache.entries.find(request.lookup());
        if is_optional(old.as_deref(), now) && !request.backend.limits.has_quota(request, now) {
            return None;
        }
        return page_refresh::run(cache, request, depth, is_unneeded).await;
    }
    // A client of this entry would wait for the lease, so that is not held through a wait in the upstream's queue.
    let limits = &request.backend.limits;
    let mut permit = None;
    if limits.is_saturated(&request.policy) {
        permit = Some(limits.admit_background(&request.policy).await.ok()?);
    }
    let number = FlightKey::current(&cache.store, request).lease_number();
    let lease_request = LeaseRequest { request, number, redis_budget, max_wait: FOREVER };
    let lease = match lease_request.acquire_for_refresh(cache, is_unneeded).await {
        LockOutcome::Acquired(lease) => lease,
        LockOutcome::FilledByPeer => return None,
        LockOutcome::PeerFailed => return Some(Err(FillError::peer_failed())),
    };
    // The flight starts only after the queue, so that no client joins it and waits there too.
    let mut permit = match permit {
        Some(permit) => permit,
        None => limits.admit_background(&request.policy).await.ok()?,
    };
    let epoch = cache.store.epoch();
    let Needed::Yes { old } = needed() else { return None };
    let now = cache.now();
    if is_optional(old.as_deref(), now) {
        if !limits.spend_quota(request, request.caller, now) {
            return None;
        }
        permit.has_spent_quota = true;
    }
    let key = FlightKey::current(&cache.store, request);
    let JoinResult::Leading(waiter, mut leader) =
        cache.coalescer.join_or_lead(cache, key, request, old.as_ref(), epoch)
    else {
        if permit.has_spent_quota {
            limits.refund_quota(request);
        }
        return None;
    };
    drop(waiter);
    leader.lease = lease;
    leader.is_background = true;
    Some(lead::run(leader, request, old, Conditions::Ours, Some(permit)).await)
}
