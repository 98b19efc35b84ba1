//! Finding the entry that may answer a request.

use std::cell::LazyCell;
use std::sync::Arc;

use super::notes::Hint;
use super::{Cache, CacheRequest, CacheResponse, Lookup};
use crate::http::directives::RequestCacheControl;
use crate::http::fields;
use crate::model::{Entry, Outcome, RedisTimeBudget, StoredBody, Timestamp};
use crate::policy::Policy;
use crate::rules::freshness::reuse::Reuse;
use crate::rules::freshness::storability::StorabilityCheck;
use crate::rules::freshness::{refresh_ahead, reuse, storability};
use crate::rules::key::vary;
use crate::rules::lists::pages;
use crate::store::TierKind;

impl Cache {
    /// The hit path. `None` says nothing more than that the request needs `read`.
    ///
    /// The request may still lack the headers that give its address, so entries that vary on those are left alone.
    pub fn fresh(&self, lookup: Lookup<'_>, cache_control: &RequestCacheControl) -> Option<CacheResponse> {
        let now = self.clock.now();
        self.store.with_hit(lookup.key, now, |variants, copy| {
            let entry = choose(variants, lookup, now)?;
            let by_address = entry
                .variant
                .as_ref()
                .is_some_and(|variant| variant.names.iter().any(fields::is_address_header));
            let is_hit = entry.freshness.policy_hash == lookup.request.policy.hash
                && !by_address
                && reuse::decide(entry, cache_control, now) == Reuse::Fresh
                && !(refresh_ahead::is_due(lookup.request.policy, entry, now) && entry.refresh.is_open(now));
            let outcome = is_hit.then(|| Outcome::Fresh { ttl: entry.ttl(now) })?;
            Some(match copy {
                Some((headers, body)) => CacheResponse::made_of(
                    entry,
                    headers.clone(),
                    StoredBody::Contiguous(body.clone()),
                    outcome,
                    now,
                ),
                None => CacheResponse::of(entry, outcome, now),
            })
        })
    }

    /// As `find`, after looking under memory if that has none.
    pub(super) async fn find_anywhere(
        &self,
        ask: &CacheRequest,
        redis_budget: &RedisTimeBudget,
    ) -> Option<Arc<Entry>> {
        let mut found = self.find(ask.lookup());
        for depth in [TierKind::Disk, TierKind::Redis] {
            // What cannot be shared is not worth a trip to Redis for every request.
            let is_futile =
                || depth == TierKind::Redis && self.notes.get(ask, self.clock.now()) == Some(Hint::Unshared);
            if found.is_none()
                && self.store.has_tier(depth)
                && !is_futile()
                && Box::pin(self.store.promote(&ask.key, depth, redis_budget)).await
            {
                found = self.find(ask.lookup());
            }
        }
        // A later page has no refresh of its own, by which to learn of another instance's walk.
        let is_stale = |page: &Arc<Entry>| page.freshness.fresh_until <= self.clock.now();
        if self.store.has_tier(TierKind::Redis)
            && found.as_ref().is_some_and(is_stale)
            && pages::is_first(&ask.request()) == Some(false)
        {
            Box::pin(self.store.promote(&ask.key, TierKind::Redis, redis_budget)).await;
            return self.find(ask.lookup());
        }
        found
    }

    /// The kept entry that fits the request, fresh or not.
    pub(super) fn find(&self, lookup: Lookup<'_>) -> Option<Arc<Entry>> {
        let now = self.clock.now();
        let entry =
            self.store.with_variants(lookup.key, |variants| choose(variants, lookup, now).cloned())?;
        // A replay needs no deadlines, and must not lose a recording to the flags that it was given.
        if entry.freshness.policy_hash == lookup.request.policy.hash || lookup.request.policy.offline {
            return Some(entry);
        }
        let Some(rejudged) = rejudge(&entry, lookup.request.policy) else {
            self.store.remove(&entry);
            return None;
        };
        self.store.update_meta(&entry, rejudged).filter(|entry| now < entry.freshness.discard_at)
    }
}

fn choose<'a>(variants: &'a [Arc<Entry>], lookup: Lookup<'_>, now: Timestamp) -> Option<&'a Arc<Entry>> {
    let has_credentials = LazyCell::new(|| lookup.request.has_credentials());
    let request = vary::VaryMatcher::new(lookup.request.policy, lookup.request.headers);
    variants.iter().find(|entry| {
        let is_kept =
            now < entry.freshness.discard_at || entry.freshness.policy_hash != lookup.request.policy.hash;
        is_kept
            && !entry.content.is_damaged()
            && (entry.freshness.for_credentials || !*has_credentials)
            && request.fits(entry)
    })
}

/// The entry under a policy whose lifetimes have changed since it was stored.
fn rejudge(entry: &Entry, policy: &Policy) -> Option<Entry> {
    let headers = entry.headers.to_map();
    let is_error = policy.error_statuses.contains(&entry.status) || entry.freshness.is_error;
    let candidate = StorabilityCheck {
        policy,
        caller: entry.owner,
        status: entry.status,
        headers: &headers,
        timing: entry.timing,
        is_error,
    };
    let mut freshness = candidate.evaluate().ok()?;
    if storability::is_for_one_caller(policy, &freshness) && !vary::is_bound_to_caller(entry) {
        return None;
    }
    entry.freshness.soft_purge.into_iter().for_each(|soft_purge| freshness.apply(soft_purge));
    Some(Entry { freshness, ..entry.clone_for_update() })
}
