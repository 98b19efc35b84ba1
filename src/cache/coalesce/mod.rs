//! Request coalescing: concurrent requests for one entry share one fetch.
//!
//! A [`Flight`] is one fetch with the requests that wait for it. The [`Coalescer`] keeps the flights that can be
//! joined, each under a [`FlightKey`]. The first request becomes the [`Leader`], which does the fetch (`lead`) as a
//! [`ClientFetch`]. Every request, the leader's too, is a [`Waiter`]: it gets the response's head as a
//! [`FetchedHead`], checks that it may have that response (`waiter`), and reads the [`SharedBody`].

mod abandon;
mod client_fetch;
mod distributed_lock;
mod flight;
mod hit_for_miss;
pub mod lead;
mod result;
mod shared_body;
mod table;
pub mod waiter;

use std::sync::Arc;

use parking_lot::Mutex;

pub use self::client_fetch::ClientFetch;
pub use self::distributed_lock::{LeaseRequest, LockOutcome};
pub use self::flight::{Flight, FlightKey, Leader, Waiter};
pub use self::hit_for_miss::{Hint, HitForMiss};
pub use self::result::{FetchedHead, ResponseSharing};
pub use self::shared_body::SharedBody;
use self::table::FlightTable;
use super::{Cache, CacheRequest};
use crate::model::{CacheKey, Entry, ForwardReason};
use crate::rules::freshness::reuse::{self, Reuse};
use crate::store::PurgeEpoch;

#[derive(Default)]
pub struct Coalescer {
    table: Mutex<FlightTable>,
}

pub enum JoinResult {
    Joined(Waiter),
    Leading(Waiter, Leader),
    /// Another flight has stored its response since the request was looked up, so it must be looked up again.
    Outdated,
}

impl Coalescer {
    /// Joins the flight under `key` or starts one. `seen` is the entry that the request found after `epoch`.
    pub fn join_or_lead(
        &self,
        cache: &Arc<Cache>,
        key: FlightKey,
        request: &Arc<CacheRequest>,
        seen: Option<&Arc<Entry>>,
        epoch: PurgeEpoch,
    ) -> JoinResult {
        let stored_variant = if key.has_variant() { cache.entries.any_variant(&request.key) } else { None };
        let mut table = self.table.lock();
        for flight in table.candidates(key, request, stored_variant.as_deref()).into_iter().flatten() {
            if flight.was_purged(&cache.store, request) {
                continue;
            }
            // A response that is already arriving is judged as if it were stored.
            let arriving =
                flight.entry().map(|entry| reuse::decide(entry, &request.cache_control, cache.now()));
            match arriving {
                None | Some(Reuse::Fresh) => return JoinResult::Joined(flight.join()),
                // It is still fresh for other requests, so it stays in the table.
                Some(Reuse::Validate(ForwardReason::Request)) => {
                    let leader = Leader::private(cache, request, epoch);
                    return JoinResult::Leading(leader.flight().join(), leader);
                }
                Some(_) => {}
            }
        }
        let current = cache.entries.find(request.lookup());
        if current.as_ref().map(Arc::as_ptr) != seen.map(Arc::as_ptr) {
            return JoinResult::Outdated;
        }
        let leader = Leader::new(cache, request, epoch, Some(key));
        let waiter = leader.flight().join();
        table.insert(key, leader.flight(), request, stored_variant.as_deref());
        JoinResult::Leading(waiter, leader)
    }

    /// Waits until the flight under `key`, if there is one, has stored what it is going to.
    pub async fn wait_for_flight(&self, key: FlightKey) {
        let waiter = self.table.lock().get(key).map(Flight::join);
        match waiter {
            Some(waiter) => drop(waiter.reader.wait_until_settled().await),
            None => tokio::task::yield_now().await,
        }
    }

    /// The purge epochs at which the flights for `key` began.
    pub fn epochs_of(&self, key: &CacheKey) -> Vec<PurgeEpoch> {
        self.table.lock().of_key(key).map(|flight| flight.epoch).collect()
    }

    fn remove(&self, key: FlightKey, flight: &Arc<Flight>) {
        self.table.lock().remove(key, flight);
    }
}
