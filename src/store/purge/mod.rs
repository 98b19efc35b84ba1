//! Carries purges out.
//!
//! A purge begins at the [`fence`], which from then on refuses what older work would store. It then removes or marks
//! the entries that it covers, first in memory and then in each lower tier, and reports them as [`Purged`].

pub(super) mod fence;
mod names;

use std::collections::HashSet;
use std::sync::Arc;

use self::fence::PurgeGuard;
use super::tier::{Tier, TierPurge};
use super::{PurgeEpoch, Store};
use crate::model::{Entry, EntryId, Purge, RedisTimeBudget};

pub struct Purged {
    /// The first epoch that the purges spare.
    pub epoch: PurgeEpoch,
    pub count: usize,
    /// Why a tier does not have the purges yet.
    pub warnings: Vec<String>,
}

impl Store {
    /// Removes what the purges cover, stored or still being fetched. It must be run to its end.
    pub async fn purge(&self, purges: &[Purge], redis_budget: &RedisTimeBudget) -> Purged {
        let guard = self.fence.begin_purge(&mut self.fence.lock(), purges);
        self.apply_purges(guard, purges, &[], self.tiers().collect(), redis_budget).await
    }

    /// Carries out another instance's purges, in memory and on disk.
    pub(super) async fn purge_here(&self, purges: &[Purge]) {
        let disk = self.disk.iter().map(|disk| disk as &dyn Tier);
        let guard = self.fence.begin_purge(&mut self.fence.lock(), purges);
        self.apply_purges(guard, purges, &[], disk.collect(), &RedisTimeBudget::default()).await;
    }

    /// Carries out purges that have begun. The `spared` entries stay in memory.
    pub(super) async fn apply_purges(
        &self,
        guard: PurgeGuard<'_>,
        purges: &[Purge],
        spared: &[Arc<Entry>],
        tiers: Vec<&dyn Tier>,
        redis_budget: &RedisTimeBudget,
    ) -> Purged {
        if let Some(redis) = &self.redis {
            redis.give_up_leases(purges);
        }
        let mut ended = HashSet::new();
        for purge in purges {
            self.purge_memory(purge, spared, &mut ended).await;
        }
        let mut warnings = Vec::new();
        for tier in tiers {
            let TierPurge { ids, warning } = tier.purge(purges, redis_budget).await;
            ended.extend(ids);
            warnings.extend(warning);
        }
        if let Some((disk, redis)) = self.disk.as_ref().zip(self.redis.as_ref())
            && !warnings.is_empty()
            && redis.has_undelivered()
        {
            disk.add_to_outbox(purges).await;
        }
        Purged { epoch: guard.after, count: ended.len(), warnings }
    }

    async fn purge_memory(&self, purge: &Purge, spared: &[Arc<Entry>], ended: &mut HashSet<EntryId>) {
        let mut search = self.memory.with_index(|index| index.begin_search(purge));
        while let Some(batch) = self.memory.with_index(|index| index.next_batch(&mut search)) {
            for entry in batch.iter().filter(|entry| purge.covers(&***entry)) {
                if spared.iter().any(|spared| Arc::ptr_eq(spared, entry)) {
                    self.memory.with_index(|index| index.keep(entry));
                } else {
                    self.purge_entry(entry, purge);
                }
                ended.insert(entry.id());
            }
            search.pause().await;
        }
    }

    fn purge_entry(&self, entry: &Entry, purge: &Purge) {
        // An update applies every purge that is under way, this one among them.
        if purge.soft_purge.is_none() || self.update_meta(entry, entry.clone_for_update()).is_none() {
            let _log = self.fence.lock();
            self.memory.remove(entry);
        }
    }
}
