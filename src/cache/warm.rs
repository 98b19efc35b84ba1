//! `warm`: entries that are fetched with no client asking, and kept fresh, through the refresh pool.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::walk::Reach;
use super::{Cache, CacheRequest, FillError};
use crate::model::{Entry, RedisTimeBudget, RefreshState, Timestamp};
use crate::rules::freshness::refresh_ahead;
use crate::rules::lists::pages;

/// The share of its lifetime at which a warm entry is refreshed, unless `refresh_ahead` names another.
const REFRESH_AT: f64 = 0.8;
/// A purged or evicted entry is noticed within this time.
const MAX_SLEEP: Duration = Duration::from_secs(1);
const SHORTEST_SLEEP: Duration = Duration::from_millis(50);

/// A request to keep an entry for. Its gate stands in for the entry's, since there may be none.
pub struct WarmTarget {
    pub(super) ask: Arc<CacheRequest>,
    pub(super) gate: RefreshState,
}

impl WarmTarget {
    pub fn new(ask: CacheRequest) -> Arc<Self> {
        Arc::new(Self { ask: Arc::new(ask), gate: RefreshState::default() })
    }

    pub(super) fn due(&self, entry: Option<&Entry>, now: Timestamp) -> Timestamp {
        let share = self.ask.policy.lifetimes.refresh_ahead.unwrap_or(REFRESH_AT);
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

impl Cache {
    /// Fetches a request's entry now unless it is fresh, behind clients in the upstream's queue.
    pub async fn warm(self: Arc<Self>, ask: Arc<CacheRequest>) -> WarmResult {
        let (is_list, mut unneeded) =
            (pages::is_first(&ask.request()) == Some(true), WarmResult::AlreadyFresh);
        loop {
            let seen =
                self.find_anywhere(&ask, &RedisTimeBudget::default()).await.map(|entry| entry.version());
            if self.has_fresh(&ask) && (!is_list || self.trail(&ask).await.is_whole) {
                return unneeded;
            }
            if ask.backend.is_paused(ask.caller, self.clock.now()) {
                return WarmResult::Paused;
            }
            let old =
                || Some(self.find(ask.lookup())).filter(|old| old.as_ref().map(|it| it.version()) == seen);
            match self.fetch_behind(&ask, Reach::ToTheEnd, old).await {
                Some(filled) => return filled.map_or_else(WarmResult::FillError, |()| WarmResult::Stored),
                None if is_list => tokio::time::sleep(MAX_SLEEP).await,
                None => self.await_landing(self.lane(&ask).0).await,
            }
            unneeded = WarmResult::Stored;
        }
    }

    /// Runs for as long as someone else holds any of `list`.
    pub async fn keep_warm(self: Arc<Self>, list: Vec<Weak<WarmTarget>>) {
        loop {
            let now = self.clock.now();
            let Some(next) =
                list.iter().filter_map(Weak::upgrade).map(|warmed| self.tend(&warmed, now)).min()
            else {
                return;
            };
            tokio::time::sleep(next.since(now).clamp(SHORTEST_SLEEP, MAX_SLEEP)).await;
        }
    }

    /// Says when to look at it again.
    fn tend(self: &Arc<Self>, warmed: &Arc<WarmTarget>, now: Timestamp) -> Timestamp {
        let due = warmed.due(self.find(warmed.ask.lookup()).as_deref(), now);
        // What does not fit the queue is tried again, so a long list need not push clients' refreshes out.
        if due <= now && self.pool.has_spare_room() {
            self.schedule_warming(warmed, now);
        }
        due
    }
}
