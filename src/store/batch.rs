//! Several entries in one step: the patched copies of a list, and the pages of one.

use std::sync::Arc;

use super::tier::Tier;
use super::{Lease, PurgeEpoch, Store, TierKind};
use crate::model::{Entry, IndexRange, NoCacheReason, Purge, RedisTimeBudget, Scope};

/// New copies, each to take the place of an old one.
pub struct Patch {
    /// Taken before the old ones were looked up.
    pub epoch: PurgeEpoch,
    pub copies: Vec<(Arc<Entry>, Entry)>,
    /// Held until the redis has the new ones.
    pub leases: Vec<Lease>,
}

impl Patch {
    pub fn new(epoch: PurgeEpoch) -> Self {
        Self { epoch, copies: Vec::new(), leases: Vec::new() }
    }
}

impl Store {
    /// The epoch for work that starts from what is stored.
    pub fn epoch_for_copy(&self) -> PurgeEpoch {
        self.fence.lock().epoch_for_copy()
    }

    /// Whether a purge since `epoch` has named one of these tags, or may have.
    pub fn has_purged_tag(&self, epoch: PurgeEpoch, upstream: &str, tags: &[Box<str>]) -> bool {
        let names = |purge: &Purge| {
            purge.upstream.as_deref() == Some(upstream)
                && matches!(&purge.scope, Scope::Tag(tag) if tags.contains(tag))
        };
        self.fence.lock().since(epoch).is_none_or(|mut purges| purges.any(names))
    }

    /// The most that the new pages of a list may weigh. Without a disk, the old ones must fit beside them.
    pub fn max_list_weight(&self) -> u64 {
        self.memory.budget.limit() / 16 * if self.disk.is_some() { 12 } else { 7 }
    }

    /// Brings some of the entries with a tag into memory, from wherever they are.
    pub async fn gather(&self, tag: &str, limit: usize, redis_budget: &RedisTimeBudget) -> Vec<Arc<Entry>> {
        let (range, now) = (IndexRange::Tag(tag.into()), self.clock.now());
        for kind in [TierKind::Disk, TierKind::Redis] {
            let ids = match (kind, &self.disk, &self.redis) {
                (TierKind::Disk, Some(disk), _) => {
                    disk.list(&range, None, limit, now).iter().map(|it| it.id).collect()
                }
                (TierKind::Redis, _, Some(redis)) => redis.tagged(tag, redis_budget).await,
                _ => Vec::new(),
            };
            let known = self.memory.find(&range, None, limit);
            for id in ids.into_iter().filter(|id| known.iter().all(|entry| entry.id() != *id)).take(limit) {
                self.promote(&id.key.into(), kind, redis_budget).await;
            }
        }
        self.memory.find(&range, None, limit)
    }

    /// Purges, and stores the new copies in the same step, so that no reader finds the list missing.
    /// Gives how many it stored, and how many entries the list's `purges` covered, those included.
    /// `others` are the rest of the write's purges, which spare the new copies too.
    pub async fn patch(
        &self,
        patch: Patch,
        purges: &[Purge],
        others: &[Purge],
        redis_budget: &RedisTimeBudget,
    ) -> (usize, usize) {
        let Patch { epoch, mut copies, leases } = patch;
        copies.retain_mut(|(_, new)| {
            new.charge = self.memory.reserve(new.head_weight());
            new.charge.is_some()
        });
        let (guard, other_guard, stored) = {
            let mut log = self.fence.lock();
            copies.retain_mut(|(old, new)| self.memory.holds(old) && log.replay_purges(epoch, new));
            let mut stored: Vec<Arc<Entry>> = copies.into_iter().map(|(_, new)| Arc::new(new)).collect();
            stored.retain(|new| self.insert(new, |_| false).is_ok());
            (self.fence.begin_purge(&mut log, purges), self.fence.begin_purge(&mut log, others), stored)
        };
        let after = other_guard.after;
        let purged = self.apply_purges(guard, purges, &stored, self.tiers().collect(), redis_budget).await;
        let tiers = self.tiers().filter(|_| !others.is_empty()).collect();
        self.apply_purges(other_guard, others, &stored, tiers, redis_budget).await;
        if let Some(disk) = &self.disk {
            let log = self.fence.lock();
            let current =
                stored.iter().filter(|new| self.memory.holds(new) && !log.overtakes(after, &***new));
            current.for_each(|new| disk.save(new, after));
        }
        let patched = stored.len();
        if let Some(saving) =
            self.redis.as_ref().filter(|_| patched > 0).and_then(|it| it.save_in_order(stored, after, leases))
        {
            drop(tokio::time::timeout(redis_budget.left(), saving).await);
        }
        (patched, purged.count)
    }

    /// All or none. The first page goes in last, in every tier, so that it never leads to a page that is missing.
    pub fn commit_together(
        &self,
        pages: Vec<Entry>,
        epoch: PurgeEpoch,
        lease: Option<Lease>,
    ) -> Result<(), NoCacheReason> {
        let charged = pages.into_iter().rev().map(|page| {
            Some(Arc::new(Entry { charge: Some(self.memory.reserve(page.head_weight())?), ..page }))
        });
        let mut pages: Vec<Arc<Entry>> = charged.collect::<Option<_>>().ok_or(NoCacheReason::OverBudget)?;
        let log = self.fence.lock();
        if pages.iter().any(|page| log.overtakes(epoch, &**page)) {
            return Err(NoCacheReason::Purged);
        }
        pages.retain(|page| self.insert(page, |_| false).is_ok());
        self.disk.iter().for_each(|disk| pages.iter().for_each(|page| disk.save(page, epoch)));
        drop(log);
        if let Some(redis) = &self.redis {
            redis.save_in_order(pages, epoch, Vec::from_iter(lease));
        }
        Ok(())
    }
}
