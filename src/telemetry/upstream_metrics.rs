//! One upstream's counts. Each thread has its own, so counting shares no lock and no cache line.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::counts::{Counter, Distribution, Histogram, add_all};
use super::routes::RouteStats;
use crate::model::{CacheUse, FetchErrorKind, KeyPart, NoCacheReason, Outcome, Timestamp, Unpatched, named};

/// Clients choose header names, so only this many are counted.
const MAX_KEY_PARTS: usize = 64;

named! {
    /// An outcome as the metrics name it.
    Served {
        Fresh = "fresh",
        Stale = "stale",
        StaleIfError = "stale-if-error",
        Revalidated = "revalidated",
        Miss = "miss",
        Collapsed = "collapsed",
        Bypass = "bypass",
        Error = "error",
    }
}

named! {
    /// How a background refresh ended.
    Refreshed {
        Done = "done",
        Failed = "failed",
        Skipped = "skipped",
        Dropped = "dropped",
    }
}

named! {
    /// What writes do for collections.
    ListEvent {
        Patched = "patched",
        RefetchSaved = "refetch-saved",
        LockWon = "won",
        LockLost = "lost",
    }
}

impl From<Outcome> for Served {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Fresh { .. } | Outcome::Replayed { ttl: 1.. } => Self::Fresh,
            Outcome::StaleWhileRevalidate { .. }
            | Outcome::StaleOnRequest { .. }
            | Outcome::Replayed { .. } => Self::Stale,
            Outcome::StaleIfError { .. } | Outcome::StaleAfterMaxWait { .. } => Self::StaleIfError,
            Outcome::Revalidated { collapsed: true, .. } | Outcome::Fetched { collapsed: true, .. } => {
                Self::Collapsed
            }
            Outcome::Revalidated { .. } => Self::Revalidated,
            Outcome::Fetched { .. } => Self::Miss,
            Outcome::Forwarded { .. } => Self::Bypass,
            Outcome::Failed { .. } | Outcome::Local => Self::Error,
        }
    }
}

#[derive(Default)]
pub struct UpstreamMetrics {
    pub routes: RouteStats,
    threads: ThreadLocal<Counts>,
    failures_in_a_row: AtomicU64,
    last_failure: Mutex<Option<(Timestamp, Arc<str>)>>,
    key_misses: Mutex<HashMap<KeyPart, u64>>,
    posts_as_writes: AtomicU64,
}

#[derive(Default)]
#[repr(align(128))]
struct Counts {
    requests: [Counter; Served::ALL.len()],
    not_stored: [Counter; NoCacheReason::ALL.len()],
    refreshes: [Counter; Refreshed::ALL.len()],
    lists: [Counter; ListEvent::ALL.len()],
    fallbacks: [Counter; Unpatched::ALL.len()],
    calls: Counter,
    unsent_calls: Counter,
    failed_calls: Counter,
    calls_saved: Counter,
    failures_hidden: Counter,
    saved_millis: Counter,
    client_latency: Histogram,
    upstream_latency: Histogram,
    refresh_latency: Histogram,
}

/// The threads' counts added up. The arrays follow their enums' `ALL`.
#[derive(Clone, Default)]
pub struct Totals {
    pub requests: [u64; Served::ALL.len()],
    pub not_stored: [u64; NoCacheReason::ALL.len()],
    pub refreshes: [u64; Refreshed::ALL.len()],
    pub lists: [u64; ListEvent::ALL.len()],
    pub fallbacks: [u64; Unpatched::ALL.len()],
    /// Calls that reached the upstream, or may have.
    pub calls: u64,
    /// Calls for which no connection could be made.
    pub unsent_calls: u64,
    /// Calls of both kinds that got no response, or an error.
    pub failed_calls: u64,
    /// Requests that made no call, and started no refresh.
    pub calls_saved: u64,
    pub failures_hidden: u64,
    pub saved: Duration,
    pub client_latency: Distribution,
    pub upstream_latency: Distribution,
    pub refresh_latency: Distribution,
}

impl UpstreamMetrics {
    #[expect(clippy::indexing_slicing, reason = "there is a place for each variant")]
    pub fn request(&self, outcome: Outcome, took: Duration, cache_use: &CacheUse) {
        let counts = self.threads.get_or_default();
        counts.requests[Served::from(outcome) as usize].add(1);
        counts.client_latency.observe(took);
        counts.saved_millis.add(cache_use.saved.as_millis() as u64);
        counts.calls_saved.add(cache_use.saved_call.into());
        if cache_use.hid_failure {
            counts.failures_hidden.add(1);
        }
        if let Some(reason) = outcome.not_stored() {
            self.not_stored(reason);
        }
    }

