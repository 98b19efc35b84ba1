//! What the cache can tell about a request without answering it. An [`Explanation`] joins what is stored now with
//! the URL's [`History`].

mod history;

use std::sync::Arc;

pub use self::history::History;
use self::history::UrlHistory;
use super::coalesce::Hint;
use super::{Cache, CacheRequest};
use crate::model::{Cause, Entry, ForwardReason, IndexRange, KeyPart, StaleUse, Timestamp};
use crate::rules::key::{expiry, key_diff};
use crate::store::Store;

/// How many other entries of a URL a request is compared with.
const MAX_COMPARED: usize = 8;

pub struct Explanation {
    pub entry: Option<Arc<Entry>>,
    /// Some of the URL's other entries.
    pub others: Vec<Arc<Entry>>,
    /// What gives this request another cache key than theirs.
    pub parted_by: Option<KeyPart>,
    pub has_expired_credential: bool,
    pub past: UrlHistory,
}

pub async fn explain(cache: &Cache, request: &CacheRequest) -> Explanation {
    let entry = cache.entries.find_in_tiers(request, &request.redis_budget).await;
    let mut others = entries_of_url(&cache.store, request);
    if let Some(entry) = &entry {
        others.retain(|other| other.id() != entry.id());
    }
    let parted_by = difference(request, &others);
    let has_expired_credential = expiry::expired(request.view(), || cache.clock.wall()).is_some();
    Explanation {
        entry,
        others,
        parted_by,
        has_expired_credential,
        past: cache.history.get(&request.resource),
    }
}

/// Records why a request has found no entry under its key, for its own row among the recent requests. A part of the
/// request without which it would have found one is also counted.
pub fn record_miss(cache: &Cache, request: &CacheRequest, now: Timestamp) {
    if cache.entries.hit_for_miss.get(request, now) == Some(Hint::TooLarge) {
        request.miss_cause.get_or_init(|| Cause::TooLarge);
        return;
    }
    let others = if key_diff::is_possible(&request.view()) {
        entries_of_url(&cache.store, request)
    } else {
        Vec::new()
    };
    let cause = if let Some(part) = difference(request, &others) {
        request.backend.metrics.key_differed_by(&part);
        cache.history.update(&request.resource, |history| history.parted_by = Some(part.clone()));
        Cause::KeyDiffers(part)
    } else if !others.is_empty() && others.iter().all(|other| other.key != request.key) {
        Cause::OtherKeys
    } else if cache.history.get(&request.resource).sighting.is_some_and(|last| last.is_under(&request.key)) {
        Cause::Removed
    } else {
        return;
    };
    request.miss_cause.get_or_init(|| cause);
}

/// Notes why none of the entries under a request's key may answer it. `old` is the one that fits, if one does.
pub fn note_unusable(cache: &Cache, request: &CacheRequest, why: ForwardReason, old: Option<&Entry>) {
    let cause = match (why, old) {
        (ForwardReason::VaryMiss, _) => cache.entries.any_variant(&request.key).map(Cause::Varies),
        (ForwardReason::Stale, Some(old))
            if old.freshness.stale_use == StaleUse::Never && !old.freshness.is_error =>
        {
            Some(Cause::MustRevalidate)
        }
        _ => None,
    };
    if let Some(cause) = cause {
        request.miss_cause.get_or_init(|| cause);
    }
}

fn difference(request: &CacheRequest, entries: &[Arc<Entry>]) -> Option<KeyPart> {
    if entries.is_empty() {
        return None;
    }
    key_diff::difference(&request.policy, &request.fingerprint(), entries)
}

fn entries_of_url(store: &Store, request: &CacheRequest) -> Vec<Arc<Entry>> {
    let mut entries = store.in_memory(&IndexRange::Url(request.resource.url.clone()), MAX_COMPARED);
    entries.retain(|entry| entry.resource == request.resource);
    entries
}
