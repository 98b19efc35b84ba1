//! Counters that one thread writes and any thread reads.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The upper bounds of the latency buckets: from a hit to a nine-minute list.
#[rustfmt::skip]
pub const BOUNDS_MICROS: [u64; 25] = [
    25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 175_000, 250_000, 500_000,
    750_000, 1_000_000, 1_500_000, 2_000_000, 3_000_000, 5_000_000, 10_000_000, 30_000_000, 120_000_000, 600_000_000,
];
const BUCKETS: usize = BOUNDS_MICROS.len() + 1;

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// With one writer, a load and a store do what a locked instruction would.
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Histogram {
    buckets: [Counter; BUCKETS],
    micros: Counter,
}

impl Histogram {
    #[expect(clippy::indexing_slicing, reason = "there is one more bucket than there are bounds")]
    pub fn observe(&self, took: Duration) {
        let micros = u64::try_from(took.as_micros()).unwrap_or(u64::MAX);
        self.buckets[BOUNDS_MICROS.iter().take_while(|bound| **bound < micros).count()].add(1);
        self.micros.add(micros);
    }
}

/// A histogram that any thread may add to.
#[derive(Default)]
pub struct Timings(thread_local::ThreadLocal<Histogram>);

impl Timings {
    pub fn observe(&self, took: Duration) {
        self.0.get_or_default().observe(took);
    }

    pub fn total(&self) -> Distribution {
        let mut total = Distribution::default();
        for histogram in &self.0 {
            total.add(histogram);
        }
        total
    }
}

/// Histograms added up. The last bucket has no upper bound.
#[derive(Clone, Default)]
pub struct Distribution {
    pub buckets: [u64; BUCKETS],
    pub micros: u64,
}

impl Distribution {
    pub(super) fn add(&mut self, histogram: &Histogram) {
        add_all(&mut self.buckets, &histogram.buckets);
        self.micros = self.micros.wrapping_add(histogram.micros.get());
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }
}

pub fn add_all(totals: &mut [u64], counters: &[Counter]) {
    for (total, counter) in totals.iter_mut().zip(counters) {
        *total += counter.get();
    }
}
