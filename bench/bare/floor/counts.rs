//! What `/metrics` and `/api/recent` need: histograms of durations, and the last requests.

use std::cell::RefCell;
use std::time::{Duration, Instant};

const MAX_RECENT: usize = 1000;

/// A count for each power of two of microseconds.
#[derive(Default)]
struct Histogram([u64; 32]);

#[derive(Default)]
struct Counts {
    requests: Histogram,
    calls: Histogram,
    /// A ring of paths, and how long each request took.
    recent: Vec<(String, Duration)>,
    next_recent: usize,
}

thread_local! {
    static COUNTS: RefCell<Counts> = RefCell::new(Counts { recent: vec![Default::default(); MAX_RECENT], ..Counts::default() });
}

impl Histogram {
    fn add(&mut self, took: Duration) {
        self.0[(took.as_micros() as u32 | 1).ilog2() as usize] += 1;
    }
}

pub fn request(path: &str, began: Instant) {
    let took = began.elapsed();
    COUNTS.with_borrow_mut(|counts| {
        counts.requests.add(took);
        let (recent_path, recent_took) = &mut counts.recent[counts.next_recent];
        path.clone_into(recent_path);
        *recent_took = took;
        counts.next_recent = (counts.next_recent + 1) % MAX_RECENT;
    });
}

pub fn call(took: Duration) {
    COUNTS.with_borrow_mut(|counts| counts.calls.add(took));
}
