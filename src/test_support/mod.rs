//! Support for this crate's own tests. Nothing here is stable.
//!
//! [`start_with_clock`] runs a proxy on a [`ManualClock`], which a test advances. `parsers` holds property tests.

#[cfg(test)]
mod layering;
pub mod parsers;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use crate::app::StartOptions;
pub use crate::cache::Activity;
use crate::model::{Clock, Timestamp};
use crate::{Config, Proxy, StartError};

/// A clock that stands still at the time of its creation until it is advanced. Entries age by it; network
/// timeouts do not.
pub struct ManualClock {
    wall: Mutex<Timestamp>,
    /// How far a store has moved it past the wall's time.
    lead: Mutex<Duration>,
}

impl ManualClock {
    pub fn new() -> Arc<Self> {
        Self::at(SystemTime::now())
    }

    pub fn at(time: SystemTime) -> Arc<Self> {
        Arc::new(Self { wall: Mutex::new(time.into()), lead: Mutex::default() })
    }

    pub fn advance(&self, by: Duration) {
        let mut wall = self.wall.lock();
        *wall = *wall + by;
    }

    pub fn system_time(&self) -> SystemTime {
        self.wall().into()
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Timestamp {
        self.wall() + *self.lead.lock()
    }

    fn never_before(&self, moment: Timestamp) {
        let needed = moment.since(self.wall());
        let mut lead = self.lead.lock();
        *lead = needed.max(*lead);
    }

    fn wall(&self) -> Timestamp {
        *self.wall.lock()
    }
}

pub fn start_with_clock(config: Config, clock: Arc<ManualClock>) -> Result<Proxy, StartError> {
    Proxy::start_with(config, StartOptions { clock, ..StartOptions::default() })
}

/// What the engine is doing now, for a test to wait on.
pub fn activity(proxy: &Proxy) -> Activity {
    proxy.running.cache.activity()
}

/// Waits until the tiers under memory have what was queued for them.
pub fn flush(proxy: &Proxy) {
    proxy.running.cache.store.flush();
}

/// Does now what the proxy does every few seconds.
pub fn maintain(proxy: &Proxy) {
    proxy.running.cache.store.maintain();
}
