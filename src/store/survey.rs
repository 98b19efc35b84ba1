//! What the store holds, for people to look at.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::Store;
use super::index::Position;
use super::tier::{Tier, TierStats};
use crate::model::{Entry, FreshnessState, IndexRange, Summary, Timestamp};

/// A count of every entry is reused for this many times as long as it took.
const CENSUS_REST: u32 = 50;
const CENSUS_WORTH_KEEPING: usize = 10_000;

/// One upstream's entries in memory.
#[derive(Clone, Copy, Default)]
pub struct UpstreamEntryStats {
    /// In the order of `FreshnessState::ALL`.
    pub by_state: [u64; FreshnessState::ALL.len()],
    pub bytes: u64,
}

pub type Census = BTreeMap<Arc<str>, UpstreamEntryStats>;

pub struct MemoryUse {
    pub used: u64,
    pub limit: u64,
    pub evictions: u64,
}

impl Store {
    /// Up to `limit` entries in order of URL, from just past `after`.
    pub fn list(
        &self,
        span: &IndexRange,
        after: Option<Position<'_>>,
        limit: usize,
        now: Timestamp,
    ) -> Vec<Summary> {
        let in_memory = self.memory.find(span, after, limit);
        let mut all: Vec<_> = in_memory.iter().map(|entry| Summary::new(entry, "memory", now)).collect();
        all.extend(self.disk.iter().flat_map(|disk| disk.list(span, after, limit, now)));
        all.sort_by(|a, b| (&a.url, a.id).cmp(&(&b.url, b.id)));
        all.dedup_by_key(|entry| entry.id);
        all.truncate(limit);
        all
    }

    /// Some of the entries in memory within a span, whoever their callers.
    pub fn in_memory(&self, span: &IndexRange, limit: usize) -> Vec<Arc<Entry>> {
        self.memory.find(span, None, limit)
    }

    /// It may visit every entry, so it belongs on no thread that serves requests.
    #[expect(clippy::indexing_slicing, reason = "there is a place for each variant")]
    pub fn census(&self, now: Timestamp) -> Census {
        let (mut kept, began) = (self.census.lock(), Instant::now());
        if let Some((_, census)) = kept.as_ref().filter(|(until, _)| began < *until) {
            return census.clone();
        }
        let (mut census, mut count) = (Census::new(), 0);
        self.memory.visit(|entry| {
            let population = census.entry(Arc::clone(&entry.resource.upstream)).or_default();
            population.by_state[entry.freshness.state(now) as usize] += 1;
            population.bytes += entry.weight();
            count += 1;
        });
        *kept =
            (count > CENSUS_WORTH_KEEPING).then(|| (began + began.elapsed() * CENSUS_REST, census.clone()));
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
