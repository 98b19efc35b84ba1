//! Background refreshes: one an entry, queued without a flight so that no client waits behind the pool.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::fill::Fill;
use super::flights::Boarding;
use super::turn::Turn;
use super::walk::Reach;
use super::{Cache, CacheRequest, FillError, FillResult, WarmTarget};
use crate::model::{Entry, FOREVER, NoCacheReason, RedisTimeBudget, RefreshState, Reservation, Timestamp};
use crate::rules::lists::pages;
use crate::telemetry::Refreshed;

const REFUSED_CALLER_PAUSE: Duration = Duration::from_secs(2);

/// Weak, so that a queue of refreshes keeps no evicted body alive.
enum Subject {
    Entry(Weak<Entry>),
    WarmTarget(Weak<WarmTarget>),
}

/// A claimed refresh. However it ends, or if it never runs, its gate opens again.
struct Refresh {
    cache: Weak<Cache>,
    subject: Subject,
    ask: Arc<CacheRequest>,
    ending: Ending,
    /// For the request, whose size a client chose.
    room: Option<Reservation>,
}

#[derive(Clone, Copy)]
enum Ending {
    /// It never left the queue.
    Dropped,
    Skipped,
    Done,
    Failed(Timestamp),
}

impl Cache {
    pub(super) fn schedule_refresh(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        trigger: &CacheRequest,
        now: Timestamp,
    ) {
        // Its cursor may have expired upstream. It is refreshed with the first page.
        if pages::is_first(&trigger.request()) == Some(false) {
            return;
        }
        if trigger.backend.is_paused(trigger.caller, now) || !entry.refresh.claim(now) {
            return tracing::debug!(
                url = &*trigger.resource.url,
                "refresh skipped: one is under way, or must wait"
            );
        }
        self.submit(Subject::Entry(Arc::downgrade(entry)), Arc::new(trigger.for_refresh()));
    }

    pub(super) fn schedule_warming(self: &Arc<Self>, warmed: &Arc<WarmTarget>, now: Timestamp) {
        if !warmed.ask.backend.is_paused(warmed.ask.caller, now) && warmed.gate.claim(now) {
            self.submit(Subject::WarmTarget(Arc::downgrade(warmed)), Arc::clone(&warmed.ask));
        }
    }

    fn submit(self: &Arc<Self>, subject: Subject, ask: Arc<CacheRequest>) {
        let (cache, room) = (Arc::downgrade(self), self.store.reserve(ask.head_weight()));
        let refresh = Refresh { cache, subject, ask: Arc::clone(&ask), ending: Ending::Dropped, room };
        let url = &*ask.resource.url;
        if refresh.room.is_none() {
            tracing::debug!(url, "refresh dropped: memory is full");
        } else if self.pool.submit(&ask.backend, Box::pin(refresh.run())) {
            tracing::debug!(url, "refresh scheduled");
        } else {
            tracing::debug!(url, "refresh dropped: the queue is full");
        }
    }
}

impl Cache {
    /// Fetches with no client waiting. `old` gives the entry to replace for as long as the fetch is wanted.
    /// `None` if it no longer was, or if another fetch does the work.
    pub(super) async fn fetch_behind(
        self: &Arc<Self>,
        ask: &Arc<CacheRequest>,
        reach: Reach,
        old: impl Fn() -> Option<Option<Arc<Entry>>>,
    ) -> Option<FillResult> {
        let redis_budget = RedisTimeBudget::default();
        self.find_anywhere(ask, &redis_budget).await;
        old()?;
        if pages::is_first(&ask.request()) == Some(true) {
            return self.walk(ask, reach, || old().is_some()).await;
        }
        let lane = self.lane(ask).0.number();
        let lease = match self.take_turn(ask, lane, (&redis_budget, FOREVER), || old().is_none()).await {
            Turn::Ours(lease) => lease,
            Turn::Landed => return None,
            Turn::Fruitless => return Some(Err(FillError::elsewhere())),
        };
        let permit = ask.backend.admit_background().await.ok()?;
        let (epoch, old) = (self.store.epoch(), old()?);
        match self.board(self.lane(ask).0, ask, old.as_ref(), epoch) {
            Boarding::Leading(seat, mut pilot) => {
                drop(seat);
                pilot.lease = lease;
                Some(Fill { permit: Some(permit), ..Fill::new(pilot, Arc::clone(ask), old) }.run(None).await)
            }
            Boarding::Joined(_) | Boarding::Outdated => None,
        }
    }

