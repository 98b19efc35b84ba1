//! What the proxy tells of itself: counts, recent requests, and logs that never make a request wait.

mod access;
mod columns;
mod counts;
mod outlet;
mod recent;
mod tally;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use access::{AccessLog, AccessRecord, LogStyle};
pub use counts::{BOUNDS_MICROS, Distribution, Timings};
pub use outlet::LogWriter;
use parking_lot::Mutex;
pub use recent::Recent;
pub use tally::{ListEvent, Refreshed, Served, Totals, UpstreamMetrics};

#[derive(Default)]
pub struct Telemetry {
    /// By upstream. They outlive a reload, so that no counter goes back.
    tallies: Mutex<BTreeMap<Arc<str>, Arc<UpstreamMetrics>>>,
    pub recent: Recent,
    pub access_log: Option<AccessLog>,
}

impl Telemetry {
    pub fn new(access_log: Option<AccessLog>) -> Self {
        Self { access_log, ..Self::default() }
    }

    pub fn upstream_metrics(&self, upstream: &Arc<str>) -> Arc<UpstreamMetrics> {
        Arc::clone(self.tallies.lock().entry(Arc::clone(upstream)).or_default())
    }

    pub fn record(&self, exchange: &AccessRecord<'_>) {
        self.recent.add(exchange);
        if let Some(log) = &self.access_log {
            log.write(exchange);
        }
    }
}
