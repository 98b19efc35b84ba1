//! `GET /metrics`. The names are a promise, and `docs/operations.md` lists them.

use std::fmt::Display;
use std::sync::Arc;

use arcstr::ArcStr;
use bytes::Bytes;
use http::Response;

pub(super) mod exposition;

use self::exposition::MetricsPage;
use super::{Admin, reply};
use crate::cache::Backend;
use crate::model::{FreshnessState, NoCacheReason, Unpatched};
use crate::store::UpstreamEntryStats;
use crate::telemetry::{Distribution, ListEvent, Refreshed, Served, Totals};

/// The numbers of one upstream.
struct Row {
    upstream: ArcStr,
    totals: Totals,
    entry_stats: UpstreamEntryStats,
    is_up: bool,
}

/// Writes families that have a sample, or several, for each upstream.
struct Table<'a> {
    page: &'a mut MetricsPage,
    rows: Vec<Row>,
}

impl Admin {
    pub(super) fn metrics(&self) -> Response<Bytes> {
        let cache = &self.cache;
        let census = cache.store.census(cache.now());
        let mut rows = Vec::new();
        for upstream in &self.control.config().upstreams {
            let metrics = cache.telemetry.upstream_metrics(&upstream.name);
            rows.push(Row {
                upstream: upstream.name.clone(),
                totals: Totals::sum([&*metrics]),
                entry_stats: census.get(&upstream.name).copied().unwrap_or_default(),
                is_up: metrics.failures_in_a_row() == 0,
            });
        }
        let mut page = MetricsPage::default();
        Table { page: &mut page, rows }.write();
        write_backends(&mut page, &self.control.backends());

        let memory = cache.store.memory_use();
        let pool = cache.pool_use();
        let activity = cache.activity();
        let dropped_lines = cache.telemetry.access_log.as_ref().map_or(0, |log| log.writer.dropped());
        for (name, help, value) in [
            ("memory_bytes", "Bytes counted against store.memory.", memory.used),
            ("memory_limit_bytes", "store.memory.", memory.limit),
            ("evictions_total", "Entries that left memory to make room.", memory.evictions),
            ("fetches", "Fetches from upstreams that are under way.", activity.fetches as u64),
            ("waiters", "Clients that wait for the head of a fetched response.", activity.waiters as u64),
            ("refresh_running", "Background refreshes under way.", pool.running as u64),
            ("refresh_workers", "refresh.workers.", pool.limits.workers as u64),
            ("refresh_queued", "Background refreshes that wait for a worker.", pool.queued as u64),
            ("refresh_queue_limit", "refresh.queue.", pool.limits.queue as u64),
            ("access_log_dropped_total", "Access log lines that its reader was too slow for.", dropped_lines),
            ("uptime_seconds", "Time since the start.", self.started.elapsed().as_secs()),
        ] {
            page.family(name, help).sample(&[], value);
        }
        super::tiers::write(&mut page, &cache.store.reports());
        page.family("build_info", "The version.").sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
        reply::typed("text/plain; version=0.0.4; charset=utf-8", page.text)
    }
}

/// The state of each upstream's URLs and quotas.
fn write_backends(page: &mut MetricsPage, backends: &[Arc<Backend>]) {
    page.family("upstream_url_up", "0 while a URL is marked down, else 1.");
    for backend in backends {
        for health in backend.url_health() {
            let labels = [("upstream", &*backend.upstream.name), ("url", &health.url), ("role", health.role)];
            page.sample(&labels, u8::from(health.is_up));
        }
    }
    page.family("quota_remaining_ratio", "The lowest share that any caller has left of its quota.");
    for backend in backends {
        if let Some(ratio) = backend.lowest_quota_ratio() {
            page.sample(&[("upstream", &backend.upstream.name)], ratio);
        }
    }
}

