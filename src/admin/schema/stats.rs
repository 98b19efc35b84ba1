//! The replies to `GET /api/stats`, `/api/recent` and `/api/routes`. Counts run from the start of the process.
//!
//! A missing field reads as its default, so that `staleway stats` can show a proxy of another version.

use serde::{Deserialize, Serialize};

/// The reply to `GET /api/stats`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StatsReply {
    pub version: String,
    pub started_at: String,
    pub uptime_seconds: f64,
    pub ready: bool,
    pub readiness: Readiness,
    pub requests: RequestCounts,
    pub upstream_calls: u64,
    pub calls_saved: u64,
    pub seconds_saved: f64,
    /// Responses served stale while their entry's last fetch had failed.
    pub failures_hidden: u64,
    pub entries: EntryCounts,
    pub memory: MemoryStats,
    pub refresh: RefreshStats,
    pub latency: Latencies,
    pub upstreams: Vec<UpstreamStats>,
    pub tiers: Vec<TierReport>,
    /// The most frequent reasons for not caching, most frequent first.
    pub reasons: Vec<ReasonCount>,
}

/// What `/readyz` answers.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Readiness {
    /// `admin.ready_after_warm` is set, and a `warm` path has yet to be tried.
    Warming,
    #[default]
    Ready,
    Stopping,
}

/// Requests by outcome.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RequestCounts {
    pub fresh: u64,
    pub stale: u64,
    #[serde(rename = "stale-if-error")]
    pub stale_if_error: u64,
    pub revalidated: u64,
    pub miss: u64,
    pub collapsed: u64,
    pub bypass: u64,
    pub error: u64,
    pub total: u64,
}

/// Entries in memory by state.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct EntryCounts {
    pub fresh: u64,
    pub stale: u64,
    #[serde(rename = "stale-if-error")]
    pub stale_if_error: u64,
    pub expired: u64,
    pub total: u64,
    pub bytes: u64,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct MemoryStats {
    pub used: u64,
    pub limit: u64,
    pub evictions: u64,
}

/// Background refreshes by result, and the load on their workers and queue.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RefreshStats {
    pub done: u64,
    pub failed: u64,
    pub skipped: u64,
    pub dropped: u64,
    pub running: usize,
    pub workers: usize,
    pub queued: usize,
    pub queue: usize,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Latencies {
    /// The upper bound of each bucket but the last, which has none.
    pub bounds_seconds: Vec<f64>,
    pub client: Latency,
    pub upstream: Latency,
    pub refresh: Latency,
}

/// A histogram. Its buckets are not cumulative.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Latency {
    pub buckets: Vec<u64>,
    pub count: u64,
    /// The sum of all the times.
    pub seconds: f64,
    /// The same times in narrower ranges, shortest first, without the ranges that have none.
    pub slices: Vec<LatencySlice>,
}

#[derive(Serialize, Deserialize)]
pub struct LatencySlice {
    /// The range's place among all of them.
    pub index: usize,
    pub count: u64,
    pub seconds: f64,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct UpstreamStats {
    pub name: String,
    pub url: String,
    pub mount: String,
    pub requests: RequestCounts,
    pub entries: EntryCounts,
    pub calls: u64,
    pub unsent_calls: u64,
    pub failed_calls: u64,
    pub failures_in_a_row: u64,
    pub last_error: Option<LastError>,
    pub latency: Latency,
    /// `url`, then the replicas, then the fallbacks.
    pub urls: Vec<UrlStats>,
    /// The lowest share that any caller has left of its quota.
    pub quota_remaining_ratio: Option<f64>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct UrlStats {
    pub url: String,
    /// `url`, `replica` or `fallback`.
    pub role: String,
    pub up: bool,
    /// Failed connections and timeouts.
    pub failures_in_a_row: u64,
    pub last_error: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LastError {
    pub at: String,
    pub cause: String,
}

/// The state of the disk tier or the Redis tier.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TierReport {
    pub name: String,
    pub healthy: bool,
    pub problem: Option<String>,
    pub figures: Vec<TierFigure>,
}

#[derive(Serialize, Deserialize)]
pub struct TierFigure {
    #[serde(default)]
    pub name: String,
    pub label: String,
    #[serde(flatten)]
    pub quantity: Quantity,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ReasonCount {
    pub reason: String,
    pub header: Option<String>,
    pub count: u64,
    pub advice: String,
}

/// The reply to `GET /api/recent`, newest request first.
#[derive(Serialize, Deserialize)]
pub struct RecentReply {
    pub requests: Vec<RequestSummary>,
    /// The cursor of the next page, if there is one.
    pub next: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct RequestSummary {
    pub id: String,
    pub seconds_ago: f64,
    pub method: String,
    pub url: String,
    pub url_truncated: bool,
    pub upstream: Option<String>,
    pub status: u16,
    pub outcome: String,
    pub reason: Option<String>,
    /// Why it was no hit, and what would change that.
    pub advice: Option<String>,
    /// The id of the entry that answered it, or that its response was stored as.
    pub entry: Option<String>,
    pub trace_id: Option<String>,
    pub seconds: f64,
    pub seconds_saved: f64,
}

/// The reply to `GET /api/routes`, most requested first.
#[derive(Serialize, Deserialize)]
pub struct RoutesReply {
    pub routes: Vec<RouteSummary>,
}

#[derive(Serialize, Deserialize)]
pub struct RouteSummary {
    pub upstream: String,
    /// A path below the mount, with `{id}` for each number and UUID.
    pub pattern: String,
    pub requests: u64,
    pub hits: u64,
    pub refetches: u64,
    /// How many of the refetches found a change.
    pub changed: u64,
    pub suggested_ttl_seconds: Option<u64>,
    /// The TOML that sets the suggested `ttl`.
    pub config: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "unit", content = "value", rename_all = "lowercase")]
pub enum Quantity {
    Bytes(u64),
    Seconds(f64),
    Count(u64),
}
