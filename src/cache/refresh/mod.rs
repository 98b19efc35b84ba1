//! Background refreshes, at most one for each entry at a time.
//!
//! [`schedule`] claims an entry's refresh state and hands a `Refresh` to the [`Refresher`], which runs it as a
//! `background` fetch. A [`WarmTarget`] is refreshed in the same way, with no client asking.

mod background;
mod queue;
pub mod warm;
pub mod whole;

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use http::StatusCode;

use self::background::Needed;
pub use self::background::is_optional;
pub use self::queue::{PoolUse, Refresher};
pub use self::warm::{WarmResult, WarmTarget};
use super::lists::page_refresh::PageDepth;
use super::{Cache, CacheRequest, FillError, FillResult};
use crate::model::{Entry, NoCacheReason, RefreshState, Reservation, Timestamp};
use crate::rules::lists::pages;
use crate::telemetry::{Refreshed, Span};

/// How long a caller's refreshes wait after the upstream has refused its credentials for a shared entry.
const REFUSED_CALLER_PAUSE: Duration = Duration::from_secs(2);

/// What is refreshed. The references are weak, so that a queue of refreshes keeps no evicted body alive.
enum RefreshTarget {
    Entry(Weak<Entry>),
    Warm(Weak<WarmTarget>),
    /// The whole of a response of which a client has fetched a range.
    Whole,
}

/// A claimed refresh. However it ends, or if it never runs, dropping it releases the claim.
struct Refresh {
    cache: Weak<Cache>,
    target: RefreshTarget,
    request: Arc<CacheRequest>,
    end: RefreshEnd,
    /// The memory of the request, whose size a client chose.
    reservation: Option<Reservation>,
}

#[derive(Clone, Copy)]
enum RefreshEnd {
    /// It never left the queue.
    Dropped,
    Skipped,
    Done,
    Failed(Timestamp),
}

/// Queues a refresh of `entry` with a copy of the `trigger` request, unless one is under way or must wait.
/// Says whether it did.
pub fn schedule(cache: &Arc<Cache>, entry: &Arc<Entry>, trigger: &CacheRequest, now: Timestamp) -> bool {
    // A later page is refreshed with the first, since its cursor may have expired upstream.
    if pages::is_first(&trigger.view()) == Some(false) {
        return false;
    }
    if trigger.is_signed_for_part() {
        return false;
    }
    let backend = &trigger.backend;
    // While every URL is down, the refresh is a probe, and the backend's schedule for those replaces the entry's.
    let claim =
        || if backend.health.is_all_down() { entry.refresh.claim_now() } else { entry.refresh.claim(now) };
    if !backend.accepts_refresh(trigger, now) || !backend.limits.has_quota(trigger, now) || !claim() {
        tracing::debug!(url = &*trigger.resource.url, "refresh skipped: one is under way, or must wait");
        return false;
    }
    submit(cache, RefreshTarget::Entry(Arc::downgrade(entry)), &Arc::new(trigger.for_refresh()))
}

fn submit(cache: &Arc<Cache>, target: RefreshTarget, request: &Arc<CacheRequest>) -> bool {
    let refresh = Refresh {
        cache: Arc::downgrade(cache),
        target,
        request: Arc::clone(request),
        end: RefreshEnd::Dropped,
        reservation: cache.store.reserve_spare(request.head_weight()),
    };
    let url = &*request.resource.url;
    if refresh.reservation.is_none() {
        tracing::debug!(url, "refresh dropped: memory is full");
    } else if cache.refresher.submit(request, Box::pin(refresh.run())) {
        tracing::debug!(url, "refresh scheduled");
        return true;
    } else {
        tracing::debug!(url, "refresh dropped: the queue is full");
    }
    false
}

impl Refresh {
    /// Under `--otlp` each refresh is a trace of its own, which links to the request that started it.
    async fn run(mut self) {
        let Some(cache) = self.cache.upgrade() else { return };
        let began = Instant::now();
        let trigger = self.request.trace;
        let traced = cache.telemetry.tracer.as_ref().map(|tracer| (tracer, tracer.begin(None)));
        if let Some((_, ids)) = traced {
            self.request = Arc::new(self.request.for_refresh_under(Some(ids)));
        }
        let result = self.fetch(&cache).await;
        let backend = &self.request.backend;
        let took = began.elapsed();
        backend.metrics.refresh(result, (result != Refreshed::Skipped).then_some(took));
        if let Some((tracer, ids)) = traced {
            let span =
                Span::for_refresh(ids, trigger, &backend.upstream.mount, &self.request.target, result, took);
            tracer.end(span.with_upstream(&backend.upstream.name));
        }
    }