    /// Counts a response that was not stored. A fill calls this itself if it learns that after the head was sent.
    #[expect(clippy::indexing_slicing, reason = "there is a place for each variant")]
    pub fn not_stored(&self, reason: NoCacheReason) {
        self.threads.get_or_default().not_stored[reason as usize].add(1);
    }

    pub fn calls_sent(&self, count: u64) {
        self.threads.get_or_default().calls.add(count);
    }

    pub fn call_unsent(&self) {
        self.threads.get_or_default().unsent_calls.add(1);
    }

    /// A call's time counts only if a response came or `timeout` passed, since a reset or a refused
    /// connection is quick however slow the upstream is.
    pub fn call_ended(&self, took: Duration, failure: Option<FetchErrorKind>) {
        if matches!(failure, None | Some(FetchErrorKind::Timeout)) {
            self.threads.get_or_default().upstream_latency.observe(took);
        }
    }

    pub fn call_succeeded(&self) {
        if self.failures_in_a_row() > 0 {
            self.failures_in_a_row.store(0, Relaxed);
        }
    }

    /// Counts a failed call that says nothing of the upstream as a whole, since another of its URLs takes over.
    pub fn one_url_failed(&self) {
        self.threads.get_or_default().failed_calls.add(1);
    }

    pub fn call_failed(&self, cause: Arc<str>, now: Timestamp) {
        self.threads.get_or_default().failed_calls.add(1);
        self.failures_in_a_row.fetch_add(1, Relaxed);
        *self.last_failure.lock() = Some((now, cause));
    }

    #[expect(clippy::indexing_slicing, reason = "there is a place for each variant")]
    pub fn refresh(&self, result: Refreshed, took: Option<Duration>) {
        let counts = self.threads.get_or_default();
        counts.refreshes[result as usize].add(1);
        if let Some(took) = took {
            counts.refresh_latency.observe(took);
        }
    }

    #[expect(clippy::indexing_slicing, reason = "there is a place for each variant")]
    pub fn list(&self, event: ListEvent, times: u64) {
        self.threads.get_or_default().lists[event as usize].add(times);
    }

    #[expect(clippy::indexing_slicing, reason = "there is a place for each variant")]
    pub fn fell_back(&self, reason: Unpatched) {
        self.threads.get_or_default().fallbacks[reason as usize].add(1);
    }

    /// A request missed because `part` gave it another cache key.
    pub fn key_differed_by(&self, part: &KeyPart) {
        let mut parts = self.key_misses.lock();
        if parts.len() < MAX_KEY_PARTS || parts.contains_key(part) {
            *parts.entry(part.clone()).or_default() += 1;
        }
    }

    pub fn key_misses(&self) -> HashMap<KeyPart, u64> {
        self.key_misses.lock().clone()
    }

    /// A POST was sent as a write only because no setting says that it reads.
    pub fn posted_as_write(&self) {
        self.posts_as_writes.fetch_add(1, Relaxed);
    }

    pub fn posts_as_writes(&self) -> u64 {
        self.posts_as_writes.load(Relaxed)
    }

    pub fn failures_in_a_row(&self) -> u64 {
        self.failures_in_a_row.load(Relaxed)
    }

    pub fn last_failure(&self) -> Option<(Timestamp, Arc<str>)> {
        self.last_failure.lock().clone()
    }
}

impl Totals {
    pub fn sum<'a>(upstreams: impl IntoIterator<Item = &'a UpstreamMetrics>) -> Self {
        let mut totals = Self::default();
        for counts in upstreams.into_iter().flat_map(|metrics| &metrics.threads) {
            add_all(&mut totals.requests, &counts.requests);
            add_all(&mut totals.not_stored, &counts.not_stored);
            add_all(&mut totals.refreshes, &counts.refreshes);
            add_all(&mut totals.lists, &counts.lists);
            add_all(&mut totals.fallbacks, &counts.fallbacks);
            totals.calls += counts.calls.get();
            totals.unsent_calls += counts.unsent_calls.get();
            totals.failed_calls += counts.failed_calls.get();
            totals.calls_saved += counts.calls_saved.get();
            totals.failures_hidden += counts.failures_hidden.get();
            totals.saved += Duration::from_millis(counts.saved_millis.get());
            totals.client_latency.add(&counts.client_latency);
            totals.upstream_latency.add(&counts.upstream_latency);
            totals.refresh_latency.add(&counts.refresh_latency);
        }
        totals
    }
}
