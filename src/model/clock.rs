//! A [`Clock`] gives the time by which entries age. [`SystemClock`] is the real one.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Instant, SystemTime};

use super::Timestamp;

/// The time that entries age by.
pub trait Clock: Send + Sync {
    /// Never goes back.
    fn now(&self) -> Timestamp;

    /// Moves it forward if it is behind `moment`.
    fn never_before(&self, moment: Timestamp);

    /// The time to compare with the dates that others send.
    fn wall(&self) -> Timestamp {
        self.now()
    }
}

/// Follows the wall clock forward, so that entries age while a laptop sleeps, but never back.
pub struct SystemClock {
    started: Instant,
    /// The latest wall time that `started` has ever seemed to be.
    origin: AtomicU64,
    /// When the wall clock is next read, in milliseconds since `started`.
    next_wall_read: AtomicU64,
}

const WALL_READ_INTERVAL_MILLIS: u64 = 5;

impl Default for SystemClock {
    fn default() -> Self {
        Self { started: Instant::now(), origin: AtomicU64::new(0), next_wall_read: AtomicU64::new(0) }
    }
}

impl SystemClock {
    fn reconcile(&self, wall: Timestamp) -> Timestamp {
        let elapsed = self.started.elapsed();
        let implied = wall - elapsed;
        let mut origin = self.origin.load(Relaxed);
        if implied.millis() > origin {
            origin = self.origin.fetch_max(implied.millis(), Relaxed).max(implied.millis());
        }
        Timestamp::from_millis(origin) + elapsed
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        let elapsed = self.started.elapsed();
        let millis = elapsed.as_millis() as u64;
        if millis < self.next_wall_read.load(Acquire) {
            return Timestamp::from_millis(self.origin.load(Relaxed)) + elapsed;
        }
        let now = self.reconcile(self.wall());
        self.next_wall_read.store(millis + WALL_READ_INTERVAL_MILLIS, Release);
        now
    }

    fn never_before(&self, moment: Timestamp) {
        self.reconcile(moment);
    }

    fn wall(&self) -> Timestamp {
        SystemTime::now().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_wall_forward_but_not_back() {
        let clock = SystemClock::default();
        let first = clock.reconcile(Timestamp::from_millis(5_000_000));
        assert!(clock.reconcile(Timestamp::from_millis(1_000)) >= first);
        assert!(clock.reconcile(Timestamp::from_millis(9_000_000)) >= Timestamp::from_millis(9_000_000));
    }
}
