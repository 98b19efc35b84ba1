//! Refreshing a paged list: every page is fetched aside, and they replace the old ones together.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;

use super::fill::{Fill, Stage};
use super::flights::Lane;
use super::turn::Turn;
use super::{Ask, Engine, Filled, Unfilled};
use crate::model::{Allowance, Entry, FOREVER, NotStored};
use crate::rules::lifecycle;
use crate::store::Ticket;

/// Sets a walk's lease apart from that of a fetch of the first page alone, which must not wait for it.
const WALK_LANE: u64 = 0x7761_6c6b;
const MOST_TRIES: u32 = 8;
/// A walk that is told to wait for longer gives up its place in the pool.
const LONGEST_PAUSE: Duration = Duration::from_secs(15 * 60);
const LOOK_AT_PAUSE_EVERY: Duration = Duration::from_millis(100);

/// The walks under way, by their first pages.
#[derive(Default)]
pub struct Walks(Mutex<HashMap<Lane, Ticket>>);

impl Walks {
    pub fn any(&self, counts: impl Fn(&Lane, Ticket) -> bool) -> bool {
        self.0.lock().iter().any(|(lane, ticket)| counts(lane, *ticket))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    AsFarAsRead,
    ToTheEnd,
}

struct Walk<'a> {
    engine: &'a Arc<Engine>,
    first: &'a Arc<Ask>,
    lane: Lane,
    ticket: Ticket,
}

impl Engine {
    /// `None` if it is no longer wanted, or if another walk does the work.
    pub(super) async fn walk(
        self: &Arc<Self>,
        first: &Arc<Ask>,
        reach: Reach,
        is_wanted: impl Fn() -> bool,
    ) -> Option<Filled> {
        let walk = Walk::begin(self, first)?;
        let (lane, patience) = (walk.lane.number() ^ WALK_LANE, (&Allowance::default(), FOREVER));
        let mut lease = match self.take_turn(first, lane, patience, || !is_wanted()).await {
            Turn::Ours(lease) => lease,
            Turn::Landed => {
                // The new first page must not lead to old ones that are still fresh here.
                self.trail(first).await;
                return None;
            }
            Turn::Fruitless => return Some(Err(Unfilled::elsewhere())),
        };
        let pages = walk.fetch_all(reach).await;
        // The instances that waited back off too, and do not fail one after the other.
        lease.take_if(|_| pages.is_err()).into_iter().for_each(crate::store::Lease::finish);
        let walked =
            pages.and_then(|pages| self.store.commit_together(pages, walk.ticket, lease).map_err(refused));
        self.history.note(&first.place, |past| past.refresh = Some((self.clock.now(), walked.clone())));
        Some(walked)
    }
}

fn refused(reason: NotStored) -> Unfilled {
    Unfilled::Refused(StatusCode::OK, reason)
}

impl<'a> Walk<'a> {
    fn begin(engine: &'a Arc<Engine>, first: &'a Arc<Ask>) -> Option<Self> {
        let (lane, ticket) = (engine.lane(first).0, engine.store.ticket());
        let tags = engine.find(first.lookup()).map(|old| old.tags.clone()).unwrap_or_default();
        let mut walks = engine.walks.0.lock();
        if walks.get(&lane).is_some_and(|begun| !engine.store.is_overtaken(*begun, &first.place, &tags)) {
            return None;
        }
        walks.insert(lane, ticket);
        Some(Self { engine, first, lane, ticket })
    }

    async fn fetch_all(&self, reach: Reach) -> Result<Vec<Entry>, Unfilled> {
        let (engine, trail) = (self.engine, self.engine.trail(self.first).await);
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
                    Err(Unfilled::Refused(page.status, NotStored::Status))
                };
            }
            weight += page.weight();
            if trail.length == 0 {
                // With no old list to keep whole, clients may as well have each page at once.
                engine.store.commit(page.successor(), self.ticket, |_| false).1.map_err(refused)?;
            }
            if weight > engine.store.largest_list() {
                tracing::warn!(
                    url = &*self.first.place.url,
                    "this list is too large to be refreshed as one; raise store.memory"
                );
                return Err(refused(NotStored::OverBudget));
            }
            next = match engine.after(self.first, &ask, &page).await {
                Err(_) if pages.is_empty() && !trail.is_readable => None,
                after => after?.and_then(|next| next.choose(&trail)).map(Arc::new),
            };
            pages.push(page);
        }
        if pages.len() == limit && seen.len() > limit {
            tracing::warn!(url = &*self.first.place.url, limit, "this list has more pages than pages.limit");
        }
        let now = engine.clock.now();
        pages.iter_mut().for_each(|page| lifecycle::arrive_at(page, now));
        Ok(pages)
    }

    /// One page, once the upstream has stopped asking for patience.
    async fn fetch(&self, ask: &Arc<Ask>, first_page: Option<&Entry>) -> Result<Entry, Unfilled> {
        let (engine, backend, mut tries) = (self.engine, &ask.backend, 0);
        loop {
            while backend.is_paused(ask.caller, engine.clock.now()) {
                self.check_fence(first_page)?;
                if backend.paused_until(ask.caller).since(engine.clock.now()) > LONGEST_PAUSE {
                    return Err(Unfilled::Refused(StatusCode::TOO_MANY_REQUESTS, NotStored::Error));
                }
                tokio::time::sleep(LOOK_AT_PAUSE_EVERY).await;
            }
            let permit = backend.admit_background().await.map_err(Unfilled::Failed)?;
            self.check_fence(first_page)?;
            let (old, stage) = (engine.find(ask.lookup()), Stage::new(first_page.is_some()));
            let fill = Fill::new(engine.charter(ask, self.ticket).1, Arc::clone(ask), old);
            let filled =
                Fill { permit: Some(permit), stage: Some(Arc::clone(&stage)), ..fill }.run(None).await;
            let cause = match filled {
                Ok(()) => return stage.take().ok_or(refused(NotStored::Status)),
                Err(cause) => cause,
            };
            let now = engine.clock.now();
            if matches!(cause, Unfilled::Refused(StatusCode::TOO_MANY_REQUESTS, _))
                && !backend.is_paused(ask.caller, now)
            {
                backend.pause(ask.caller, now + Duration::from_secs(1 << tries), now);
            }
            tries += 1;
            if !matches!(cause, Unfilled::Refused(..))
                || !backend.is_paused(ask.caller, now)
                || tries == MOST_TRIES
            {
                return Err(cause);
            }
        }
    }

    /// A walk that has been overtaken spends no more of the quota.
    fn check_fence(&self, first_page: Option<&Entry>) -> Filled {
        let tags = first_page.map_or(&[][..], |page| &page.tags);
        if self.engine.store.is_overtaken(self.ticket, &self.first.place, tags) {
            Err(refused(NotStored::Purged))
        } else {
            Ok(())
        }
    }
}

impl Drop for Walk<'_> {
    fn drop(&mut self) {
        let mut walks = self.engine.walks.0.lock();
        if walks.get(&self.lane) == Some(&self.ticket) {
            walks.remove(&self.lane);
        }
    }
}
