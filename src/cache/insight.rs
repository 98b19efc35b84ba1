//! What the engine can tell about a request without answering it.

use std::sync::Arc;

use http::HeaderName;

use super::history::UrlHistory;
use super::{Cache, CacheRequest};
use crate::model::{Entry, IndexRange};
use crate::rules::key::key_diff;

/// How many other entries of a URL a request is compared with.
const COMPARED: usize = 8;

pub struct Explanation {
    pub entry: Option<Arc<Entry>>,
    /// Some of the URL's other entries.
    pub others: Vec<Arc<Entry>>,
    /// The header that makes this request another caller's than theirs.
    pub parted_by: Option<HeaderName>,
    pub past: UrlHistory,
}

impl Cache {
    pub async fn look_into(&self, ask: &CacheRequest) -> Explanation {
        let (entry, mut others) = (self.find_anywhere(ask, &ask.redis_budget).await, self.neighbours(ask));
        others.retain(|other| entry.as_ref().is_none_or(|entry| entry.id() != other.id()));
        let parted_by = key_diff::header(&ask.request(), &others);
        Explanation { entry, others, parted_by, past: self.history.of(&ask.resource) }
    }

    /// Notes the header, if any, but for which this miss would have found an entry.
    pub(super) fn note_miss(&self, ask: &CacheRequest) {
        if !key_diff::is_possible(&ask.policy) {
            return;
        }
        if let Some(header) = key_diff::header(&ask.request(), &self.neighbours(ask)) {
            ask.backend.metrics.key_differed_by(&header);
            self.history.note(&ask.resource, |past| past.parted_by = Some(header));
        }
    }

    fn neighbours(&self, ask: &CacheRequest) -> Vec<Arc<Entry>> {
        let mut entries = self.store.in_memory(&IndexRange::Url(ask.resource.url.clone()), COMPARED);
        entries.retain(|entry| entry.resource == ask.resource);
        entries
    }
}