    async fn fetch(&mut self, cache: &Arc<Cache>) -> Refreshed {
        let request = Arc::clone(&self.request);
        let url = &*request.resource.url;
        let is_warming = matches!(self.target, RefreshTarget::Warm(_));
        // This stands if the fetch panics.
        self.end = RefreshEnd::Failed(cache.now());
        let depth = if is_warming { PageDepth::ToTheEnd } else { PageDepth::AsFarAsRead };
        let Some(mut result) = background::fetch(cache, &request, depth, || self.needed(cache)).await else {
            self.end = RefreshEnd::Skipped;
            tracing::debug!(url, "refresh skipped: no longer needed, or paused");
            return Refreshed::Skipped;
        };
        // Warming what is never fresh would call the upstream without pause.
        if is_warming && result.is_ok() && !cache.entries.has_fresh(&request) {
            result = Err(FillError::Refused(StatusCode::OK, NoCacheReason::NoFreshness));
        }
        match &result {
            Ok(()) => tracing::debug!(url, "refresh done"),
            Err(cause) if is_warming => tracing::warn!(url, "warming failed: {cause}"),
            Err(cause) => tracing::debug!(url, "refresh failed: {cause}"),
        }
        // The fetch that failed may have been another instance's, or that of a later page.
        if result.as_ref().is_err_and(FillError::is_upstream_failure)
            && let Needed::Yes { old: Some(old) } = self.needed(cache)
        {
            old.refresh.note_fetch(true);
        }

        let now = cache.now();
        self.end = if result.is_ok() {
            RefreshEnd::Done
        } else if !is_warming
            && is_refusal_of_caller(&result)
            && matches!(self.needed(cache), Needed::Yes { .. })
        {
            // The entry is still there, so it is shared. Other callers' refreshes of it must not back off.
            request.backend.limits.pause(&request, request.caller, REFUSED_CALLER_PAUSE, now);
            RefreshEnd::Skipped
        } else if request.backend.health.is_all_down() {
            // The next probe decides when to try again.
            RefreshEnd::Skipped
        } else {
            RefreshEnd::Failed(now)
        };
        if result.is_ok() { Refreshed::Done } else { Refreshed::Failed }
    }

    fn needed(&self, cache: &Cache) -> Needed {
        let now = cache.now();
        let old = cache.entries.find(self.request.lookup());
        let is_due = match &self.target {
            RefreshTarget::Entry(entry) => old.as_ref().is_some_and(|old| Arc::as_ptr(old) == entry.as_ptr()),
            RefreshTarget::Whole => old.as_ref().is_none_or(|old| old.freshness.fresh_until <= now),
            RefreshTarget::Warm(target) => {
                target.upgrade().is_some_and(|target| target.due_at(old.as_deref(), now) <= now)
            }
        };
        if is_due && self.request.backend.accepts_refresh(&self.request, now) {
            Needed::Yes { old }
        } else {
            Needed::No
        }
    }

    fn release(&self, state: &RefreshState) {
        match self.end {
            RefreshEnd::Dropped | RefreshEnd::Skipped => state.release(),
            RefreshEnd::Done => state.reset(),
            RefreshEnd::Failed(now) => state.back_off(now),
        }
    }
}

fn is_refusal_of_caller(result: &FillResult) -> bool {
    matches!(result, Err(FillError::Refused(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, reason)) if !reason.is_error())
}

impl Drop for Refresh {
    fn drop(&mut self) {
        if matches!(self.end, RefreshEnd::Dropped) {
            self.request.backend.metrics.refresh(Refreshed::Dropped, None);
        }
        match &self.target {
            RefreshTarget::Entry(entry) => {
                if let Some(entry) = entry.upgrade() {
                    self.release(&entry.refresh);
                }
            }
            RefreshTarget::Whole => {}
            RefreshTarget::Warm(target) => {
                if let Some(target) = target.upgrade() {
                    if matches!(self.end, RefreshEnd::Done | RefreshEnd::Failed(_)) {
                        target.note_tried();
                    }
                    self.release(&target.refresh);
                }
            }
        }
    }
}
