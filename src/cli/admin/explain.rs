//! `staleway explain`.

use clap::{Arg, ArgMatches, Command};

use super::client::AdminClient;
use super::request::RequestFields;
use super::text::{bytes, duration, plain, table};
use super::{request, show};
use crate::admin::schema::{EntryDetails, ExplainReply};
use crate::cli::Exit;

pub fn command() -> Command {
    let url = Arg::new("url").value_name("URL").help("A client's path and query, such as /users?page=2");
    Command::new("explain")
        .about("Say why a request would be a hit or not, without sending it")
        .arg(url.required(true))
        .args(request::arguments())
}

pub async fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let options = request::options(matches)?;
    let url = matches.get_one::<String>("url").map_or("", String::as_str);
    let client = AdminClient::connect(matches).await?;
    let reply = client.post("/api/explain", &RequestFields { options: &options, url }).await?;
    show(matches, &reply.json, &describe(&reply.body))
}

fn describe(reply: &ExplainReply) -> String {
    let mut policy = vec![["POLICY", "VALUE", "FROM"].map(String::from)];
    for setting in &reply.policy {
        policy.push([setting.key.clone(), setting.value.clone(), setting.source.clone()]);
    }
    format!("{}\n\n{}\n{}", plain(&reply.summary), table(&facts(reply)), table(&policy))
}

fn facts(reply: &ExplainReply) -> Vec<[String; 2]> {
    let mut rows = Vec::new();
    let mut add = |name: &str, text: &str| rows.push([name.to_owned(), text.to_owned()]);
    let upstream = &reply.upstream;
    add("request", &format!("{} {} (a {})", reply.method, reply.url, reply.kind));
    add("upstream", &format!("{}: {} -> {}", upstream.name, upstream.mount, upstream.url));
    add("route", reply.route.as_deref().unwrap_or("none"));
    if reply.kind == "read" {
        let mut parts = vec![reply.key.target.clone()];
        parts.extend(reply.key.headers.iter().map(|name| format!("header {name}")));
        if reply.key.body {
            parts.push("the body".into());
        }
        add("key", &format!("{} (sharing: {})", parts.join(", "), reply.key.sharing));
    }
    for [name, text] in reply.entry.iter().flat_map(entry_facts) {
        add(&name, &text);
    }
    if reply.other_entries != 0 {
        add("other entries", &format!("{} for other callers or variants", reply.other_entries));
    }
    if let Some(sentence) = &reply.last_miss {
        add("last miss", sentence);
    }
    for (name, fetch) in [("last fetch", &reply.last_fetch), ("last refresh", &reply.last_refresh)] {
        if let Some(fetch) = fetch {
            add(name, &format!("{}: {}", fetch.at, fetch.error.as_deref().unwrap_or("stored")));
        }
    }
    rows
}

pub fn entry_facts(entry: &EntryDetails) -> Vec<[String; 2]> {
    let summary = &entry.summary;
    let size = bytes(summary.size);
    let age = duration(summary.age as f64);
    let rows = [
        ("entry", &format!("{}, status {}, {size}, {age} old", summary.state, summary.status)),
        ("  stored at", &entry.stored_at),
        ("  fresh until", &entry.fresh_until),
        ("  served stale until", &entry.stale_while_revalidate_until),
        ("  stale-if-error until", &entry.stale_if_error_until),
        ("  kept until", &entry.kept_until),
        ("  varies on", &entry.vary.join(", ")),
        ("  tags", &summary.tags.join(", ")),
    ];
    rows.iter()
        .filter(|(_, text)| !text.is_empty())
        .map(|(name, text)| [name.to_string(), text.to_string()])
        .collect()
}
