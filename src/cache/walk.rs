//! Refreshing a paged list: every page is fetched aside, and they replace the old ones together.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;

use super::fill::{Fill, Stage};
use super::flights::Lane;
use super::turn::Turn;
use super::{Cache, CacheRequest, FillError, FillResult};
use crate::model::{Entry, FOREVER, NoCacheReason, RedisTimeBudget};
use crate::rules::lists::pages;
use crate::store::PurgeEpoch;

/// Sets a walk's lease apart from that of a fetch of the first page alone, which must not wait for it.
const WALK_LANE: u64 = 0x7761_6c6b;
const MAX_TRIES: u32 = 8;
/// A walk that is told to wait for longer gives up its place in the pool.
const MAX_PAUSE: Duration = Duration::from_secs(15 * 60);
const LOOK_AT_PAUSE_EVERY: Duration = Duration::from_millis(100);

/// The walks under way, by their first pages.
#[derive(Default)]
pub struct Walks(Mutex<HashMap<Lane, PurgeEpoch>>);

impl Walks {
    pub fn any(&self, counts: impl Fn(&Lane, PurgeEpoch) -> bool) -> bool {
        self.0.lock().iter().any(|(lane, epoch)| counts(lane, *epoch))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    AsFarAsRead,
    ToTheEnd,
}

struct Walk<'a> {
    cache: &'a Arc<Cache>,
    first: &'a Arc<CacheRequest>,
    lane: Lane,
    epoch: PurgeEpoch,
}

impl Cache {
    /// `None` if it is no longer wanted, or if another walk does the work.
    pub(super) async fn walk(
        self: &Arc<Self>,
        first: &Arc<CacheRequest>,
        reach: Reach,
        is_wanted: impl Fn() -> bool,
    ) -> Option<FillResult> {
        let walk = Walk::begin(self, first)?;
        let (lane, patience) = (walk.lane.number() ^ WALK_LANE, (&RedisTimeBudget::default(), FOREVER));
        let mut lease = match self.take_turn(first, lane, patience, || !is_wanted()).await {
            Turn::Ours(lease) => lease,
            Turn::Landed => {
                // The new first page must not lead to old ones that are still fresh here.
                self.trail(first).await;
                return None;
            }
            Turn::Fruitless => return Some(Err(FillError::elsewhere())),
        };
        let pages = walk.fetch_all(reach).await;
        // The instances that waited back off too, and do not fail one after the other.
        lease.take_if(|_| pages.is_err()).into_iter().for_each(crate::store::Lease::release);
        let walked = pages.and_then(|pages| self.store.put_pages(pages, walk.epoch, lease).map_err(refused));
        self.history.note(&first.resource, |past| past.refresh = Some((self.clock.now(), walked.clone())));
        Some(walked)
    }
}

fn refused(reason: NoCacheReason) -> FillError {
    FillError::Refused(StatusCode::OK, reason)
}

impl<'a> Walk<'a> {
    fn begin(cache: &'a Arc<Cache>, first: &'a Arc<CacheRequest>) -> Option<Self> {
        let (lane, epoch) = (cache.lane(first).0, cache.store.epoch());
        let tags = cache.find(first.lookup()).map(|old| old.tags.clone()).unwrap_or_default();
        let mut walks = cache.walks.0.lock();
        if walks.get(&lane).is_some_and(|begun| !cache.store.purged_since(*begun, &first.resource, &tags)) {
            return None;
        }
        walks.insert(lane, epoch);
        Some(Self { cache, first, lane, epoch })
    }

