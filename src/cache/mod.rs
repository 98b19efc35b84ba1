//! Flights, the one fill path and the refresh pool. Knows no sockets.
//!
//! A read looks its entry up (`lookup`), and is either served or waits for a flight (`read`). A flight is one
//! fetch, run by a task of its own (`fill`), which tells its waiters a verdict and then pipes them the body.
//! Locks are taken in this order: the flights, then the store's. None is held across an await.

mod ask;
mod backend;
mod buffer;
mod collect;
pub mod decode;
mod fill;
mod flights;
mod gauge;
mod history;
mod insight;
mod inspect;
mod lanes;
mod limiter;
mod lookup;
mod notes;
mod offline;
mod origin;
mod pass;
mod patch;
mod pipe;
mod pool;
mod read;
mod refresh;
mod reply;
mod send;
#[cfg(test)]
mod simulation;
mod spill;
mod trail;
mod turn;
mod verdict;
mod walk;
mod warm;
mod write;

use std::sync::Arc;

pub use ask::{CacheRequest, Lookup, UpstreamRequest};
pub use backend::Backend;
pub use history::{FillError, FillResult};
pub use insight::Explanation;
pub use offline::OfflineOrigin;
pub use origin::{Origin, OriginRequest, Payload};
pub use pool::PoolUse;
pub use reply::{CacheError, CacheResponse, ResponseBody};
pub use warm::{WarmResult, WarmTarget};

use self::flights::Flights;
use self::gauge::Gauge;
use self::history::History;
use self::notes::Notes;
use self::patch::Locks;
use self::pool::Pool;
use self::walk::Walks;
use crate::config::Config;
use crate::model::{Clock, Timestamp};
use crate::store::Store;
use crate::telemetry::Telemetry;

pub struct Cache {
    clock: Arc<dyn Clock>,
    pub store: Arc<Store>,
    pub telemetry: Telemetry,
    history: History,
    flights: Flights,
    walks: Walks,
    list_locks: Locks,
    notes: Notes,
    pool: Arc<Pool>,
    fetches: Gauge,
    waiters: Gauge,
}

/// What the engine is doing right now.
#[cfg(feature = "unstable")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Activity {
    /// Fetches under way.
    pub fetches: usize,
    /// Clients that wait for a fetch's verdict.
    pub waiters: usize,
    /// Background refreshes, queued or running.
    pub refreshes: usize,
    /// Bytes counted against `store.memory`.
    pub memory: u64,
}

impl Cache {
    pub fn new(config: &Config, clock: Arc<dyn Clock>, store: Arc<Store>, telemetry: Telemetry) -> Arc<Self> {
        Arc::new(Self {
            clock,
            store,
            telemetry,
            history: History::default(),
            flights: Flights::default(),
            walks: Walks::default(),
            list_locks: Locks::default(),
            notes: Notes::default(),
            pool: Pool::new(config.refresh),
            fetches: Gauge::default(),
            waiters: Gauge::default(),
        })
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn pool_use(&self) -> PoolUse {
        self.pool.usage()
    }

    #[cfg(feature = "unstable")]
    pub fn activity(&self) -> Activity {
        let PoolUse { queued, running, .. } = self.pool.usage();
        Activity {
            fetches: self.fetches.get(),
            waiters: self.waiters.get(),
            refreshes: queued + running,
            memory: self.store.memory_use().used,
        }
    }
}
