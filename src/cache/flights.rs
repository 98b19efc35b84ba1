//! The fetches under way, and who may join them.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::gauge::Counted;
use super::lanes::Lanes;
use super::pipe::{Pipe, Reader};
use super::verdict::{Answer, Goods, Verdict};
use super::{Cache, CacheRequest};
use crate::model::{CacheKey, CredentialHash, Entry, FetchError, FetchErrorKind, Variant};
use crate::rules::key::vary;
use crate::store::{Lease, PurgeEpoch};

/// Requests in one lane share a flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lane {
    pub key: CacheKey,
    /// Known once some response has named the headers that it varies on.
    variant: Option<([u8; 16], [u8; 16])>,
    /// Set once another caller's flight has proved of no use.
    pub caller: Option<CredentialHash>,
}

impl Lane {
    /// `sample` is any variant of the same key.
    pub fn of(ask: &CacheRequest, sample: Option<&Variant>) -> Self {
        let variant = sample.map(|sample| vary::select(&ask.policy, sample.names.clone(), &ask.headers));
        Self {
            key: ask.key,
            variant: variant.map(|variant| (variant.digest, variant.languages)),
            caller: None,
        }
    }

    /// Tells the lanes of one key apart, on every instance alike.
    pub fn number(self) -> u64 {
        let variant = self
            .variant
            .map_or(0, |(digest, languages)| u128::from_le_bytes(digest) ^ u128::from_be_bytes(languages));
        variant as u64 ^ self.caller.map_or(0, |caller| !caller.0)
    }

    pub fn without_variant(self) -> Self {
        Self { variant: None, ..self }
    }

    pub fn for_caller(self, caller: Option<CredentialHash>) -> Self {
        Self { caller, ..self }
    }
}

#[derive(Default)]
pub struct Flights(Mutex<Lanes>);

pub struct Flight {
    pub epoch: PurgeEpoch,
    pub leader: CredentialHash,
    pub verdict: SetOnce<Verdict>,
    pub pipe: Arc<Pipe>,
}

/// A place on a flight, at the start of its body.
pub struct Seat {
    pub flight: Arc<Flight>,
    pub reader: Reader,
}

pub enum Boarding {
    Joined(Seat),
    Leading(Seat, Pilot),
    /// Another flight landed since the request looked: it should look again.
    Outdated,
}

impl Flight {
    fn seat(self: &Arc<Self>) -> Seat {
        Seat { flight: Arc::clone(self), reader: self.pipe.reader() }
    }

    /// `None` until a head has come that may be shared.
    pub fn entry(&self) -> Option<&Entry> {
        match self.verdict.get()? {
            Ok(Answer { goods: Goods::Shared { entry, .. }, .. }) => Some(entry),
            _ => None,
        }
    }

    fn tags(&self) -> &[Box<str>] {
        self.entry().map_or(&[], |entry| &entry.tags)
    }
}

impl Cache {
    /// Joins the lane's flight or starts one. `seen` is the entry that the request found, after taking `epoch`.
    pub(super) fn board(
        self: &Arc<Self>,
        lane: Lane,
        ask: &Arc<CacheRequest>,
        seen: Option<&Arc<Entry>>,
        epoch: PurgeEpoch,
    ) -> Boarding {
        let sample = |variants: &[Arc<Entry>]| variants.iter().find_map(|entry| entry.variant.clone());
        let stored = lane.variant.and_then(|_| self.store.with_variants(&ask.key, sample));
        let mut flights = self.flights.0.lock();
        let candidates = flights.candidates(lane, ask, stored.as_deref());
        if let Some(flight) = candidates.into_iter().flatten().find(|flight| !self.purged_since(flight, ask))
        {
            return Boarding::Joined(flight.seat());
        }
        if self.find(ask.lookup()).as_ref().map(Arc::as_ptr) != seen.map(Arc::as_ptr) {
            return Boarding::Outdated;
        }
        let (seat, mut pilot) = self.charter(ask, epoch);
        pilot.lane = Some(lane);
        flights.insert(lane, &seat.flight, ask, stored.as_deref());
        Boarding::Leading(seat, pilot)
    }

    /// Waits until the lane's flight, if it has one, has stored what it is going to.
    pub(super) async fn await_landing(&self, lane: Lane) {
        let seat = self.flights.0.lock().get(lane).map(Flight::seat);
        match seat {
            Some(seat) => drop(seat.reader.settled().await),
            None => tokio::task::yield_now().await,
        }
    }

    /// Whether a response for the key is on its way, and no purge has overtaken it.
    pub(super) fn is_fetching(&self, entry: &Entry) -> bool {
        let counts = |lane: &Lane, epoch| {
            lane.key == entry.key && !self.store.purged_since(epoch, &entry.resource, &entry.tags)
        };
        self.flights.0.lock().of_key(&entry.key).any(|(lane, flight)| counts(lane, flight.epoch))
            || self.walks.any(counts)
    }

    /// A flight that nobody can join.
    pub(super) fn charter(self: &Arc<Self>, ask: &CacheRequest, epoch: PurgeEpoch) -> (Seat, Pilot) {
        let flight =
            Arc::new(Flight { epoch, leader: ask.caller, verdict: SetOnce::new(), pipe: Arc::default() });
        (
            flight.seat(),
            Pilot { cache: Arc::clone(self), flight, lane: None, lease: None, _fetch: self.fetches.enter() },
        )
    }

    /// Whether a purge has come since the flight began, as far as can be told from what it has so far.
    pub(super) fn purged_since(&self, flight: &Flight, ask: &CacheRequest) -> bool {
        self.store.purged_since(flight.epoch, &ask.resource, flight.tags())
    }
}

/// The writing end of a flight. Dropping it fails whatever was not finished, so that every waiter ends.
pub struct Pilot {
    pub cache: Arc<Cache>,
    pub flight: Arc<Flight>,
    pub lane: Option<Lane>,
    /// Holds the other instances of a fleet back for as long as waiters are admitted.
    pub lease: Option<Lease>,
    _fetch: Counted,
}

impl Pilot {
    /// Admits no more waiters.
    pub fn close(&mut self) {
        self.lease.take().into_iter().for_each(Lease::release);
        let Some(lane) = self.lane.take() else { return };
        self.cache.flights.0.lock().remove(lane, &self.flight);
    }

    /// The first verdict counts.
    pub fn announce(&self, verdict: Verdict) {
        drop(self.flight.verdict.set(verdict));
    }

    pub fn fail(&mut self, failure: FetchError) {
        self.close();
        self.flight.pipe.end(Err(failure.clone()));
        self.announce(Err(failure));
    }
}

impl Drop for Pilot {
    fn drop(&mut self) {
        static ABANDONED: std::sync::LazyLock<FetchError> = std::sync::LazyLock::new(|| {
            FetchError::new(FetchErrorKind::Internal, "the fetch ended before its response did")
        });
        self.fail(ABANDONED.clone());
    }
}
