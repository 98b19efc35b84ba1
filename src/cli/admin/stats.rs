//! `staleway stats`.

use clap::{ArgMatches, Command};
use serde_json::Value;

use super::client::AdminClient;
use super::show;
use super::text::{bytes, duration, items, number, plain, table};
use crate::cli::Exit;
use crate::model::FreshnessState;
use crate::telemetry::{Refreshed, Served};

pub fn command() -> Command {
    Command::new("stats").about("Show what the cache has done since it started")
}

pub async fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let stats = AdminClient::connect(matches).await?.get("/api/stats").await?;
    show(matches, &stats, |stats| {
        let sections = [overview(stats), upstreams(&stats["upstreams"]), errors(stats), reasons(stats)];
        sections.into_iter().filter(|it| !it.is_empty()).collect::<Vec<_>>().join("\n")
    })
}

fn overview(stats: &Value) -> String {
    let at = |pointer| stats.pointer(pointer).unwrap_or(&Value::Null);
    let (text, time) = (|pointer| plain(at(pointer)), |pointer| duration(number(at(pointer))));
    let stopping = if stats["ready"] == false { ", stopping" } else { "" };
    let memory = format!("{} of {}", bytes(at("/memory/used")), bytes(at("/memory/limit")));
    let running = format!("{} of {} workers busy", text("/refresh/running"), text("/refresh/workers"));
    let means = [mean(at("/latency/client")), mean(at("/latency/upstream"))];
    let rows = [
        ("staleway", format!("{}, up {}{stopping}", text("/version"), time("/uptime_seconds"))),
        ("requests", breakdown(at("/requests"), Served::ALL.iter().map(|it| it.name()))),
        ("saved", format!("{} upstream calls, {} of waiting", text("/calls_saved"), time("/seconds_saved"))),
        ("mean wait", format!("{} for clients, {} for upstreams", means[0], means[1])),
        ("entries", breakdown(at("/entries"), FreshnessState::ALL.iter().map(|it| it.name()))),
        ("memory", format!("{memory}, {} evictions", text("/memory/evictions"))),
        ("refreshes", breakdown(at("/refresh"), Refreshed::ALL.iter().map(|it| it.name()))),
        ("pool", format!("{running}, {} of {} queued", text("/refresh/queued"), text("/refresh/queue"))),
    ];
    let rows = rows.into_iter().map(|(name, text)| [name.into(), text]);
    table(&rows.chain(items(&stats["tiers"]).iter().map(tier)).collect::<Vec<_>>())
}

/// `5 (3 fresh, 2 miss)`
fn breakdown<'a>(counts: &Value, names: impl Iterator<Item = &'a str>) -> String {
    let counts: Vec<_> = names.map(|name| (number(&counts[name]), name)).filter(|it| it.0 > 0.0).collect();
    let parts: Vec<_> = counts.iter().map(|(count, name)| format!("{count} {name}")).collect();
    let total: f64 = counts.iter().map(|it| it.0).sum();
    if parts.is_empty() { "0".into() } else { format!("{total} ({})", parts.join(", ")) }
}

fn mean(latency: &Value) -> String {
    let count = number(&latency["count"]);
    if count > 0.0 { duration(number(&latency["seconds"]) / count) } else { "-".into() }
}

fn tier(tier: &Value) -> [String; 2] {
    let mut parts = vec![if tier["healthy"] == true { "healthy" } else { "FAILING" }.to_owned()];
    if !tier["problem"].is_null() {
        parts[0] += &format!(" ({})", plain(&tier["problem"]));
    }
    parts.extend(items(&tier["figures"]).iter().map(|figure| {
        let value = match figure["unit"].as_str() {
            Some("bytes") => bytes(&figure["value"]),
            Some("seconds") => duration(number(&figure["value"])),
            _ => plain(&figure["value"]),
        };
        format!("{}: {value}", plain(&figure["label"]))
    }));
    [plain(&tier["name"]), parts.join(", ")]
}

fn upstreams(upstreams: &Value) -> String {
    let row = |it: &Value| {
        let (requests, is_up) = (&it["requests"], it["failures_in_a_row"] == 0);
        let hits = number(&requests["fresh"]) + number(&requests["stale"]);
        let total = number(&requests["total"]);
        [
            plain(&it["name"]),
            plain(&it["mount"]),
            if is_up { "up" } else { "FAILING" }.into(),
            plain(&requests["total"]),
            if total > 0.0 { format!("{:.0}%", 100.0 * hits / total) } else { "-".into() },
            plain(&it["entries"]["total"]),
            plain(&it["calls"]),
            plain(&it["failed_calls"]),
            mean(&it["latency"]),
        ]
    };
    let headings = ["UPSTREAM", "MOUNT", "STATE", "REQUESTS", "HITS", "ENTRIES", "CALLS", "FAILED", "MEAN"];
    table(
        &[headings.map(String::from)].into_iter().chain(items(upstreams).iter().map(row)).collect::<Vec<_>>(),
    )
}

fn errors(stats: &Value) -> String {
    let failed = items(&stats["upstreams"]).iter().filter(|it| !it["last_error"].is_null());
    let row = |it: &Value| [&it["name"], &it["last_error"]["at"], &it["last_error"]["cause"]].map(plain);
    titled("Last errors", &failed.map(row).collect::<Vec<_>>())
}

fn reasons(stats: &Value) -> String {
    let row = |it: &Value| [&it["count"], &it["advice"]].map(plain);
    titled("Top reasons for not caching", &items(&stats["reasons"]).iter().map(row).collect::<Vec<_>>())
}

fn titled<const N: usize>(title: &str, rows: &[[String; N]]) -> String {
    if rows.is_empty() { String::new() } else { format!("{title}:\n{}", table(rows)) }
}
