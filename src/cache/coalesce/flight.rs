//! A [`Flight`], the key that it is found under, and its two ends: the [`Leader`] and each [`Waiter`].

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};

use tokio::sync::SetOnce;

use super::result::{FetchResult, FetchedHead, ResponseSharing};
use super::shared_body::{BodyReader, SharedBody};
use crate::cache::tasks::Counted;
use crate::cache::{Cache, CacheRequest, FillError, FillResult, UpstreamRequest};
use crate::model::{CacheKey, CredentialHash, Entry, FetchError, FetchErrorKind, Negotiation, Variant};
use crate::rules::key::vary;
use crate::store::{Lease, PurgeEpoch, Store};

/// Requests with the same flight key share a flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlightKey {
    pub key: CacheKey,
    /// The request's values of the headers that the response varies on, once some response has named them.
    variant: Option<VariantDigests>,
    /// The caller, once another caller's flight has proved of no use to this request.
    pub caller: Option<CredentialHash>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct VariantDigests {
    headers: [u8; 16],
    languages: [u8; 16],
    negotiation: Negotiation,
}

impl FlightKey {
    /// `sample` is any variant under the request's cache key. It names the headers that the response varies on.
    pub fn new(request: &CacheRequest, sample: Option<&Variant>) -> Self {
        let variant = sample.map(|sample| {
            let own = vary::select(&request.policy, sample, &request.headers);
            VariantDigests { headers: own.digest, languages: own.languages, negotiation: own.negotiation }
        });
        Self { key: request.key, variant, caller: None }
    }

    /// The flight key that follows from what is stored now.
    pub fn current(store: &Store, request: &CacheRequest) -> Self {
        store.with_variants(&request.key, |variants| {
            Self::new(request, variants.iter().find_map(|entry| entry.labels.variant()))
        })
    }

    /// A number that tells the flights of one cache key apart. Every instance computes the same one.
    pub fn lease_number(self) -> u64 {
        let variant = self.variant.map_or(0, |digests| {
            u128::from_le_bytes(digests.headers)
                ^ u128::from_be_bytes(digests.languages)
                ^ u128::from(digests.negotiation.mixed())
        });
        variant as u64 ^ self.caller.map_or(0, |caller| !caller.0)
    }

    pub fn has_variant(self) -> bool {
        self.variant.is_some()
    }

    pub fn without_variant(self) -> Self {
        Self { variant: None, ..self }
    }

    pub fn for_caller(self, caller: Option<CredentialHash>) -> Self {
        Self { caller, ..self }
    }
}

/// One fetch, as the requests that wait for it see it.
pub struct Flight {
    /// The purge epoch from before the fetch began.
    pub epoch: PurgeEpoch,
    /// Whose request was sent.
    pub caller: CredentialHash,
    /// That request. It says which waiters may have the response if that is an error.
    pub request: Arc<UpstreamRequest>,
    pub result: SetOnce<FetchResult>,
    pub body: Arc<SharedBody>,
    /// Its request has left the upstream's queue.
    pub was_sent: AtomicBool,
}

/// A request that has joined a flight, at the start of its body.
pub struct Waiter {
    pub flight: Arc<Flight>,
    pub reader: BodyReader,
}

impl Flight {
    pub fn join(self: &Arc<Self>) -> Waiter {
        Waiter { flight: Arc::clone(self), reader: self.body.reader() }
    }

    /// The response's head, once one has come that may be shared.
    pub fn entry(&self) -> Option<&Entry> {
        match self.result.get()? {
            Ok(FetchedHead { sharing: ResponseSharing::Shared { entry, .. }, .. }) => Some(entry),
            _ => None,
        }
    }

    /// Whether a purge since the flight began covers its response, by the URL or by the tags known so far.
    pub fn was_purged(&self, store: &Store, request: &CacheRequest) -> bool {
        let tags = self.entry().map_or(&[][..], |entry| entry.labels.tags());
        store.purged_since(self.epoch, &request.resource, tags)
    }
}

/// The writing end of a flight. Dropping it fails whatever was not finished, so that every waiter ends.
pub struct Leader {
    cache: Arc<Cache>,
    flight: Arc<Flight>,
    /// Where the coalescer has the flight, for as long as it can be joined.
    key: Option<FlightKey>,
    /// Keeps other instances from fetching the same entry, for as long as the flight can be joined.
    pub lease: Option<Lease>,
    /// No client started it, so it has no reader unless one joins.
    pub is_background: bool,
    _fetch: Counted,
}

impl Leader {
    pub(super) fn new(
        cache: &Arc<Cache>,
        request: &CacheRequest,
        epoch: PurgeEpoch,
        key: Option<FlightKey>,
    ) -> Self {
        let flight = Flight {
            epoch,
            caller: request.caller,
            request: request.shared(),
            result: SetOnce::new(),
            body: Arc::default(),
            was_sent: false.into(),
        };
        let _fetch = cache.tasks.fetches.enter();
        Self {
            cache: Arc::clone(cache),
            flight: Arc::new(flight),
            key,
            lease: None,
            is_background: false,
            _fetch,
        }
    }

    /// Starts a flight that no other request can join.
    pub fn private(cache: &Arc<Cache>, request: &CacheRequest, epoch: PurgeEpoch) -> Self {
        Self::new(cache, request, epoch, None)
    }

    pub fn cache(&self) -> &Arc<Cache> {
        &self.cache
    }

    pub fn flight(&self) -> &Arc<Flight> {
        &self.flight
    }

    pub fn key(&self) -> Option<FlightKey> {
        self.key
    }

    /// Lets no more requests join.
    pub fn close(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.release();
        }
        if let Some(key) = self.key.take() {
            self.cache.coalescer.remove(key, &self.flight);
        }
    }

    /// Tells the waiters what has come. Only the first call counts.
    pub fn announce(&self, result: FetchResult) {
        drop(self.flight.result.set(result));
    }

    /// Ends a flight that has no body to send through [`Flight::body`].
    pub fn complete(&mut self, head: FetchedHead) -> FillResult {
        let result = head.stored.map_err(|reason| FillError::Refused(head.upstream_status, reason));
        self.close();
        self.announce(Ok(head));
        result
    }

    pub fn fail(&mut self, failure: FetchError) {
        self.close();
        self.flight.body.end(Err(failure.clone()));
        self.announce(Err(failure));
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        static ABANDONED: LazyLock<FetchError> = LazyLock::new(|| {
            FetchError::new(FetchErrorKind::Internal, "the fetch ended before its response did")
        });
        self.fail(ABANDONED.clone());
    }
}
