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
/// Each bucket is counted in this many equal slices, so that a percentile comes out close to a time that was measured.
const SLICES_IN_BUCKET: usize = 8;
const SLICES: usize = BUCKETS * SLICES_IN_BUCKET;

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

pub struct Histogram([SliceCounters; SLICES]);

#[derive(Default)]
struct SliceCounters {
    count: Counter,
    micros: Counter,
}

impl Default for Histogram {
    fn default() -> Self {
        Self(std::array::from_fn(|_| SliceCounters::default()))
    }
}

impl Histogram {
    pub fn observe(&self, took: Duration) {
        let micros = u64::try_from(took.as_micros()).unwrap_or(u64::MAX);
        if let Some(slice) = self.0.get(slice_of(micros)) {
            slice.count.add(1);
            slice.micros.add(micros);
        }
    }
}

fn slice_of(micros: u64) -> usize {
    let mut low = 0;
    for (bucket, high) in BOUNDS_MICROS.into_iter().enumerate() {
        if micros <= high {
            let within = (micros - low) * SLICES_IN_BUCKET as u64 / (high - low + 1);
            return bucket * SLICES_IN_BUCKET + within as usize;
        }
        low = high;
    }
    SLICES - 1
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

/// Histograms added up.
#[derive(Clone)]
pub struct Distribution {
    /// From the shortest times to the longest.
    pub slices: [TimeSlice; SLICES],
}

/// How many times fell in a narrow range, and their sum.
#[derive(Clone, Copy, Default)]
pub struct TimeSlice {
    pub count: u64,
    pub micros: u64,
}

impl Default for Distribution {
    fn default() -> Self {
        Self { slices: [TimeSlice::default(); SLICES] }
    }
}

impl Distribution {
    pub(super) fn add(&mut self, histogram: &Histogram) {
        for (total, slice) in self.slices.iter_mut().zip(&histogram.0) {
            total.count += slice.count.get();
            total.micros = total.micros.wrapping_add(slice.micros.get());
        }
    }

    /// The count up to each of `BOUNDS_MICROS`, not cumulative, and then the count past the last.
    pub fn buckets(&self) -> impl Iterator<Item = u64> {
        self.slices.chunks(SLICES_IN_BUCKET).map(|bucket| bucket.iter().map(|slice| slice.count).sum())
    }

    pub fn count(&self) -> u64 {
        self.buckets().sum()
    }

    /// The sum of all the times.
    pub fn seconds(&self) -> f64 {
        self.slices.iter().map(|slice| slice.micros as f64).sum::<f64>() / 1e6
    }
}

pub fn add_all(totals: &mut [u64], counters: &[Counter]) {
    for (total, counter) in totals.iter_mut().zip(counters) {
        *total += counter.get();
    }
}
