//! What becomes of a flight when its last client leaves.
//!
//! One that has not been sent ends, so that it spends no quota. One that has been sent goes on, so that the client's
//! next try is a hit, but only while its upstream has room for another abandoned fetch. So does one that `max_wait`
//! leaves behind, sent or not: nothing else would replace the stale response, and it never waits in the queue.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Flight, FlightKey};
use crate::cache::{Cache, CacheRequest};
use crate::rules::freshness::reuse::OriginFailure;

/// Resolves when nobody waits for the flight, nobody can join it any more, and it is to end.
pub async fn until_unwanted(
    cache: &Cache,
    request: &CacheRequest,
    flight: &Arc<Flight>,
    key: Option<FlightKey>,
) {
    loop {
        flight.body.wait_until_unread().await;
        if (flight.was_sent.load(Relaxed) || is_covered_by_max_wait(cache, request))
            && let Some(_abandoned) = request.backend.share.take_for_abandoned()
        {
            return std::future::pending().await;
        }
        if let Some(key) = key {
            cache.coalescer.remove(key, flight);
        }
        // A request may have joined just before the flight was removed.
        if flight.body.is_unread() {
            return;
        }
    }
}

fn is_covered_by_max_wait(cache: &Cache, request: &CacheRequest) -> bool {
    request.policy.outages.max_wait.is_some()
        && cache.entries.find_stale_for(request, OriginFailure::ErrorResponse).is_some()
}
