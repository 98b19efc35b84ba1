//! What the store holds, for people to look at.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use arcstr::ArcStr;

use super::index::Position;
use super::tier::{Tier, TierStats};
use super::{Store, TierKind};
use crate::model::{
    CacheKey, Entry, EntryId, FreshnessState, IndexRange, RedisTimeBudget, Summary, Timestamp,
};

/// A count of every entry is reused for this many times as long as it took.
const STATS_REUSE_FACTOR: u32 = 50;
const MIN_ENTRIES_TO_REUSE_STATS: usize = 10_000;

/// One upstream's entries in memory.
#[derive(Clone, Copy, Default)]
pub struct UpstreamEntryStats {
    /// In the order of `FreshnessState::ALL`.
    pub by_state: [u64; FreshnessState::ALL.len()],
    pub bytes: u64,
}

pub type EntryStats = BTreeMap<ArcStr, UpstreamEntryStats>;

pub struct MemoryUse {
    pub used: u64,
    pub limit: u64,
    pub evictions: u64,
}

impl Store {
    /// Up to `limit` entries in order of URL, from just past `after`.
    pub fn list(
        &self,
        range: &IndexRange,
        after: Option<Position<'_>>,
        limit: usize,
        now: Timestamp,
    ) -> Vec<Summary> {
        let in_memory = self.memory.find(range, after, limit);
        let mut all: Vec<_> = in_memory.iter().map(|entry| Summary::new(entry, "memory", now)).collect();
        all.extend(self.disk.iter().flat_map(|disk| disk.list(range, after, limit, now)));
        all.sort_by(|a, b| (&a.url, a.id).cmp(&(&b.url, b.id)));
        all.dedup_by_key(|entry| entry.id);
        all.truncate(limit);
        all
    }

    /// The entry with this id. One that only a lower tier has is brought into memory.
    pub async fn find_by_id(&self, id: EntryId) -> Option<Arc<Entry>> {
        let key = CacheKey::from(id.key);
        let in_memory =
            || self.with_variants(&key, |variants| variants.iter().find(|it| it.id() == id).cloned());
        let mut found = in_memory();
        for tier in [TierKind::Disk, TierKind::Redis] {
            if found.is_none() && self.promote(&key, tier, &RedisTimeBudget::default()).await {
                found = in_memory();
            }
        }
        found
    }

    /// Some of the entries in memory within a range, whoever their callers.
    pub fn in_memory(&self, range: &IndexRange, limit: usize) -> Vec<Arc<Entry>> {
        self.memory.find(range, None, limit)
    }

    /// Counts the entries in memory. It may visit every entry, so it belongs on no thread that serves requests.
    #[expect(clippy::indexing_slicing, reason = "there is a place for each variant")]
    pub fn census(&self, now: Timestamp) -> EntryStats {
        let mut kept = self.census.lock();
        let began = Instant::now();
        if let Some((_, census)) = kept.as_ref().filter(|(until, _)| began < *until) {
            return census.clone();
        }
        let mut census = EntryStats::new();
        let mut count = 0;
        self.memory.visit(|entry| {
            let stats = census.entry(entry.resource.upstream.clone()).or_default();
            stats.by_state[entry.freshness.state(now) as usize] += 1;
            stats.bytes += entry.weight();
            count += 1;
        });
        *kept = (count > MIN_ENTRIES_TO_REUSE_STATS)
            .then(|| (began + began.elapsed() * STATS_REUSE_FACTOR, census.clone()));
        census
    }

    pub fn reports(&self) -> Vec<TierStats> {
        self.tiers().map(Tier::report).collect()
    }

    pub fn memory_use(&self) -> MemoryUse {
        let budget = &self.memory.budget;
        MemoryUse { used: budget.used(), limit: budget.limit(), evictions: self.memory.evictions() }
    }
}
