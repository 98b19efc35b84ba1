//! `staleway stats`.

use clap::{ArgMatches, Command};

use super::client::AdminClient;
use super::show;
use super::text::{bytes, duration, table};
use crate::admin::schema::{Latency, Quantity, Readiness, StatsReply, TierReport, UpstreamStats};
use crate::cli::Exit;

pub fn command() -> Command {
    Command::new("stats").about("Show what the cache has done since it started")
}

pub async fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let reply = AdminClient::connect(matches).await?.get("/api/stats").await?;
    let stats: &StatsReply = &reply.body;
    let mut sections = vec![overview(stats), upstreams(&stats.upstreams), errors(stats), reasons(stats)];
    sections.retain(|section| !section.is_empty());
    show(matches, &reply.json, &sections.join("\n"))
}

fn overview(stats: &StatsReply) -> String {
    let StatsReply { requests, entries, memory, refresh, latency, .. } = stats;
    let state = match stats.readiness {
        _ if stats.ready => "",
        Readiness::Warming => ", warming",
        Readiness::Ready | Readiness::Stopping => ", stopping",
    };
    let requests = breakdown(&[
        ("fresh", requests.fresh),
        ("stale", requests.stale),
        ("stale-if-error", requests.stale_if_error),
        ("revalidated", requests.revalidated),
        ("miss", requests.miss),
        ("collapsed", requests.collapsed),
        ("bypass", requests.bypass),
        ("error", requests.error),
    ]);
    let entries = breakdown(&[
        ("fresh", entries.fresh),
        ("stale", entries.stale),
        ("stale-if-error", entries.stale_if_error),
        ("expired", entries.expired),
    ]);
    let refreshes = breakdown(&[
        ("done", refresh.done),
        ("failed", refresh.failed),
        ("skipped", refresh.skipped),
        ("dropped", refresh.dropped),
    ]);
    let workers = format!("{} of {} workers busy", refresh.running, refresh.workers);

    let mut rows = Vec::new();
    let mut add = |name: &str, text: String| rows.push([name.to_owned(), text]);
    add("staleway", format!("{}, up {}{state}", stats.version, duration(stats.uptime_seconds)));
    add("requests", requests);
    add(
        "saved",
        format!("{} upstream calls, {} of waiting", stats.calls_saved, duration(stats.seconds_saved)),
    );
    add("failures hidden", stats.failures_hidden.to_string());
    add(
        "mean wait",
        format!("{} for clients, {} for upstreams", mean(&latency.client), mean(&latency.upstream)),
    );
    add("entries", entries);
    add(
        "memory",
        format!("{} of {}, {} evictions", bytes(memory.used), bytes(memory.limit), memory.evictions),
    );
    add("refreshes", refreshes);
    add("pool", format!("{workers}, {} of {} queued", refresh.queued, refresh.queue));
    for tier in &stats.tiers {
        add(&tier.name, describe_tier(tier));
    }
    table(&rows)
}

/// A total and its parts, such as `5 (3 fresh, 2 miss)`.
fn breakdown(counts: &[(&str, u64)]) -> String {
    let mut total = 0;
    let mut parts = Vec::new();
    for &(name, count) in counts {
        if count > 0 {
            total += count;
            parts.push(format!("{count} {name}"));
        }
    }
    if parts.is_empty() { "0".into() } else { format!("{total} ({})", parts.join(", ")) }
}

fn mean(latency: &Latency) -> String {
    if latency.count > 0 { duration(latency.seconds / latency.count as f64) } else { "-".into() }
}

fn describe_tier(tier: &TierReport) -> String {
    let mut text = String::from(if tier.healthy { "healthy" } else { "FAILING" });
    if let Some(problem) = &tier.problem {
        text += &format!(" ({problem})");
    }
    for figure in &tier.figures {
        let value = match figure.quantity {
            Quantity::Bytes(count) => bytes(count),
            Quantity::Seconds(seconds) => duration(seconds),
            Quantity::Count(count) => count.to_string(),
        };
        text += &format!(", {}: {value}", figure.label);
    }
    text
}

fn upstreams(upstreams: &[UpstreamStats]) -> String {
    let headings = ["UPSTREAM", "MOUNT", "STATE", "REQUESTS", "HITS", "ENTRIES", "CALLS", "FAILED", "MEAN"];
    let mut rows = vec![headings.map(String::from)];
    for upstream in upstreams {
        let requests = &upstream.requests;
        let hits = (requests.fresh + requests.stale) as f64;
        let hit_rate = match requests.total {
            0 => "-".into(),
            total => format!("{:.0}%", 100.0 * hits / total as f64),
        };
        let state = if upstream.failures_in_a_row == 0 { "up" } else { "FAILING" };
        rows.push([
            upstream.name.clone(),
            upstream.mount.clone(),
            state.into(),
            requests.total.to_string(),
            hit_rate,
            upstream.entries.total.to_string(),
            upstream.calls.to_string(),
            upstream.failed_calls.to_string(),
            mean(&upstream.latency),
        ]);
    }
    table(&rows)
}

fn errors(stats: &StatsReply) -> String {
    let mut rows = Vec::new();
    for upstream in &stats.upstreams {
        if let Some(error) = &upstream.last_error {
            rows.push([upstream.name.clone(), error.at.clone(), error.cause.clone()]);
        }
    }
    titled("Last errors", &rows)
}

fn reasons(stats: &StatsReply) -> String {
    let rows: Vec<_> =
        stats.reasons.iter().map(|reason| [reason.count.to_string(), reason.advice.clone()]).collect();
    titled("Top reasons for not caching", &rows)
}

fn titled<const N: usize>(title: &str, rows: &[[String; N]]) -> String {
    if rows.is_empty() { String::new() } else { format!("{title}:\n{}", table(rows)) }
}
