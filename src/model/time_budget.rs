//! [`RedisTimeBudget`] limits the total time that a request waits for Redis.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::FOREVER;

/// The time that one request may still spend waiting for Redis.
#[derive(Debug)]
pub struct RedisTimeBudget {
    micros: AtomicU64,
}

impl RedisTimeBudget {
    pub const USUAL: Duration = Duration::from_millis(400);

    pub fn unlimited() -> Self {
        Self { micros: (FOREVER.as_micros() as u64).into() }
    }

    pub fn left(&self) -> Duration {
        Duration::from_micros(self.micros.load(Relaxed))
    }

    pub fn spend(&self, time: Duration) {
        self.micros.store(self.left().saturating_sub(time).as_micros() as u64, Relaxed);
    }
}

impl Default for RedisTimeBudget {
    fn default() -> Self {
        Self { micros: (Self::USUAL.as_micros() as u64).into() }
    }
}
