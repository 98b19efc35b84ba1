//! Which key leaves memory next: S3-FIFO's segments, each ordered by what a miss would cost (GreedyDual).
//!
//! [`EvictionQueues`] holds every [`Slot`] in one [`Segment`], and the slot's [`Placement`] says where. A new key waits in
//! the window, then on probation. One that was hit meanwhile moves to the protected segment, which keys that are
//! read once never enter, so a scan cannot empty it. A hit only adds to its entry's counter, and the counter is read
//! when the slot is next in line to go.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;

use super::slot::Slot;
use crate::model::CacheKey;

/// The newest keys stay for this share of the capacity, whatever they cost.
const WINDOW_PERCENT: u64 = 5;
const PROTECTED_PERCENT: u64 = 85;
/// More hits than this do not raise a key's priority, so a key that is no longer read goes in bounded time.
const MAX_FREQUENCY: u8 = 15;
/// Even the quickest fetch is a call to the upstream.
const BASE_COST: Duration = Duration::from_millis(10);
const MAX_COST: Duration = Duration::from_secs(60);
/// At 1, waiting alone would count, and at 0, misses alone.
const COST_EXPONENT: f64 = 0.75;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Segment {
    Window,
    Probation,
    Protected,
    /// Keys that hold only error responses.
    Errors,
}

/// A slot's order in its segment: the lowest priority goes first, and of equal ones the oldest. It is packed
/// to keep a `Slot` and its place in a queue small.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(Rust, packed)]
struct Rank {
    priority: u64,
    sequence: u32,
}

/// Where a slot stands. It is read and changed only with the queues at hand.
#[derive(Clone, Copy, Default)]
pub struct Placement {
    rank: Rank,
    segment: Option<Segment>,
    frequency: u8,
}

#[derive(Default)]
struct Queue {
    slots: BTreeMap<Rank, Arc<Slot>>,
    weight: u64,
    /// The priority of the last slot to leave. New priorities count from it, which ages those already queued.
    floor: u64,
}

/// Keys that were evicted lately, in two generations. One that comes back was evicted too soon.
#[derive(Default)]
struct Ghosts {
    newer: HashSet<u32>,
    older: HashSet<u32>,
}

#[derive(Default)]
pub struct EvictionQueues {
    window: Queue,
    probation: Queue,
    protected: Queue,
    errors: Queue,
    ghosts: Ghosts,
    sequence: u32,
}

impl EvictionQueues {
    /// The weight of the keys that hold a good response.
    pub fn good_weight(&self) -> u64 {
        self.window.weight + self.probation.weight + self.protected.weight
    }

    pub fn error_weight(&self) -> u64 {
        self.errors.weight
    }

    /// Takes note of a slot that is new, or that has changed since it weighed `old_weight`. An empty one leaves the queues.
    pub fn update(&mut self, slot: &Arc<Slot>, old_weight: u64, is_new_response: bool) {
        let is_error = slot.holds_only_errors();
        let placement = *slot.placement.lock();
        let before = placement.segment;
        if let Some(segment) = before {
            let queue = self.queue(segment);
            queue.slots.remove(&placement.rank);
            queue.weight -= old_weight;
        }
        match before {
            _ if slot.key().is_none() => *slot.placement.lock() = Placement::default(),
            _ if is_error => self.push(Segment::Errors, slot, placement),
            Some(Segment::Errors) | None => self.push(Segment::Window, slot, placement),
            Some(_) if is_new_response => self.push(Segment::Window, slot, placement),
            Some(segment) => self.place(segment, slot, placement),
        }
    }

    pub fn was_evicted_lately(&self, key: &CacheKey) -> bool {
        let ghost = Ghosts::fingerprint(key);
        self.ghosts.newer.contains(&ghost) || self.ghosts.older.contains(&ghost)
    }

    /// Takes the oldest error out of the queues.
    pub fn pop_error(&mut self) -> Option<Arc<Slot>> {
        Some(self.pop(Segment::Errors)?.0)
    }

