//! `GET /api/stats` and `GET /api/recent`: the counts since the start, for people and the dashboard.

use std::collections::BTreeMap;
use std::time::Instant;

use bytes::Bytes;
use http::Response;
use serde_json::{Map, Value, json};

use super::advice;
use crate::admin::{Admin, reply};
use crate::config::Config;
use crate::model::{FreshnessState, NoCacheReason};
use crate::policy::Upstream;
use crate::store::UpstreamEntryStats;
use crate::telemetry::{BOUNDS_MICROS, Distribution, Refreshed, Served, Totals, UpstreamMetrics};

const MAX_REASONS: usize = 10;

impl Admin {
    pub(in crate::admin) fn stats(&self) -> Response<Bytes> {
        let (config, cache) = (self.control.config(), &self.cache);
        let metrics: Vec<_> =
            config.upstreams.iter().map(|it| cache.telemetry.upstream_metrics(&it.name)).collect();
        let totals = Totals::sum(metrics.iter().map(|metrics| &**metrics));
        let (census, memory, pool) =
            (cache.store.census(cache.now()), cache.store.memory_use(), cache.pool_use());
        let upstreams = config.upstreams.iter().zip(&metrics);
        let upstreams = upstreams.map(|(it, metrics)| upstream(it, metrics, census.get(&it.name)));
        let mut refresh = counts(Refreshed::ALL.iter().map(|it| it.name()), &totals.refreshes);
        refresh.extend(counts(
            ["running", "workers", "queued", "queue"],
            &[pool.running, pool.limits.workers, pool.queued, pool.limits.queue].map(|count| count as u64),
        ));
        reply::json(&json!({
            "version": env!("CARGO_PKG_VERSION"),
            "uptime_seconds": self.started.elapsed().as_secs_f64(),
            "ready": self.control.is_ready(),
            "requests": requests(&totals),
            "upstream_calls": totals.upstream_latency.count(),
            "calls_saved": totals.calls_saved(),
            "seconds_saved": totals.saved.as_secs_f64(),
            "entries": entries(census.values()),
            "memory": { "used": memory.used, "limit": memory.limit, "evictions": memory.evictions },
            "refresh": refresh,
            "latency": {
                "bounds_seconds": BOUNDS_MICROS.map(|micros| micros as f64 / 1e6),
                "client": latency(&totals.client_latency),
                "upstream": latency(&totals.upstream_latency),
                "refresh": latency(&totals.refresh_latency),
            },
            "upstreams": upstreams.collect::<Vec<_>>(),
            "tiers": cache.store.reports().iter().map(crate::admin::tiers::describe).collect::<Vec<_>>(),
            "reasons": self.reasons(&config, &totals),
        }))
    }

    /// The most frequent reasons for not caching.
    fn reasons(&self, config: &Config, totals: &Totals) -> Vec<Value> {
        let mut reasons = Vec::new();
        for (reason, count) in NoCacheReason::ALL.iter().zip(totals.not_stored) {
            reasons.push((count, reason.name(), None, advice::on_reason(*reason).sentence("Not stored")));
        }
        let mut by_header = BTreeMap::new();
        for upstream in &config.upstreams {
            for (header, count) in self.cache.telemetry.upstream_metrics(&upstream.name).key_miss_headers() {
                let sentence =
                    advice::on_header(&header, &upstream.policies().collect::<Vec<_>>()).sentence("A miss");
                by_header.entry(header.to_string()).or_insert((0, sentence)).0 += count;
            }
        }
        reasons.extend(
            by_header.into_iter().map(|(name, (count, text))| (count, "another-caller", Some(name), text)),
        );
        reasons.sort_by_key(|(count, ..)| std::cmp::Reverse(*count));
        let frequent = reasons.into_iter().filter(|(count, ..)| *count > 0).take(MAX_REASONS);
        frequent
            .map(|(count, reason, header, advice)| json!({ "reason": reason, "header": header, "count": count, "advice": advice }))
            .collect()
    }

    pub(in crate::admin) fn recent(&self) -> Response<Bytes> {
        let now = Instant::now();
        let requests = self.cache.telemetry.recent.list().into_iter().map(|seen| {
            json!({
                "id": seen.ended.saturating_duration_since(self.started).as_nanos().to_string(),
                "seconds_ago": now.saturating_duration_since(seen.ended).as_secs_f64(),
                "method": seen.method.as_str(),
                "url": seen.url,
                "status": seen.status.as_u16(),
                "outcome": Served::from(seen.outcome).name(),
                "reason": seen.outcome.not_stored().map(NoCacheReason::name),
                "seconds": seen.took.as_secs_f64(),
                "seconds_saved": seen.saved.as_secs_f64(),
            })
        });
        reply::json(&json!({ "requests": requests.collect::<Vec<_>>() }))
    }
}

fn upstream(
    upstream: &Upstream,
    metrics: &UpstreamMetrics,
    entry_stats: Option<&UpstreamEntryStats>,
) -> Value {
    let totals = Totals::sum([metrics]);
    let last_error =
        metrics.last_failure().map(|(at, cause)| json!({ "at": reply::time(at), "cause": &*cause }));
    json!({
        "name": &*upstream.name,
        "url": upstream.shown("url"),
        "mount": upstream.shown("mount"),
        "requests": requests(&totals),
        "entries": entries(entry_stats),
        "calls": totals.upstream_latency.count(),
        "failed_calls": totals.failed_calls,
        "failures_in_a_row": metrics.failures_in_a_row(),
        "last_error": last_error,
        "latency": latency(&totals.upstream_latency),
    })
}

pub(in crate::admin) fn counts<'a>(
    names: impl IntoIterator<Item = &'a str>,
    counts: &[u64],
) -> Map<String, Value> {
    names.into_iter().zip(counts).map(|(name, count)| (name.into(), (*count).into())).collect()
}

fn requests(totals: &Totals) -> Map<String, Value> {
    let mut requests = counts(Served::ALL.iter().map(|it| it.name()), &totals.requests);
    requests.insert("total".into(), totals.requests.iter().sum::<u64>().into());
    requests
}

fn entries<'a>(upstreams: impl IntoIterator<Item = &'a UpstreamEntryStats>) -> Map<String, Value> {
    let mut sum = UpstreamEntryStats::default();
    for entry_stats in upstreams {
        sum.by_state.iter_mut().zip(entry_stats.by_state).for_each(|(total, count)| *total += count);
        sum.bytes += entry_stats.bytes;
    }
    let mut entries = counts(FreshnessState::ALL.iter().map(|it| it.name()), &sum.by_state);
    entries.extend(counts(["total", "bytes"], &[sum.by_state.iter().sum(), sum.bytes]));
    entries
}

pub(in crate::admin) fn latency(distribution: &Distribution) -> Value {
    json!({ "buckets": distribution.buckets, "count": distribution.count(), "seconds": distribution.micros as f64 / 1e6 })
}
