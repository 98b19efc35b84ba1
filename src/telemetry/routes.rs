//! [`RouteStats`] counts one upstream's requests and refetches by the pattern of their paths.
//!
//! Each pattern has a slot, which a `RouteId` names. An entry keeps its id, so a hit only adds to one counter of its
//! own thread. Everything else is in a table under a lock, which only requests that are no hit take.

use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::counts::Counter;
use crate::model::RouteId;
use crate::rules::freshness::suggested_ttl::Refetches;
use crate::rules::path_pattern;

const MAX_PATTERNS: usize = 256;
const MAX_PATTERN_LENGTH: usize = 256;
/// A new pattern in a full table takes the place of the least requested of this many.
const EVICTION_SAMPLE: usize = 8;
/// No slot has this id, so it is counted nowhere.
const UNCOUNTED: RouteId = RouteId { slot: u16::MAX, generation: 1 };

pub struct RouteStats {
    threads: ThreadLocal<Box<[RouteCounters]>>,
    generations: [AtomicU16; MAX_PATTERNS],
    table: Mutex<PatternTable>,
}

#[derive(Default)]
struct RouteCounters {
    hits: Counter,
    others: Counter,
}

#[derive(Default)]
struct PatternTable {
    slots: Vec<PatternSlot>,
    by_pattern: HashMap<Arc<str>, RouteId>,
    /// Where the next sample for an eviction starts.
    next_sample: usize,
}

struct PatternSlot {
    /// Without the requests and hits, which the threads count.
    report: RouteReport,
    /// The threads' counts from before this pattern had the slot.
    requests_before: u64,
    hits_before: u64,
}

/// The counts of one pattern.
#[derive(Clone, Default)]
pub struct RouteReport {
    pub pattern: Arc<str>,
    pub requests: u64,
    pub hits: u64,
    pub refetches: Refetches,
    /// Whether the last refetched response took its lifetime from the config, and not from its headers.
    pub ttl_from_config: bool,
}

impl Default for RouteStats {
    fn default() -> Self {
        Self {
            threads: ThreadLocal::new(),
            generations: std::array::from_fn(|_| AtomicU16::new(0)),
            table: Mutex::default(),
        }
    }
}

impl RouteStats {
    /// The id of the pattern of `target`'s path, which gets a slot if it has none.
    pub fn id_of(&self, target: &str) -> RouteId {
        let pattern = path_pattern::from_target(target);
        if pattern.len() > MAX_PATTERN_LENGTH {
            return UNCOUNTED;
        }
        let mut table = self.table.lock();
        if let Some(id) = table.by_pattern.get(&*pattern) {
            return *id;
        }
        let slot = if table.slots.len() < MAX_PATTERNS {
            table.slots.len()
        } else {
            self.least_requested(&mut table)
        };
        let Some(generation) = self.generations.get(slot) else { return UNCOUNTED };
        let id = RouteId { slot: slot as u16, generation: generation.load(Relaxed).wrapping_add(1).max(1) };
        generation.store(id.generation, Relaxed);

        let pattern: Arc<str> = pattern.into();
        let (requests_before, hits_before) = self.totals(slot);
        let report = RouteReport { pattern: Arc::clone(&pattern), ..RouteReport::default() };
        let new = PatternSlot { report, requests_before, hits_before };
        match table.slots.get_mut(slot) {
            Some(taken) => {
                let evicted = std::mem::replace(taken, new);
                table.by_pattern.remove(&evicted.report.pattern);
            }
            None => table.slots.push(new),
        }
        table.by_pattern.insert(pattern, id);
        id
    }

    /// Counts a request, unless its pattern has lost its slot.
    pub fn request(&self, id: RouteId, is_hit: bool) {
        let counters = self.threads.get_or(|| (0..MAX_PATTERNS).map(|_| RouteCounters::default()).collect());
        if self.is_current(id)
            && let Some(counters) = counters.get(usize::from(id.slot))
        {
            let counter = if is_hit { &counters.hits } else { &counters.others };
            counter.add(1);
        }
    }

    /// Counts a fetch of a response that was last fetched `elapsed` ago.
    pub fn refetch(&self, id: RouteId, elapsed: Duration, has_changed: bool, ttl_from_config: bool) {
        let mut table = self.table.lock();
        if self.is_current(id)
            && let Some(PatternSlot { report, .. }) = table.slots.get_mut(usize::from(id.slot))
        {
            report.refetches.count += 1;
            report.refetches.changed += u64::from(has_changed);
            report.refetches.elapsed = report.refetches.elapsed.saturating_add(elapsed);
            report.ttl_from_config = ttl_from_config;
        }
    }

    pub fn reports(&self) -> Vec<RouteReport> {
        let table = self.table.lock();
        let report = |(index, slot): (usize, &PatternSlot)| {
            let (requests, hits) = self.totals(index);
            RouteReport {
                requests: requests - slot.requests_before,
                hits: hits - slot.hits_before,
                ..slot.report.clone()
            }
        };
        table.slots.iter().enumerate().map(report).collect()
    }

    pub fn has_lost_slot(&self, id: RouteId) -> bool {
        id != UNCOUNTED && !self.is_current(id)
    }

    fn is_current(&self, id: RouteId) -> bool {
        self.generations
            .get(usize::from(id.slot))
            .is_some_and(|current| current.load(Relaxed) == id.generation)
    }

    /// The requests and the hits of a slot, under every pattern that it has had.
    fn totals(&self, slot: usize) -> (u64, u64) {
        let mut hits = 0;
        let mut others = 0;
        for counters in self.threads.iter().filter_map(|counters| counters.get(slot)) {
            hits += counters.hits.get();
            others += counters.others.get();
        }
        (hits + others, hits)
    }

    fn least_requested(&self, table: &mut PatternTable) -> usize {
        let first = table.next_sample;
        table.next_sample = (first + EVICTION_SAMPLE) % MAX_PATTERNS;
        let sample = table.slots.iter().enumerate().skip(first).take(EVICTION_SAMPLE);
        let least = sample.min_by_key(|(index, slot)| self.totals(*index).0 - slot.requests_before);
        least.map_or(first, |(index, _)| index)
    }
}
