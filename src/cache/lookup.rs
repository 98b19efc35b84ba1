//! Finding the entry for a request, and deciding whether it may answer.
//!
//! [`Entries`] is the store as a request sees it: of the variants under a cache key it picks the one that fits.
//! [`lookup`] then makes the one hit decision, for the quick path and for `read` alike, and changes nothing.

use std::cell::{Cell, LazyCell};
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;

use super::coalesce::{Hint, HitForMiss};
use super::{Backend, CacheRequest, CacheResponse, KeyedRequest};
use crate::http::directives::RequestCacheControl;
use crate::http::fields;
use crate::model::{
    CacheKey, Clock, Entry, ForwardReason, Outcome, RedisTimeBudget, StoredBody, Timestamp, Variant,
};
use crate::policy::Policy;
use crate::rules::freshness::reuse::{self, OriginFailure, Reuse};
use crate::rules::freshness::storability::{self, StorabilityCheck};
use crate::rules::freshness::{dev_lifetimes, refresh_ahead};
use crate::rules::key::cache_key::RequestView;
use crate::rules::key::{expiry, vary};
use crate::rules::lists::pages;
use crate::store::{Store, TierKind};

/// What the cache can do for a request.
pub enum Lookup<'a> {
    Hit(Usable<'a>),
    /// The entry is stale, and stale-while-revalidate or the request's `max-stale` allows it.
    StaleHit(Usable<'a>),
    /// The upstream must be asked before the entry is used.
    Revalidate(&'a Arc<Entry>, ForwardReason),
    Miss,
}

/// An entry that may answer now.
pub struct Usable<'a> {
    pub entry: &'a Arc<Entry>,
    pub outcome: Outcome,
    /// A background refresh is due, and none is under way or backing off.
    pub needs_refresh: bool,
}

impl Usable<'_> {
    pub fn log(&self) {
        if let Outcome::StaleWhileRevalidate { ttl } = self.outcome {
            let url = &*self.entry.resource.url;
            tracing::debug!(url, ttl, "serving stale");
            if !self.needs_refresh {
                tracing::debug!(url, "refresh skipped: one is under way, or must wait");
            }
        }
    }
}

pub fn lookup<'a>(
    entry: Option<&'a Arc<Entry>>,
    policy: &Policy,
    cache_control: &RequestCacheControl,
    now: Timestamp,
) -> Lookup<'a> {
    let Some(entry) = entry else { return Lookup::Miss };
    let ttl = entry.ttl(now);
    let usable =
        |outcome, is_due| Usable { entry, outcome, needs_refresh: is_due && entry.refresh.is_open(now) };
    match reuse::decide(entry, cache_control, now) {
        Reuse::Fresh => {
            Lookup::Hit(usable(Outcome::Fresh { ttl }, refresh_ahead::is_due(policy, entry, now)))
        }
        Reuse::StaleWhileRevalidate => Lookup::StaleHit(usable(Outcome::StaleWhileRevalidate { ttl }, true)),
        Reuse::StaleOnRequest => Lookup::StaleHit(usable(Outcome::StaleOnRequest { ttl }, false)),
        Reuse::Validate(why) => Lookup::Revalidate(entry, why),
    }
}

pub struct Entries {
    store: Arc<Store>,
    clock: Arc<dyn Clock>,
    pub hit_for_miss: HitForMiss,
}

impl Entries {
    pub fn new(store: Arc<Store>, clock: Arc<dyn Clock>) -> Self {
        Self { store, clock, hit_for_miss: HitForMiss::default() }
    }

    /// The response, if memory or the page cache has a hit that leaves nothing else to do.
    pub fn quick_hit(
        &self,
        request: KeyedRequest<'_>,
        backend: &Backend,
        cache_control: &RequestCacheControl,
    ) -> Option<CacheResponse> {
        let now = self.clock.now();
        let policy = request.view.policy;
        let answer = |variants: &[Arc<Entry>], hot_copy: Option<(&HeaderMap, &Bytes)>| {
            let hit = match lookup(self.select(variants, request, now), policy, cache_control, now) {
                Lookup::Hit(hit) => hit,
                Lookup::StaleHit(hit) if !is_later_page(request) => hit,
                _ => return None,
            };
            let Usable { entry, outcome, needs_refresh } = hit;
            // On this path the request still lacks the headers that give the client's address.
            if needs_refresh || entry.freshness.policy_hash != policy.hash || varies_on_address(entry) {
                return None;
            }
            // An entry from a lower tier has no route yet. One whose pattern has lost its slot gets another once it is hot.
            let routes = &backend.metrics.routes;
            if entry.route.get().is_none_or(|id| hot_copy.is_some() && routes.has_lost_slot(id)) {
                entry.route.set(routes.id_of(request.view.target));
            }
            hit.log();
            let Some((headers, body)) = hot_copy else {
                return Some(CacheResponse::from_entry(entry, outcome, now));
            };
            Some(CacheResponse::from_parts(
                entry,
                headers.clone(),
                StoredBody::Contiguous(body.clone()),
                outcome,
                now,
            ))
        };
        let is_in_memory = Cell::new(false);
        let hit = self.store.with_hit(request.key, now, |variants, hot_copy| {
            is_in_memory.set(!variants.is_empty());
            if variants.is_empty() { None } else { answer(variants, hot_copy) }
        });
        if is_in_memory.get() {
            return hit;
        }
        self.store.with_disk_hit(request.key, now, |variants| answer(variants, None))
    }

