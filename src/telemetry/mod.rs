//! Metrics, recent requests, logs and traces.
//!
//! [`Telemetry`] holds one [`UpstreamMetrics`] for each upstream, the [`Recent`] requests that the dashboard shows, and the
//! [`AccessLog`]. Each request is described to the last two by an [`AccessRecord`]. Log lines go through a
//! [`LogWriter`], which drops them rather than make a request wait. Under `--otlp` a [`Tracer`] also sends spans.

mod access;
mod counts;
mod dev_log;
mod log_writer;
mod recent;
mod routes;
mod traces;
mod upstream_metrics;

use std::collections::BTreeMap;
use std::sync::Arc;

use arcstr::ArcStr;

pub use access::{AccessLog, AccessRecord, LogStyle};
pub use counts::{BOUNDS_MICROS, Distribution, Timings};
pub use log_writer::LogWriter;
use parking_lot::Mutex;
pub use recent::{MAX_RECENT, Recent, RecentRequest};
pub use routes::RouteReport;
pub use traces::settings::exporter_variable;
pub use traces::{Span, Tracer};
pub use upstream_metrics::{ListEvent, Refreshed, Served, Totals, UpstreamMetrics};

#[derive(Default)]
pub struct Telemetry {
    /// By upstream. They outlive a reload, so that no counter goes back.
    upstreams: Mutex<BTreeMap<ArcStr, Arc<UpstreamMetrics>>>,
    pub recent: Recent,
    pub access_log: Option<AccessLog>,
    pub tracer: Option<Arc<Tracer>>,
}

impl Telemetry {
    pub fn new(access_log: Option<AccessLog>, tracer: Option<Tracer>) -> Self {
        Self { access_log, tracer: tracer.map(Arc::new), ..Self::default() }
    }

    pub fn upstream_metrics(&self, upstream: &ArcStr) -> Arc<UpstreamMetrics> {
        Arc::clone(self.upstreams.lock().entry(upstream.clone()).or_default())
    }

    pub fn record(&self, record: &AccessRecord<'_>) {
        self.recent.add(record);
        if let Some(log) = &self.access_log {
            log.write(record);
        }
        if let (Some(tracer), Some(ids)) = (&self.tracer, record.trace)
            && ids.is_sampled
        {
            tracer.end(Span::for_request(ids, record));
        }
    }
}