    /// Takes the good key that is worth least out of the queues. The segments get their shares of `capacity`.
    pub fn pop_good(&mut self, capacity: u64) -> Option<Arc<Slot>> {
        // Keys that are hit all the time must not keep this loop going.
        let mut chances = 2 * self.len();
        loop {
            let is_window_full =
                self.window.weight > capacity / 100 * WINDOW_PERCENT && self.window.slots.len() > 1;
            let segment = if is_window_full {
                Segment::Window
            } else if self.protected.weight > capacity / 100 * PROTECTED_PERCENT {
                Segment::Protected
            } else if !self.probation.slots.is_empty() {
                Segment::Probation
            } else if !self.protected.slots.is_empty() {
                Segment::Protected
            } else {
                Segment::Window
            };
            let (slot, mut placement) = self.pop(segment)?;
            let hits = slot.take_hits();
            if hits > 0 && chances > 0 {
                chances -= 1;
                placement.frequency = placement.frequency.saturating_add(hits).min(MAX_FREQUENCY);
                self.push(Segment::Protected, &slot, placement);
            } else if segment == Segment::Probation {
                let generation = self.len();
                if let Some(key) = slot.key() {
                    self.ghosts.add(&key, generation);
                }
                return Some(slot);
            } else {
                self.push(Segment::Probation, &slot, placement);
            }
        }
    }

    fn len(&self) -> usize {
        self.window.slots.len() + self.probation.slots.len() + self.protected.slots.len()
    }

    fn queue(&mut self, segment: Segment) -> &mut Queue {
        match segment {
            Segment::Window => &mut self.window,
            Segment::Probation => &mut self.probation,
            Segment::Protected => &mut self.protected,
            Segment::Errors => &mut self.errors,
        }
    }

    /// Queues a slot with a new rank.
    fn push(&mut self, segment: Segment, slot: &Arc<Slot>, mut placement: Placement) {
        let value = match segment {
            Segment::Window | Segment::Errors => 0,
            Segment::Probation | Segment::Protected => value(slot.cost(), placement.frequency),
        };
        self.sequence = self.sequence.wrapping_add(1);
        let sequence = self.sequence;
        let queue = self.queue(segment);
        // A segment without values is first in, first out, also when the sequence wraps.
        if value == 0 {
            queue.floor = queue.slots.last_key_value().map_or(0, |(rank, _)| rank.priority + 1);
        }
        placement.rank = Rank { priority: queue.floor + value, sequence };
        self.place(segment, slot, placement);
    }

    /// Queues a slot at the rank that its placement has.
    fn place(&mut self, segment: Segment, slot: &Arc<Slot>, mut placement: Placement) {
        placement.segment = Some(segment);
        *slot.placement.lock() = placement;
        let queue = self.queue(segment);
        queue.weight += slot.weight();
        queue.slots.insert(placement.rank, Arc::clone(slot));
    }

    fn pop(&mut self, segment: Segment) -> Option<(Arc<Slot>, Placement)> {
        let queue = self.queue(segment);
        let (_, slot) = queue.slots.pop_first()?;
        let placement = std::mem::take(&mut *slot.placement.lock());
        queue.weight -= slot.weight();
        queue.floor = placement.rank.priority;
        Some((slot, placement))
    }
}

/// What keeping a key is worth, by how long its fetch took and how often it has been hit.
fn value(cost: Duration, frequency: u8) -> u64 {
    let millis = (cost.min(MAX_COST) + BASE_COST).as_millis() as f64;
    millis.powf(COST_EXPONENT) as u64 * u64::from(frequency.max(1))
}

impl Ghosts {
    fn fingerprint(key: &CacheKey) -> u32 {
        key.prefix() as u32
    }

    fn add(&mut self, key: &CacheKey, generation: usize) {
        if self.newer.len() > generation {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(Self::fingerprint(key));
    }
}