    async fn fetch_all(&self, reach: Reach) -> Result<Vec<Entry>, FillError> {
        let (cache, trail) = (self.cache, self.cache.trail(self.first).await);
        let limit = self.first.policy.pages.as_ref().map_or(1, |pages| pages.limit);
        let wanted = if trail.is_whole || reach == Reach::ToTheEnd { limit } else { trail.length.max(1) };
        let (mut pages, mut seen, mut weight) = (Vec::<Entry>::new(), HashSet::new(), 0);
        let mut next = Some(Arc::clone(self.first));
        while let Some(ask) = next.take().filter(|ask| seen.insert(ask.key) && pages.len() < wanted) {
            let page = self.fetch(&ask, pages.first()).await?;
            if !page.status.is_success() {
                // As for any entry, a 404 or a redirect takes the first page's place.
                return if pages.is_empty() {
                    Ok(vec![page])
                } else {
                    Err(FillError::Refused(page.status, NoCacheReason::Status))
                };
            }
            weight += page.weight();
            if trail.length == 0 {
                // With no old list to keep whole, clients may as well have each page at once.
                cache.store.put(page.clone_for_update(), self.epoch, |_| false).1.map_err(refused)?;
            }
            if weight > cache.store.max_list_weight() {
                tracing::warn!(
                    url = &*self.first.resource.url,
                    "this list is too large to be refreshed as one; raise store.memory"
                );
                return Err(refused(NoCacheReason::OverBudget));
            }
            next = match cache.after(self.first, &ask, &page).await {
                Err(_) if pages.is_empty() && !trail.is_readable => None,
                after => after?.and_then(|next| next.choose(&trail)).map(Arc::new),
            };
            pages.push(page);
        }
        if pages.len() == limit && seen.len() > limit {
            tracing::warn!(
                url = &*self.first.resource.url,
                limit,
                "this list has more pages than pages.limit"
            );
        }
        let now = cache.clock.now();
        pages.iter_mut().for_each(|page| pages::set_response_time(page, now));
        Ok(pages)
    }

    /// One page, once the upstream has stopped asking for patience.
    async fn fetch(&self, ask: &Arc<CacheRequest>, first_page: Option<&Entry>) -> Result<Entry, FillError> {
        let (cache, backend, mut tries) = (self.cache, &ask.backend, 0);
        loop {
            while backend.is_paused(ask.caller, cache.clock.now()) {
                self.check_fence(first_page)?;
                if backend.paused_until(ask.caller).since(cache.clock.now()) > MAX_PAUSE {
                    return Err(FillError::Refused(StatusCode::TOO_MANY_REQUESTS, NoCacheReason::Error));
                }
                tokio::time::sleep(LOOK_AT_PAUSE_EVERY).await;
            }
            let permit = backend.admit_background().await.map_err(FillError::Failed)?;
            self.check_fence(first_page)?;
            let (old, stage) = (cache.find(ask.lookup()), Stage::new(first_page.is_some()));
            let fill = Fill::new(cache.charter(ask, self.epoch).1, Arc::clone(ask), old);
            let filled =
                Fill { permit: Some(permit), stage: Some(Arc::clone(&stage)), ..fill }.run(None).await;
            let cause = match filled {
                Ok(()) => return stage.take().ok_or(refused(NoCacheReason::Status)),
                Err(cause) => cause,
            };
            let now = cache.clock.now();
            if matches!(cause, FillError::Refused(StatusCode::TOO_MANY_REQUESTS, _))
                && !backend.is_paused(ask.caller, now)
            {
                backend.pause(ask.caller, now + Duration::from_secs(1 << tries), now);
            }
            tries += 1;
            if !matches!(cause, FillError::Refused(..))
                || !backend.is_paused(ask.caller, now)
                || tries == MAX_TRIES
            {
                return Err(cause);
            }
        }
    }

    /// A walk that has been overtaken spends no more of the quota.
    fn check_fence(&self, first_page: Option<&Entry>) -> FillResult {
        let tags = first_page.map_or(&[][..], |page| &page.tags);
        if self.cache.store.purged_since(self.epoch, &self.first.resource, tags) {
            Err(refused(NoCacheReason::Purged))
        } else {
            Ok(())
        }
    }
}

impl Drop for Walk<'_> {
    fn drop(&mut self) {
        let mut walks = self.cache.walks.0.lock();
        if walks.get(&self.lane) == Some(&self.epoch) {
            walks.remove(&self.lane);
        }
    }
}
