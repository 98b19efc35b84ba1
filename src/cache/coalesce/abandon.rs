//! What becomes of a flight when its last client leaves.
//!
//! One that has not been sent ends, so that it spends no quota. One that has been sent goes on, so that the client's
//! next try is a hit, but only while its upstream has room for another abandoned fetch.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Coalescer, Flight, FlightKey};
use crate::cache::Backend;

/// Resolves when nobody waits for the flight, nobody can join it any more, and it is to end.
pub async fn until_unwanted(
    coalescer: &Coalescer,
    backend: &Backend,
    flight: &Arc<Flight>,
    key: Option<FlightKey>,
) {
    loop {
        flight.body.wait_until_unread().await;
        if flight.was_sent.load(Relaxed)
            && let Some(_abandoned) = backend.share.take_for_abandoned()
        {
            return std::future::pending().await;
        }
        if let Some(key) = key {
            coalescer.remove(key, flight);
        }
        // A request may have joined just before the flight was removed.
        if flight.body.is_unread() {
            return;
        }
    }
}
