//! What the cache can tell about a request without answering it. An [`Explanation`] joins what is stored now with
//! the URL's [`History`].

mod history;

use std::sync::Arc;

use http::HeaderName;

pub use self::history::History;
use self::history::UrlHistory;
use super::{Cache, CacheRequest};
use crate::model::{Entry, IndexRange};
use crate::rules::key::key_diff;
use crate::store::Store;

/// How many other entries of a URL a request is compared with.
const MAX_COMPARED: usize = 8;

pub struct Explanation {
    pub entry: Option<Arc<Entry>>,
    /// Some of the URL's other entries.
    pub others: Vec<Arc<Entry>>,
    /// The header that gives this request another cache key than theirs.
    pub parted_by: Option<HeaderName>,
    pub past: UrlHistory,
}

pub async fn explain(cache: &Cache, request: &CacheRequest) -> Explanation {
    let entry = cache.entries.find_in_tiers(request, &request.redis_budget).await;
    let mut others = entries_of_url(&cache.store, request);
    if let Some(entry) = &entry {
        others.retain(|other| other.id() != entry.id());
    }
    let parted_by = key_diff::header(&request.view(), &others);
    Explanation { entry, others, parted_by, past: cache.history.get(&request.resource) }
}

/// Records the header, if there is one, without which this miss would have found an entry.
pub fn record_miss(cache: &Cache, request: &CacheRequest) {
    if !key_diff::is_possible(&request.policy) {
        return;
    }
    if let Some(header) = key_diff::header(&request.view(), &entries_of_url(&cache.store, request)) {
        request.backend.metrics.key_differed_by(&header);
        cache.history.update(&request.resource, |history| history.parted_by = Some(header));
    }
}

fn entries_of_url(store: &Store, request: &CacheRequest) -> Vec<Arc<Entry>> {
    let mut entries = store.in_memory(&IndexRange::Url(request.resource.url.clone()), MAX_COMPARED);
    entries.retain(|entry| entry.resource == request.resource);
    entries
}
