//! Fetching the whole of a response in the background, after a miss has been forwarded as a range.

use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};

use super::{RefreshTarget, submit};
use crate::cache::coalesce::Hint;
use crate::cache::fetch::Fill;
use crate::cache::{Cache, CacheRequest};
use crate::http::ranges;

/// Queues a fetch of the whole, if `part`, the headers of the 206 to `request`, show that it can be stored.
pub fn schedule(cache: &Arc<Cache>, request: &CacheRequest, part: &HeaderMap) {
    let now = cache.now();
    let hints = &cache.entries.hit_for_miss;
    // A download in many ranges must not fill the queue with the same fetch.
    let is_under_way = !cache.coalescer.epochs_of(&request.key).is_empty();
    if request.is_signed() || is_under_way || hints.get(request, now).is_some() {
        return;
    }
    let length = part.get(header::CONTENT_RANGE).and_then(|range| ranges::complete_length(range.as_bytes()));
    let fits = length.is_some_and(|length| length <= cache.store.max_object_in_any_tier());
    if fits && Fill::new(cache, request, None).would_reuse(StatusCode::OK, part) {
        hints.set(request, Hint::WholeQueued, now);
        submit(cache, RefreshTarget::Whole, &Arc::new(request.for_refresh()));
    }
}
