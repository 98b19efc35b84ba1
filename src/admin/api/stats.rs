//! `GET /api/stats`: the counts since the start, for people and the dashboard.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::Response;

use super::advice;
use crate::admin::schema::{
    EntryCounts, LastError, Latencies, Latency, LatencySlice, MemoryStats, ReasonCount, RefreshStats,
    RequestCounts, StatsReply, UpstreamStats, UrlStats,
};
use crate::admin::{Admin, Readiness, reply, tiers};
use crate::cache::{Backend, UrlHealth};
use crate::config::Config;
use crate::model::NoCacheReason;
use crate::store::UpstreamEntryStats;
use crate::telemetry::{BOUNDS_MICROS, Distribution, Totals};

const MAX_REASONS: usize = 10;

impl Admin {
    pub(in crate::admin) fn stats(&self) -> Response<Bytes> {
        let config = self.control.config();
        let cache = &self.cache;
        let metrics: Vec<_> = config
            .upstreams
            .iter()
            .map(|upstream| cache.telemetry.upstream_metrics(&upstream.name))
            .collect();
        let totals = Totals::sum(metrics.iter().map(|metrics| &**metrics));
        let census = cache.store.census(cache.now());
        let memory = cache.store.memory_use();
        let pool = cache.pool_use();
        let readiness = self.control.readiness();
        let mut upstreams = Vec::new();
        for backend in self.control.backends() {
            upstreams.push(upstream_stats(&backend, census.get(&backend.upstream.name)));
        }
        // In the order of `Refreshed::ALL`.
        let [done, failed, skipped, dropped] = totals.refreshes;
        reply::json(&StatsReply {
            version: env!("CARGO_PKG_VERSION").into(),
            started_at: reply::time(self.started_at.into()),
            uptime_seconds: self.started.elapsed().as_secs_f64(),
            ready: readiness == Readiness::Ready,
            readiness,
            requests: request_counts(&totals),
            upstream_calls: totals.calls,
            calls_saved: totals.calls_saved,
            failures_hidden: totals.failures_hidden,
            seconds_saved: totals.saved.as_secs_f64(),
            entries: entry_counts(census.values()),
            memory: MemoryStats { used: memory.used, limit: memory.limit, evictions: memory.evictions },
            refresh: RefreshStats {
                done,
                failed,
                skipped,
                dropped,
                running: pool.running,
                workers: pool.limits.workers,
                queued: pool.queued,
                queue: pool.limits.queue,
            },
            latency: Latencies {
                bounds_seconds: BOUNDS_MICROS.map(|micros| micros as f64 / 1e6).into(),
                client: latency(&totals.client_latency),
                upstream: latency(&totals.upstream_latency),
                refresh: latency(&totals.refresh_latency),
            },
            upstreams,
            tiers: cache.store.reports().iter().map(tiers::describe).collect(),
            reasons: self.reasons(&config, &totals),
        })
    }

    /// The most frequent reasons for not caching.
    fn reasons(&self, config: &Config, totals: &Totals) -> Vec<ReasonCount> {
        let mut reasons = Vec::new();
        for (reason, count) in NoCacheReason::ALL.iter().zip(totals.not_stored) {
            let mut advice = advice::on_reason(*reason).sentence("Not stored");
            if *reason == NoCacheReason::Credentials && config.upstreams.iter().any(|it| it.jwt.is_some()) {
                advice = advice::on_unverified_token().sentence("Forwarded");
            }
            reasons.push(ReasonCount { reason: reason.name().into(), header: None, count, advice });
        }
        let mut by_advice = BTreeMap::new();
        for upstream in &config.upstreams {
            let policies: Vec<_> = upstream.policies().collect();
            let metrics = self.cache.telemetry.upstream_metrics(&upstream.name);
            let post = advice::on_post(&policies).sentence("A POST was forwarded");
            *by_advice.entry(("write", None, post)).or_default() += metrics.posts_as_writes();
            for (part, count) in metrics.key_misses() {
                let advice = advice::on_key_part(&part, upstream, &policies).sentence("A miss");
                *by_advice.entry((part.reason(), part.header().map(String::from), advice)).or_default() +=
                    count;
            }
        }
        for ((reason, header, advice), count) in by_advice {
            reasons.push(ReasonCount { reason: reason.into(), header, count, advice });
        }
        reasons.retain(|reason| reason.count > 0);
        reasons.sort_by_key(|reason| std::cmp::Reverse(reason.count));
        reasons.truncate(MAX_REASONS);
        reasons
    }
}

fn upstream_stats(backend: &Backend, entry_stats: Option<&UpstreamEntryStats>) -> UpstreamStats {
    let Backend { upstream, metrics, .. } = backend;
    let totals = Totals::sum([&**metrics]);
    let last_error =
        metrics.last_failure().map(|(at, cause)| LastError { at: reply::time(at), cause: cause.to_string() });
    UpstreamStats {
        name: upstream.name.to_string(),
        url: upstream.shown("url").into(),
        mount: upstream.shown("mount").into(),
        requests: request_counts(&totals),
        entries: entry_counts(entry_stats),
        calls: totals.calls,
        unsent_calls: totals.unsent_calls,
        failed_calls: totals.failed_calls,
        failures_in_a_row: metrics.failures_in_a_row(),
        last_error,
        latency: latency(&totals.upstream_latency),
        urls: backend.url_health().into_iter().map(url_stats).collect(),
        quota_remaining_ratio: backend.lowest_quota_ratio(),
    }
}

fn url_stats(health: UrlHealth) -> UrlStats {
    UrlStats {
        url: health.url,
        role: health.role.into(),
        up: health.is_up,
        failures_in_a_row: health.failures_in_a_row,
        last_error: health.last_failure.as_deref().map(String::from),
    }
}

fn request_counts(totals: &Totals) -> RequestCounts {
    // In the order of `Served::ALL`.
    let [fresh, stale, stale_if_error, revalidated, miss, collapsed, bypass, error] = totals.requests;
    let total = totals.requests.iter().sum();
    RequestCounts { fresh, stale, stale_if_error, revalidated, miss, collapsed, bypass, error, total }
}

fn entry_counts<'a>(upstreams: impl IntoIterator<Item = &'a UpstreamEntryStats>) -> EntryCounts {
    let mut sum = UpstreamEntryStats::default();
    for upstream in upstreams {
        for (total, count) in sum.by_state.iter_mut().zip(upstream.by_state) {
            *total += count;
        }
        sum.bytes += upstream.bytes;
    }
    let [fresh, stale, stale_if_error, expired] = sum.by_state;
    EntryCounts { fresh, stale, stale_if_error, expired, total: sum.by_state.iter().sum(), bytes: sum.bytes }
}

fn latency(distribution: &Distribution) -> Latency {
    let mut slices = Vec::new();
    for (index, slice) in distribution.slices.iter().enumerate().filter(|(_, slice)| slice.count > 0) {
        slices.push(LatencySlice { index, count: slice.count, seconds: slice.micros as f64 / 1e6 });
    }
    Latency {
        buckets: distribution.buckets().collect(),
        count: distribution.count(),
        seconds: distribution.seconds(),
        slices,
    }
}
