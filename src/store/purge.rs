//! Carrying purges out.

use std::collections::HashSet;
use std::sync::Arc;

use super::fence::PurgeGuard;
use super::index::Indexed;
use super::tier::{Ended, Tier};
use super::{PurgeEpoch, Store};
use crate::model::{Entry, EntryId, Purge, RedisTimeBudget};

/// A purge gives its thread back to requests after this many entries.
const BATCH: usize = 256;

pub struct Purged {
    /// The first ticket that the purges spare.
    pub epoch: PurgeEpoch,
    pub count: usize,
    /// Why a tier does not have the purges yet.
    pub warnings: Vec<String>,
}

impl Store {
    /// Ends what the purges cover, stored or still being fetched. It must be run to its end.
    pub async fn purge(&self, purges: &[Purge], redis_budget: &RedisTimeBudget) -> Purged {
        let sweep = self.fence.raise(&mut self.fence.lock(), purges);
        self.carry_out(sweep, purges, &[], self.tiers().collect(), redis_budget).await
    }

    /// For another instance's purges.
    pub(super) async fn purge_here(&self, purges: &[Purge]) {
        let disk = self.disk.iter().map(|disk| disk as &dyn Tier);
        let sweep = self.fence.raise(&mut self.fence.lock(), purges);
        self.carry_out(sweep, purges, &[], disk.collect(), &RedisTimeBudget::default()).await;
    }

    /// `spared` stay in memory.
    pub(super) async fn carry_out(
        &self,
        sweep: PurgeGuard<'_>,
        purges: &[Purge],
        spared: &[Arc<Entry>],
        tiers: Vec<&dyn Tier>,
        redis_budget: &RedisTimeBudget,
    ) -> Purged {
        self.fleet.iter().for_each(|fleet| fleet.give_up_leases(purges));
        let mut ended = HashSet::new();
        for purge in purges {
            self.sweep_memory(purge, spared, &mut ended).await;
        }
        let mut warnings = Vec::new();
        for tier in tiers {
            let Ended { ids, warning } = tier.purge(purges, redis_budget).await;
            ended.extend(ids);
            warnings.extend(warning);
        }
        Purged { epoch: sweep.after, count: ended.len(), warnings }
    }

    async fn sweep_memory(&self, purge: &Purge, spared: &[Arc<Entry>], ended: &mut HashSet<EntryId>) {
        for span in purge.scope.index_ranges() {
            let mut batch = self.memory.find(&span, None, BATCH);
            loop {
                for entry in batch.iter().filter(|entry| purge.covers(&***entry)) {
                    if !spared.iter().any(|spared| Arc::ptr_eq(spared, entry)) {
                        self.end_in_memory(entry, purge);
                    }
                    ended.insert(entry.id());
                }
                let Some(last) = batch.get(BATCH - 1) else { break };
                tokio::task::yield_now().await;
                batch = self.memory.find(&span, Some(last.position()), BATCH);
            }
        }
    }

    fn end_in_memory(&self, entry: &Entry, purge: &Purge) {
        // Revising applies every purge that is under way, this one among them.
        if purge.soft_purge.is_none() || self.revise(entry, entry.clone_for_update()).is_none() {
            let _log = self.fence.lock();
            self.memory.remove(entry);
        }
    }
}
