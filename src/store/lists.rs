//! The batches that lists need: a [`Patch`] replaces the copies of a list that a write has changed, and
//! [`Store::put_pages`] replaces all the pages of one.

use std::sync::Arc;

use super::commit::{Batch, Put, Source};
use super::tier::Tier;
use super::{Lease, PurgeEpoch, Store, TierKind};
use crate::model::{Entry, IndexRange, NoCacheReason, Purge, RedisTimeBudget};

/// New copies, each to take the place of an old one.
pub struct Patch {
    /// Taken before the old ones were looked up.
    pub epoch: PurgeEpoch,
    pub copies: Vec<(Arc<Entry>, Entry)>,
    /// Held until Redis has the new ones.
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
        let recent = self.fence.lock();
        tags.iter().any(|tag| recent.has_purged_tag(epoch, upstream, tag))
    }

    /// The most that the new pages of a list may weigh. Without a disk, the old ones must fit beside them.
    pub fn max_list_weight(&self) -> u64 {
        self.memory.budget.limit() / 16 * if self.disk.is_some() { 12 } else { 7 }
    }

    /// Brings some of the entries with a tag into memory, from wherever they are.
    pub async fn gather(&self, tag: &str, limit: usize, redis_budget: &RedisTimeBudget) -> Vec<Arc<Entry>> {
        let range = IndexRange::Tag(tag.into());
        let now = self.clock.now();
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
        let Patch { epoch, copies, leases } = patch;
        let (originals, copies): (Vec<_>, Vec<_>) = copies.into_iter().unzip();
        let puts =
            originals.iter().zip(copies).map(|(old, entry)| Put { entry, source: Source::Patch { old } });
        let mut committed = self.commit(Batch { puts: puts.collect(), purges: &[purges, others], epoch });
        let stored: Vec<_> = committed.stored().collect();
        // There is a guard for each group of purges.
        let other_guard = committed.guards.remove(1);
        let guard = committed.guards.remove(0);
        drop((committed, originals));

        let after = other_guard.after;
        let purged = self.apply_purges(guard, purges, &stored, self.tiers().collect(), redis_budget).await;
        let tiers = if others.is_empty() { Vec::new() } else { self.tiers().collect() };
        self.apply_purges(other_guard, others, &stored, tiers, redis_budget).await;

        if let Some(disk) = &self.disk {
            let recent = self.fence.lock();
            for entry in &stored {
                if self.memory.holds(entry) && !recent.purged_since(after, &**entry) {
                    disk.save(entry, after);
                }
            }
        }
        let patched = stored.len();
        if patched > 0
            && let Some(redis) = &self.redis
            && let Some(saving) = redis.save_in_order(stored, after, leases)
        {
            drop(tokio::time::timeout(redis_budget.left(), saving).await);
        }
        (patched, purged.count)
    }

    /// Stores all of a list's pages or none. The first page goes in last, in every tier, so that it never leads to a
    /// page that is missing.
    pub fn put_pages(
        &self,
        pages: Vec<Entry>,
        epoch: PurgeEpoch,
        lease: Option<Lease>,
    ) -> Result<(), NoCacheReason> {
        let puts = pages.into_iter().rev().map(|entry| Put { entry, source: Source::Page }).collect();
        let committed = self.commit(Batch { puts, purges: &[], epoch });
        if let Some(reason) = committed.refusal {
            return Err(reason);
        }
        if let Some(redis) = &self.redis {
            redis.save_in_order(committed.stored().collect(), epoch, Vec::from_iter(lease));
        }
        Ok(())
    }
}