    /// The entry in memory that fits the request, fresh or not.
    pub fn find(&self, request: KeyedRequest<'_>) -> Option<Arc<Entry>> {
        let now = LazyCell::new(|| self.clock.now());
        let policy = request.view.policy;
        let entry = self.store.with_variants(request.key, |variants| match variants {
            [] => None,
            _ => self.select(variants, request, *now).cloned(),
        })?;
        // Offline, lifetimes do not matter, and other flags than those of the recording must not remove an entry.
        if entry.freshness.policy_hash == policy.hash || policy.offline {
            return Some(entry);
        }
        let Some(updated) = recompute_freshness(&entry, request.view) else {
            self.store.remove(&entry);
            return None;
        };
        self.store.update_meta(&entry, updated).filter(|entry| *now < entry.freshness.discard_at)
    }

    /// As `find`, but it also looks on disk and in Redis, and brings what it finds into memory.
    pub async fn find_in_tiers(
        &self,
        request: &CacheRequest,
        redis_budget: &RedisTimeBudget,
    ) -> Option<Arc<Entry>> {
        let mut found = self.find(request.lookup());
        for tier in [TierKind::Disk, TierKind::Redis] {
            if found.is_none()
                && self.is_worth_asking(tier, request)
                && Box::pin(self.store.promote_for(&request.key, tier, redis_budget, request.wants_range()))
                    .await
            {
                found = self.find(request.lookup());
            }
        }
        // A later page has no refresh of its own, through which to learn that another instance has refreshed it.
        if self.store.has_tier(TierKind::Redis)
            && found.as_ref().is_some_and(|page| page.freshness.fresh_until <= self.clock.now())
            && is_later_page(request.lookup())
        {
            Box::pin(self.store.promote(&request.key, TierKind::Redis, redis_budget)).await;
            return self.find(request.lookup());
        }
        found
    }

    /// The request's entry, if stale-if-error lets it answer after this kind of failure.
    pub fn find_stale_for(&self, request: &CacheRequest, failure: OriginFailure) -> Option<Arc<Entry>> {
        let now = self.clock.now();
        self.find(request.lookup())
            .filter(|entry| reuse::can_serve_stale_on_error(entry, &request.cache_control, failure, now))
    }

    pub fn has_fresh(&self, request: &CacheRequest) -> bool {
        self.find(request.lookup()).is_some_and(|entry| self.clock.now() < entry.freshness.fresh_until)
    }

    /// Any stored variant under `key`. It names the headers that the response varies on.
    pub fn any_variant(&self, key: &CacheKey) -> Option<Box<Variant>> {
        self.store.with_variants(key, |variants| {
            variants.iter().find_map(|entry| entry.labels.variant().cloned().map(Box::new))
        })
    }

    /// A response that cannot be stored is not worth a trip to Redis for every request.
    fn is_worth_asking(&self, tier: TierKind, request: &CacheRequest) -> bool {
        self.store.has_tier(tier)
            && (tier != TierKind::Redis
                || self.hit_for_miss.get(request, self.clock.now()) != Some(Hint::Uncacheable))
    }

    /// Whether the request may have this entry, as far as the ends of its credentials go.
    pub fn is_open_to(&self, request: KeyedRequest<'_>, entry: &Entry) -> bool {
        expiry::expired(request.view, || self.clock.wall()).is_none_or(|expired| expired.may_have(entry))
    }

    /// The newest of `variants` that fits the request.
    fn select<'a>(
        &self,
        variants: &'a [Arc<Entry>],
        request: KeyedRequest<'_>,
        now: Timestamp,
    ) -> Option<&'a Arc<Entry>> {
        let policy = request.view.policy;
        let has_credentials = LazyCell::new(|| request.view.has_credentials());
        let matcher = vary::VaryMatcher::new(policy, request.view.headers);
        let is_usable = |entry: &Entry| {
            // Under another policy, the entry's deadlines are about to be worked out again.
            let is_kept = now < entry.freshness.discard_at || entry.freshness.policy_hash != policy.hash;
            is_kept && !entry.content.is_damaged() && (entry.freshness.for_credentials || !*has_credentials)
        };
        let mut found = variants.iter().find(|entry| is_usable(entry) && matcher.fits(entry));
        if found.is_none() && policy.offline {
            // Offline, a recording in another format or language is better than none.
            found = variants.iter().find(|entry| is_usable(entry) && matcher.fits_vary(entry));
        }
        found.filter(|entry| self.is_open_to(request, entry))
    }
}

fn is_later_page(request: KeyedRequest<'_>) -> bool {
    pages::is_first(&request.view) == Some(false)
}

fn varies_on_address(entry: &Entry) -> bool {
    entry.labels.variant().is_some_and(|variant| variant.names.iter().any(fields::is_address_header))
}

/// The entry under a policy whose lifetimes have changed since it was stored. `None` if that would not store it.
fn recompute_freshness(entry: &Entry, request: RequestView<'_>) -> Option<Entry> {
    let policy = request.policy;
    let headers = entry.headers.to_map();
    let is_error = policy.error_statuses.contains(&entry.status) || entry.freshness.is_error;
    let check = StorabilityCheck {
        policy,
        caller: entry.owner,
        has_secret: request.has_other_secret(),
        status: entry.status,
        headers: &headers,
        timing: entry.timing,
        is_error,
    };
    let freshness = check.evaluate().ok()?;
    if storability::is_for_one_caller(policy, &freshness) && !vary::is_bound_to_caller(entry) {
        return None;
    }
    let mut updated = Entry { freshness, ..entry.clone_for_update() };
    dev_lifetimes::follow_origin(policy, request.method, &headers, &mut updated);
    dev_lifetimes::follow_changes(policy, request.method, &headers, &mut updated);
    if let Some(soft_purge) = entry.freshness.soft_purge {
        updated.freshness.apply(soft_purge);
    }
    Some(updated)
}