    pub(super) fn has_fresh(&self, ask: &CacheRequest) -> bool {
        self.find(ask.lookup()).is_some_and(|entry| self.clock.now() < entry.freshness.fresh_until)
    }
}

impl Refresh {
    async fn run(mut self) {
        let Some(cache) = self.cache.upgrade() else { return };
        let (ask, began) = (Arc::clone(&self.ask), Instant::now());
        let (url, warms) = (&*ask.resource.url, matches!(self.subject, Subject::WarmTarget(_)));
        // This stands if the fetch panics.
        self.ending = Ending::Failed(cache.clock.now());
        let reach = if warms { Reach::ToTheEnd } else { Reach::AsFarAsRead };
        let Some(mut filled) = cache.fetch_behind(&ask, reach, || self.old(&cache)).await else {
            self.ending = Ending::Skipped;
            ask.backend.metrics.refresh(Refreshed::Skipped, None);
            return tracing::debug!(url, "refresh skipped: no longer needed, or paused");
        };
        // Warming what is never fresh would call the upstream without pause.
        if warms && filled.is_ok() && !cache.has_fresh(&ask) {
            filled = Err(FillError::Refused(http::StatusCode::OK, NoCacheReason::NoFreshness));
        }
        match &filled {
            Ok(()) => tracing::debug!(url, "refresh done"),
            Err(cause) if warms => tracing::warn!(url, "warming failed: {cause}"),
            Err(cause) => tracing::debug!(url, "refresh failed: {cause}"),
        }
        let result = if filled.is_ok() { Refreshed::Done } else { Refreshed::Failed };
        ask.backend.metrics.refresh(result, Some(began.elapsed()));
        let now = cache.clock.now();
        self.ending = match filled {
            Ok(()) => Ending::Done,
            // Had it been this caller's own entry, it would have ended. Others' refreshes must not wait.
            Err(FillError::Refused(status, reason))
                if !warms
                    && matches!(status.as_u16(), 401 | 403)
                    && !reason.is_error()
                    && self.old(&cache).is_some() =>
            {
                ask.backend.pause(ask.caller, now + REFUSED_CALLER_PAUSE, now);
                Ending::Skipped
            }
            Err(_) => Ending::Failed(now),
        };
    }

    /// The entry to replace, if the refresh is still wanted.
    fn old(&self, cache: &Cache) -> Option<Option<Arc<Entry>>> {
        let current = cache.find(self.ask.lookup());
        let is_wanted = match &self.subject {
            Subject::Entry(entry) => {
                current.as_ref().is_some_and(|current| Arc::as_ptr(current) == entry.as_ptr())
            }
            Subject::WarmTarget(warmed) => {
                let now = cache.clock.now();
                warmed.upgrade().is_some_and(|warmed| warmed.due(current.as_deref(), now) <= now)
            }
        };
        (is_wanted && !self.ask.backend.is_paused(self.ask.caller, cache.clock.now())).then_some(current)
    }
}

impl Drop for Refresh {
    fn drop(&mut self) {
        if matches!(self.ending, Ending::Dropped) {
            self.ask.backend.metrics.refresh(Refreshed::Dropped, None);
        }
        let open = |gate: &RefreshState| match self.ending {
            Ending::Dropped | Ending::Skipped => gate.release(),
            Ending::Done => gate.reset(),
            Ending::Failed(now) => gate.back_off(now),
        };
        match &self.subject {
            Subject::Entry(entry) => entry.upgrade().iter().for_each(|entry| open(&entry.refresh)),
            Subject::WarmTarget(warmed) => warmed.upgrade().iter().for_each(|warmed| open(&warmed.gate)),
        }
    }
}
