//! A [`Summary`] describes an entry in a listing.

use super::{Entry, EntryId, FreshnessState, ReadMethod, Timestamp};

/// One line of a listing.
#[derive(Clone, Debug)]
pub struct Summary {
    pub id: EntryId,
    pub upstream: String,
    pub method: ReadMethod,
    pub url: String,
    pub tags: Vec<String>,
    pub status: u16,
    pub size: u64,
    pub state: FreshnessState,
    pub age_zero: Timestamp,
    pub fresh_until: Timestamp,
    pub has_credentials: bool,
    pub tier: &'static str,
}

impl Summary {
    pub fn new(entry: &Entry, tier: &'static str, now: Timestamp) -> Self {
        Self {
            id: entry.id(),
            upstream: entry.resource.upstream.to_string(),
            method: entry.method,
            url: entry.resource.url.to_string(),
            tags: entry.labels.tags().iter().map(|tag| tag.to_string()).collect(),
            status: entry.status.as_u16(),
            size: entry.content.len(),
            state: entry.freshness.state(now),
            age_zero: entry.timing.age_zero,
            fresh_until: entry.freshness.fresh_until,
            has_credentials: entry.owner.has_credentials(),
            tier,
        }
    }
}
