//! Counting refetches for the route statistics: did a response change since it was last fetched?
//!
//! A [`Sighting`] is a checksum of a fetched response. The URL's history keeps the last one, so that a response can be
//! compared with one whose entry has expired since.

use http::header;

use super::Fill;
use crate::model::{CacheKey, Entry, EntryId, Timestamp};

/// A worker sums no more of a body than this. Of a larger one, the length and the validators count too.
const MAX_SUMMED: usize = 256 << 10;

#[derive(Clone, Copy)]
pub struct Sighting {
    id: EntryId,
    at: Timestamp,
    checksum: u32,
}

impl Sighting {
    pub fn is_under(&self, key: &CacheKey) -> bool {
        self.id.key == key.short()
    }

    fn new(entry: &Entry) -> Self {
        let mut checksum = crc32fast::Hasher::new();
        checksum.update(&entry.status.as_u16().to_le_bytes());
        checksum.update(&entry.content.len().to_le_bytes());
        let mut summed = 0;
        for piece in entry.content.pieces().unwrap_or_default() {
            let part = piece.split_at(piece.len().min(MAX_SUMMED - summed)).0;
            checksum.update(part);
            summed += part.len();
        }
        if (summed as u64) < entry.content.len() {
            for (name, value) in entry.headers.iter() {
                if name == header::ETAG || name == header::LAST_MODIFIED {
                    checksum.update(&value);
                }
            }
        }
        Self { id: entry.id(), at: entry.timing.response_time, checksum: checksum.finalize() }
    }
}

/// Counts the fetch of `new` as a refetch, if that response has been fetched before.
pub fn count(fill: &Fill<'_>, new: &Entry) {
    let Some(route) = new.route.get() else { return };
    if new.freshness.is_error {
        return;
    }
    let sighting = Sighting::new(new);
    let mut last = None;
    fill.cache.history.update(&new.resource, |history| last = history.sighting.replace(sighting));
    let old = fill.old.as_deref().filter(|old| !old.freshness.is_error);
    // In a fleet, the old entry may be from a later fetch than this instance's last.
    let last = last
        .filter(|last| last.id == sighting.id && old.is_none_or(|old| old.timing.response_time <= last.at));
    let Some(last) = last.or_else(|| old.map(Sighting::new)) else { return };
    let was_confirmed = old.is_some_and(|old| old.body_id == new.body_id);
    let has_changed = !was_confirmed && last.checksum != sighting.checksum;
    let routes = &fill.request.backend.metrics.routes;
    routes.refetch(route, sighting.at.since(last.at), has_changed, new.freshness.ttl_from_config);
}
