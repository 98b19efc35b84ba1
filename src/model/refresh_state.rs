//! [`RefreshState`] allows one background refresh of an entry at a time, and backs off after a failure.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::time::Duration;

use super::Timestamp;

/// Lets one background refresh of an entry through at a time, and spaces them out while they fail.
#[derive(Debug, Default)]
pub struct RefreshState {
    not_before: AtomicU64,
    failures: AtomicU8,
    timeouts: AtomicU8,
    last_fetch_failed: AtomicBool,
}

impl RefreshState {
    const FIRST_BACKOFF: Duration = Duration::from_secs(1);
    const MAX_BACKOFF: Duration = Duration::from_secs(60);

    pub fn claim(&self, now: Timestamp) -> bool {
        self.not_before.fetch_update(Relaxed, Relaxed, |at| (at <= now.millis()).then_some(u64::MAX)).is_ok()
    }

    /// As `claim`, but it ignores a back-off.
    pub fn claim_now(&self) -> bool {
        self.not_before.swap(u64::MAX, Relaxed) != u64::MAX
    }

    pub fn is_open(&self, now: Timestamp) -> bool {
        self.not_before.load(Relaxed) <= now.millis()
    }

    /// The state for a changed copy of the entry. No refresh of the copy is under way.
    pub fn for_copy(&self) -> Self {
        Self { last_fetch_failed: self.last_fetch_failed().into(), ..Self::default() }
    }

    /// Notes how a fetch to replace the entry has ended, whether a client waited for it or not.
    pub fn note_fetch(&self, has_failed: bool) {
        self.last_fetch_failed.store(has_failed, Relaxed);
    }

    pub fn last_fetch_failed(&self) -> bool {
        self.last_fetch_failed.load(Relaxed)
    }

    pub fn note_timeout(&self) {
        count(&self.timeouts);
    }

    pub fn note_answer(&self) {
        self.timeouts.store(0, Relaxed);
    }

    /// One timeout may be chance. After two in a row, waiting for a third helps no client.
    pub fn upstream_hangs(&self) -> bool {
        self.timeouts.load(Relaxed) >= 2
    }

    pub fn reset(&self) {
        self.failures.store(0, Relaxed);
        self.release();
    }

    pub fn release(&self) {
        self.not_before.store(0, Relaxed);
    }

    pub fn back_off(&self, now: Timestamp) {
        let doublings = count(&self.failures).min(16);
        let wait = (Self::FIRST_BACKOFF * (1 << doublings)).min(Self::MAX_BACKOFF);
        self.not_before.store((now + wait).millis(), Relaxed);
    }
}

/// Adds one, unless the counter is at its limit, and gives the count from before.
fn count(counter: &AtomicU8) -> u8 {
    counter.update(Relaxed, Relaxed, |count| count.saturating_add(1))
}
