//! What the cache can tell about a request without answering it. An [`Explanation`] joins what is stored now with
//! the URL's [`History`].

mod history;

use std::sync::Arc;

pub use self::history::History;
use self::history::UrlHistory;
use super::{Cache, CacheRequest};
use crate::model::{Entry, IndexRange, KeyPart};
use crate::rules::key::key_diff;
use crate::store::Store;

/// How many other entries of a URL a request is compared with.
const MAX_COMPARED: usize = 8;

pub struct Explanation {
    pub entry: Option<Arc<Entry>>,
    /// Some of the URL's other entries.
    pub others: Vec<Arc<Entry>>,
    /// What gives this request another cache key than theirs.
    pub parted_by: Option<KeyPart>,
    pub past: UrlHistory,
}

pub async fn explain(cache: &Cache, request: &CacheRequest) -> Explanation {
    let entry = cache.entries.find_in_tiers(request, &request.redis_budget).await;
    let mut others = entries_of_url(&cache.store, request);
    if let Some(entry) = &entry {
        others.retain(|other| other.id() != entry.id());
    }
    let parted_by = difference(request, &others);
    Explanation { entry, others, parted_by, past: cache.history.get(&request.resource) }
}

/// Records the part of the request, if there is one, without which this miss would have found an entry.
pub fn record_miss(cache: &Cache, request: &CacheRequest) {
    if !key_diff::is_possible(&request.view()) {
        return;
    }
    if let Some(part) = difference(request, &entries_of_url(&cache.store, request)) {
        request.backend.metrics.key_differed_by(&part);
        cache.history.update(&request.resource, |history| history.parted_by = Some(part));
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
