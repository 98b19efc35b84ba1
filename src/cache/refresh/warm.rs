//! `warm`: entries that are fetched with no client asking, either [`once`] or to [`keep`] them fresh.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::RefreshTarget;
use super::background::{self, Needed};
use crate::cache::coalesce::FlightKey;
use crate::cache::lists::page_chain::PageChain;
use crate::cache::lists::page_refresh::PageDepth;
use crate::cache::{Cache, CacheRequest, FillError};
use crate::model::{Entry, RedisTimeBudget, RefreshState, Timestamp};
use crate::rules::freshness::refresh_ahead;
use crate::rules::lists::pages;

/// The share of its lifetime at which a warm entry is refreshed, unless `refresh_ahead` names another.
const REFRESH_AT: f64 = 0.8;
/// A purged or evicted entry is noticed within this time.
const MAX_SLEEP: Duration = Duration::from_secs(1);
const MIN_SLEEP: Duration = Duration::from_millis(50);

/// A request to keep an entry for. It has a refresh state of its own, since there may be no entry yet.
pub struct WarmTarget {
    request: Arc<CacheRequest>,
    pub(super) refresh: RefreshState,
    was_tried: AtomicBool,
}

impl WarmTarget {
    pub fn new(request: CacheRequest) -> Arc<Self> {
        Arc::new(Self {
            request: Arc::new(request),
            refresh: RefreshState::default(),
            was_tried: false.into(),
        })
    }

    /// Whether a fetch has ended, well or not, or none was needed or allowed.
    pub fn was_tried(&self) -> bool {
        self.was_tried.load(Relaxed)
    }

    pub(super) fn note_tried(&self) {
        self.was_tried.store(true, Relaxed);
    }

    pub(super) fn due_at(&self, entry: Option<&Entry>, now: Timestamp) -> Timestamp {
        let share = self.request.policy.lifetimes.refresh_ahead.unwrap_or(REFRESH_AT);
        entry.map_or(now, |entry| refresh_ahead::due_at(entry, share))
    }
}

/// What came of warming a request once.
pub enum WarmResult {
    AlreadyFresh,
    Stored,
    Paused,
    FillError(FillError),
}

pub async fn once(cache: &Arc<Cache>, request: &Arc<CacheRequest>) -> WarmResult {
    let is_list = pages::is_first(&request.view()) == Some(true);
    let mut has_waited = false;
    loop {
        let seen = cache.entries.find_in_tiers(request, &RedisTimeBudget::default()).await;
        let seen = seen.map(|entry| entry.version());
        if cache.entries.has_fresh(request) && (!is_list || PageChain::follow(cache, request).await.is_whole)
        {
            return if has_waited { WarmResult::Stored } else { WarmResult::AlreadyFresh };
        }
        if request.backend.limits.is_paused(request, cache.now()) || lacks_quota(cache, request) {
            return WarmResult::Paused;
        }
        let needed = || {
            let old = cache.entries.find(request.lookup());
            if old.as_ref().map(|old| old.version()) == seen { Needed::Yes { old } } else { Needed::No }
        };
        match background::fetch(cache, request, PageDepth::ToTheEnd, needed).await {
            Some(Ok(())) => return WarmResult::Stored,
            Some(Err(cause)) => return WarmResult::FillError(cause),
            None if is_list => tokio::time::sleep(MAX_SLEEP).await,
            None => cache.coalescer.wait_for_flight(FlightKey::current(&cache.store, request)).await,
        }
        has_waited = true;
    }
}

pub async fn keep(cache: &Arc<Cache>, targets: &[Weak<WarmTarget>]) {
    loop {
        let now = cache.now();
        let live = targets.iter().filter_map(Weak::upgrade);
        let Some(next) = live.map(|target| refresh_if_due(cache, &target, now)).min() else { return };
        tokio::time::sleep(next.since(now).clamp(MIN_SLEEP, MAX_SLEEP)).await;
    }
}

fn lacks_quota(cache: &Cache, request: &CacheRequest) -> bool {
    let now = cache.now();
    !request.backend.limits.has_quota(request, now)
        && background::is_optional(cache.entries.find(request.lookup()).as_deref(), now)
}

/// Gives the time at which the target is due.
fn refresh_if_due(cache: &Arc<Cache>, target: &Arc<WarmTarget>, now: Timestamp) -> Timestamp {
    let request = &target.request;
    let due = target.due_at(cache.entries.find(request.lookup()).as_deref(), now);
    let is_paused = !request.backend.accepts_refresh(request, now) || lacks_quota(cache, request);
    // The first page of a list is stored while its refresh still runs, so that has to end first.
    if (due > now || is_paused) && target.refresh.is_open(now) {
        target.note_tried();
    }
    // What does not fit the queue is tried again, so a long list need not push clients' refreshes out.
    if due <= now && cache.refresher.has_spare_room() && !is_paused && target.refresh.claim(now) {
        super::submit(cache, RefreshTarget::Warm(Arc::downgrade(target)), request);
    }
    due
}
