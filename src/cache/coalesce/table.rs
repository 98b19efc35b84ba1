//! The [`FlightTable`]: the flights that can be joined, by cache key and flight key.
//!
//! A request's flight key follows from what is stored, which can change while a flight is under way: the first
//! variant of a cache key arrives, or the last one is removed. So one variant can have two flight keys, one with
//! its digests and one without, and a request looks under both.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Flight, FlightKey};
use crate::cache::CacheRequest;
use crate::model::{CacheKey, Variant};

#[derive(Default)]
pub struct FlightTable(HashMap<CacheKey, KeyFlights>);

/// The flights of one cache key.
#[derive(Default)]
struct KeyFlights {
    flights: HashMap<FlightKey, Joinable>,
    /// Any variant of the cache key, kept for as long as it has flights.
    sample: Option<Box<Variant>>,
}

struct Joinable {
    flight: Arc<Flight>,
    /// The request that was sent.
    request: Arc<CacheRequest>,
}

impl FlightTable {
    pub fn get(&self, key: FlightKey) -> Option<&Arc<Flight>> {
        Some(&self.0.get(&key.key)?.flights.get(&key)?.flight)
    }

    pub fn of_key(&self, key: &CacheKey) -> impl Iterator<Item = &Arc<Flight>> {
        let all = self.0.get(key).into_iter().flat_map(|of_key| of_key.flights.values());
        all.map(|joinable| &joinable.flight)
    }

    /// The flights that may bring what `request` wants, the likelier first. `stored` is any stored variant.
    pub fn candidates(
        &self,
        key: FlightKey,
        request: &CacheRequest,
        stored: Option<&Variant>,
    ) -> [Option<&Arc<Flight>>; 2] {
        let Some(of_key) = self.0.get(&key.key) else { return [None, None] };
        let Some(sample) = of_key.newest_sample(key, stored) else { return [self.get(key), None] };
        let own_key = FlightKey::new(request, Some(sample));
        if !key.has_variant() {
            return [self.get(own_key.for_caller(key.caller)), self.get(key)];
        }
        // A flight from before the variants were known is of use if its request has the same variant.
        let earlier = of_key.flights.get(&key.without_variant());
        let earlier = earlier.filter(|earlier| FlightKey::new(&earlier.request, Some(sample)) == own_key);
        [self.get(key), earlier.map(|earlier| &earlier.flight)]
    }

    pub fn insert(
        &mut self,
        key: FlightKey,
        flight: &Arc<Flight>,
        request: &Arc<CacheRequest>,
        stored: Option<&Variant>,
    ) {
        let of_key = self.0.entry(key.key).or_default();
        of_key.sample = of_key.newest_sample(key, stored).cloned().map(Box::new);
        of_key.flights.insert(key, Joinable { flight: Arc::clone(flight), request: Arc::clone(request) });
    }

    /// Removes `flight`, unless another has replaced it under `key`.
    pub fn remove(&mut self, key: FlightKey, flight: &Arc<Flight>) {
        let Some(of_key) = self.0.get_mut(&key.key) else { return };
        if of_key.flights.get(&key).is_some_and(|current| Arc::ptr_eq(&current.flight, flight)) {
            of_key.flights.remove(&key);
        }
        if of_key.flights.is_empty() {
            self.0.remove(&key.key);
        }
    }
}

impl KeyFlights {
    /// The newest variant that says what the cache key varies on: one that is arriving, stored, or remembered.
    fn newest_sample<'a>(&'a self, key: FlightKey, stored: Option<&'a Variant>) -> Option<&'a Variant> {
        let arriving = self.flights.get(&key.without_variant()).and_then(|joinable| joinable.flight.entry());
        match arriving {
            Some(entry) => entry.labels.variant(),
            None => stored.or(self.sample.as_deref()),
        }
    }
}
