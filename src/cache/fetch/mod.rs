//! The stages by which a response enters the cache, for misses, revalidations and refreshes alike.
//!
//! A [`Fill`] is one attempt to fill an entry. Its stages each return a value for the next:
//! `call::fetch` gets a response, `judge` decides whether it may be stored and shared and gives a [`Judged`],
//! a [`Download`] reads its body, and [`Fill::store`] commits the entry. Coalescing wraps all of them. A page
//! refresh leaves out the last, since it commits its pages together.

pub mod body_check;
mod call;
mod download;
mod error;
mod judge;
pub mod refetch;
pub mod refusal;
mod spill;

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

pub use self::call::Conditions;
use self::call::Fetched;
pub use self::download::{Download, Downloaded};
pub use self::error::{FillError, FillResult};
pub use self::judge::{IncomingBody, Judged, JudgedBody};
use super::coalesce::{Flight, Hint};
use super::limits::Permit;
use super::origin::OriginResponse;
use super::{Cache, CacheRequest};
use crate::model::{Entry, FetchError, FetchErrorKind, NoCacheReason};
use crate::rules::errors;
use crate::rules::freshness::{adaptive_ttl, dev_lifetimes};
use crate::rules::key::vary;
use crate::store::PurgeEpoch;

pub struct Fill<'a> {
    pub cache: &'a Cache,
    pub request: &'a CacheRequest,
    /// The entry that the response is to confirm or replace.
    pub old: Option<Arc<Entry>>,
    /// False where `old` is a later page of a list, which must stay whole whatever the response is.
    pub may_remove_old: bool,
    /// The flight that this fill is for, if there is one.
    pub flight: Option<Arc<Flight>>,
}

impl<'a> Fill<'a> {
    pub fn new(cache: &'a Cache, request: &'a CacheRequest, old: Option<Arc<Entry>>) -> Self {
        Self { cache, request, old, may_remove_old: true, flight: None }
    }

    /// The first two stages. `permit` is for a call that has already been through the upstream's queue.
    pub async fn fetch_and_judge(
        &self,
        conditions: Conditions,
        permit: Option<Permit>,
    ) -> Result<Judged, FetchError> {
        let judged = match call::fetch(self, conditions, permit).await {
            Ok(Fetched::Confirmed(old, response)) => Ok(judge::freshen(self, &old, response)),
            Ok(Fetched::New(response)) => self.judge(response).await,
            Err(failure) => Err(failure),
        };
        match &judged {
            Ok(judged) => self.note_failure(judged.is_error),
            Err(failure) if failure.kind.is_local() => {}
            Err(_) => self.note_failure(true),
        }
        judged
    }

    /// Notes on the old entry whether its fetch has failed. This comes before any waiter is served that entry.
    pub fn note_failure(&self, has_failed: bool) {
        if let Some(old) = &self.old {
            old.refresh.note_fetch(has_failed);
        }
    }

    /// Judges a response that carries its own body.
    pub async fn judge(&self, response: OriginResponse) -> Result<Judged, FetchError> {
        let judged = judge::judge(self, response).await;
        judged.inspect_err(|failure| log_truncated(self.request, failure))
    }

    /// Runs `reading`, which reads a body ahead. One of unknown `length` may never end, so that is given up
    /// `timeout` after the last client left.
    async fn unless_abandoned<T>(
        &self,
        length: Option<u64>,
        reading: impl Future<Output = Result<T, FetchError>>,
    ) -> Result<T, FetchError> {
        let (Some(flight), None) = (&self.flight, length) else { return reading.await };
        tokio::select! {
            biased;
            read = reading => read,
            () = flight.body.wait_until_abandoned(self.request.timeout()) => {
                Err(FetchError::new(FetchErrorKind::Incomplete, "the body went on after its last reader had left"))
            }
        }
    }

    /// Whether a response that came now with this head would be stored, and then served without a revalidation.
    pub fn would_reuse(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        let entry = judge::entry_for_head(self, status, headers.clone());
        entry.is_ok_and(|entry| self.cache.now() < entry.freshness.swr_until)
    }

    /// Counts whether a whole entry has changed, and sets its lifetime by that where `adaptive_ttl` or dev mode asks.
    pub fn adapt(&self, entry: &mut Entry) {
        refetch::count(self, entry);
        adaptive_ttl::adapt(&self.request.policy, entry, self.old.as_deref());
        dev_lifetimes::track_changes(&self.request.policy, &self.request.method, entry, self.old.as_deref());
    }

    /// The last stage. The entry is handed back whether it was stored or not.
    pub fn store(&self, mut entry: Entry, epoch: PurgeEpoch) -> (Arc<Entry>, Result<(), NoCacheReason>) {
        self.adapt(&mut entry);
        let matcher = vary::VaryMatcher::new(&self.request.policy, &self.request.headers);
        self.cache.store.put(entry, epoch, |old| matcher.replaces(old))
    }

    /// Notes how the fill ended, for `explain`.
    pub fn record(&self, result: &FillResult) {
        let event = Some((self.cache.now(), result.clone()));
        self.cache.history.update(&self.request.resource, |history| {
            if self.old.is_some() {
                history.refresh.clone_from(&event);
            }
            history.fetch = event;
        });
    }

    /// Acts on a response that is no error: it may remove the old entry, and tells later requests what to expect.
    pub fn note_result(&self, status: StatusCode, stored: Result<(), NoCacheReason>) {
        let request = self.request;
        let is_invalidated = |entry: &Entry| {
            errors::invalidates_entry(
                &request.policy,
                entry,
                request.caller,
                status,
                stored,
                self.cache.now(),
            )
        };
        if self.may_remove_old
            && let Some(old) = &self.old
            && is_invalidated(old)
        {
            // Another variant that fits the request would otherwise answer in its place.
            let matcher = vary::VaryMatcher::new(&request.policy, &request.headers);
            let mut outdated = self.cache.store.with_variants(&old.key, |variants| variants.to_vec());
            outdated.retain(|other| {
                !Arc::ptr_eq(other, old)
                    && other.version() <= old.version()
                    && matcher.fits(other)
                    && is_invalidated(other)
            });
            for entry in outdated.iter().chain([old]) {
                self.cache.store.remove(entry);
            }
        }
        match stored {
            Err(NoCacheReason::TooLarge) => {
                self.cache.entries.hit_for_miss.set(request, Hint::TooLarge, self.cache.now())
            }
            Ok(()) | Err(NoCacheReason::Head | NoCacheReason::OverBudget) => {}
            // These answer the request's range, conditions or credentials, and say nothing of the next response.
            Err(_) if matches!(status.as_u16(), 206 | 304 | 400..) => {}
            Err(_) => self.note_shareable(false),
        }
    }

    /// Tells later requests for this key whether it is worth waiting for each other.
    fn note_shareable(&self, is_shareable: bool) {
        let hit_for_miss = &self.cache.entries.hit_for_miss;
        if is_shareable {
            hit_for_miss.clear(self.request);
        } else {
            hit_for_miss.set(self.request, Hint::Uncacheable, self.cache.now());
        }
    }
}

pub fn log_truncated(request: &CacheRequest, failure: &FetchError) {
    tracing::warn!(upstream = &*request.resource.upstream, "the response was truncated: {failure}");
}