impl Table<'_> {
    #[expect(clippy::indexing_slicing, reason = "there is a place for each variant")]
    fn write(&mut self) {
        let outcomes = ("outcome", Served::ALL.iter().map(|it| it.name()));
        self.per_label("requests_total", "Requests by outcome.", outcomes, |row| &row.totals.requests);
        let reasons = ("reason", NoCacheReason::ALL.iter().map(|it| it.name()));
        self.per_label("not_stored_total", "Responses that were not stored.", reasons, |row| {
            &row.totals.not_stored
        });
        let results = ("result", Refreshed::ALL.iter().map(|it| it.name()));
        self.per_label("refreshes_total", "Background refreshes by result.", results, |row| {
            &row.totals.refreshes
        });
        let states = ("state", FreshnessState::ALL.iter().map(|it| it.name()));
        self.per_label("entries", "Entries in memory by state.", states, |row| &row.entry_stats.by_state);
        self.per_upstream("entry_bytes", "Memory that entries take.", |row| row.entry_stats.bytes);
        self.per_upstream("upstream_up", "0 if the last call failed, else 1.", |row| u8::from(row.is_up));
        self.per_upstream("upstream_calls_total", "Calls that were sent.", |row| row.totals.calls);
        self.per_upstream("upstream_unsent_total", "Calls for which no connection could be made.", |row| {
            row.totals.unsent_calls
        });
        self.per_upstream(
            "failures_hidden_total",
            "Stale responses whose entry's last fetch had failed.",
            |row| row.totals.failures_hidden,
        );
        self.per_upstream("upstream_errors_total", "Calls with no response or an error status.", |row| {
            row.totals.failed_calls
        });
        self.per_upstream(
            "upstream_calls_saved_total",
            "Requests that made no call and started no refresh.",
            |row| row.totals.calls_saved,
        );
        self.per_upstream(
            "waiting_saved_seconds_total",
            "For each hit, the time that its entry took to fetch.",
            |row| row.totals.saved.as_secs_f64(),
        );
        self.per_upstream("list_patches_total", "Writes that patched a cached list.", |row| {
            row.totals.lists[ListEvent::Patched as usize]
        });
        self.per_upstream("list_refetches_saved_total", "Copies of lists that were patched.", |row| {
            row.totals.lists[ListEvent::RefetchSaved as usize]
        });
        let reasons = ("reason", Unpatched::ALL.iter().map(|it| it.name()));
        self.per_label(
            "list_fallbacks_total",
            "Writes after which a copy took its fallback.",
            reasons,
            |row| &row.totals.fallbacks,
        );
        let results = ("result", [ListEvent::LockWon, ListEvent::LockLost].into_iter().map(ListEvent::name));
        self.per_label("list_locks_total", "Tries for a list's lock.", results, |row| {
            &row.totals.lists[ListEvent::LockWon as usize..]
        });
        self.histogram("request_duration_seconds", "From a request to its response's head.", |it| {
            &it.client_latency
        });
        self.histogram("upstream_duration_seconds", "From a call to its response's head.", |it| {
            &it.upstream_latency
        });
        self.histogram("refresh_duration_seconds", "Background refreshes, from start to end.", |it| {
            &it.refresh_latency
        });
    }

    fn per_upstream<T: Display>(&mut self, name: &'static str, help: &str, value: fn(&Row) -> T) {
        self.page.family(name, help);
        for row in &self.rows {
            self.page.sample(&[("upstream", &row.upstream)], value(row));
        }
    }

    fn per_label(
        &mut self,
        name: &'static str,
        help: &str,
        (label, values): (&str, impl Iterator<Item = &'static str> + Clone),
        counts: fn(&Row) -> &[u64],
    ) {
        self.page.family(name, help);
        for row in &self.rows {
            for (value, count) in values.clone().zip(counts(row)) {
                self.page.sample(&[("upstream", &row.upstream), (label, value)], count);
            }
        }
    }

    fn histogram(&mut self, name: &'static str, help: &str, times: fn(&Totals) -> &Distribution) {
        self.page.histograms(name, help);
        for row in &self.rows {
            self.page.distribution(&[("upstream", &row.upstream)], times(&row.totals));
        }
    }
}
