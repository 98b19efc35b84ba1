//! The flights that can be joined, by key and lane.
//!
//! A request's lane follows from what is stored, which changes under a flight: the first variant of a key arrives,
//! or the last one goes. So one variant can have two lanes, and a request looks in both.

use std::sync::Arc;

use foldhash::HashMap;

use super::CacheRequest;
use super::flights::{Flight, Lane};
use crate::model::{CacheKey, Variant};

#[derive(Default)]
pub struct Lanes(HashMap<CacheKey, OfKey>);

#[derive(Default)]
struct OfKey {
    /// Each with its leader's request.
    flights: HashMap<Lane, (Arc<Flight>, Arc<CacheRequest>)>,
    /// Any variant of the key, kept for as long as it has flights.
    sample: Option<Box<Variant>>,
}

impl Lanes {
    pub fn get(&self, lane: Lane) -> Option<&Arc<Flight>> {
        self.0.get(&lane.key)?.flights.get(&lane).map(|(flight, _)| flight)
    }

    pub fn of_key(&self, key: &CacheKey) -> impl Iterator<Item = (&Lane, &Arc<Flight>)> {
        self.0
            .get(key)
            .into_iter()
            .flat_map(|of_key| &of_key.flights)
            .map(|(lane, (flight, _))| (lane, flight))
    }

    /// The flights that may bring what `ask` wants, the likelier first. `stored` is any stored variant of its key.
    pub fn candidates(
        &self,
        lane: Lane,
        ask: &CacheRequest,
        stored: Option<&Variant>,
    ) -> [Option<&Arc<Flight>>; 2] {
        let Some(of_key) = self.0.get(&lane.key) else { return [None; 2] };
        let Some(sample) = of_key.sample(lane, stored) else { return [self.get(lane), None] };
        let own = Lane::of(ask, Some(sample));
        if lane == lane.without_variant() {
            return [self.get(own.for_caller(lane.caller)), self.get(lane)];
        }
        let blind = of_key.flights.get(&lane.without_variant());
        let alike = blind.filter(|(_, leader)| Lane::of(leader, Some(sample)) == own);
        [self.get(lane), alike.map(|(flight, _)| flight)]
    }

    pub fn insert(
        &mut self,
        lane: Lane,
        flight: &Arc<Flight>,
        leader: &Arc<CacheRequest>,
        stored: Option<&Variant>,
    ) {
        let of_key = self.0.entry(lane.key).or_default();
        of_key.sample = of_key.sample(lane, stored).cloned().map(Box::new);
        of_key.flights.insert(lane, (Arc::clone(flight), Arc::clone(leader)));
    }

    /// Unless another has taken its lane.
    pub fn remove(&mut self, lane: Lane, flight: &Arc<Flight>) {
        let Some(of_key) = self.0.get_mut(&lane.key) else { return };
        if of_key.flights.get(&lane).is_some_and(|(current, _)| Arc::ptr_eq(current, flight)) {
            of_key.flights.remove(&lane);
        }
        if of_key.flights.is_empty() {
            self.0.remove(&lane.key);
        }
    }
}

impl OfKey {
    /// The newest word on what the key varies on.
    fn sample<'a>(&'a self, lane: Lane, stored: Option<&'a Variant>) -> Option<&'a Variant> {
        let arriving = self.flights.get(&lane.without_variant()).and_then(|(flight, _)| flight.entry());
        arriving.map_or(stored.or(self.sample.as_deref()), |entry| entry.variant.as_deref())
    }
}
