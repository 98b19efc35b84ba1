//! `staleway ls`. It prints each page as it arrives, so a million entries take no more memory than a thousand.

use clap::{Arg, ArgMatches, Command, value_parser};
use serde_json::Value;

use super::client::AdminClient;
use super::option;
use super::text::{bytes, duration, items, number, plain, print};
use crate::cli::{Exit, print_stderr};

const PAGE_SIZE: u64 = 1000;

pub fn command() -> Command {
    Command::new("ls").about("List the entries, in order of URL").args([
        Arg::new("under").value_name("PREFIX").help("Only URLs that start with this"),
        option("prefix", "PREFIX", "The same").conflicts_with("under"),
        option("tag", "TAG", "Only entries with this tag").conflicts_with_all(["under", "prefix"]),
        option("limit", "N", "Stop after this many [default: all]")
            .value_parser(value_parser!(u64).range(1..)),
    ])
}

pub async fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let (client, as_json) = (AdminClient::connect(matches).await?, matches.get_flag("json"));
    let given = |id| matches.get_one::<String>(id).map_or("", String::as_str);
    let prefix = [given("under"), given("prefix")].concat();
    let limit = matches.get_one("limit").copied().unwrap_or(u64::MAX);
    let (mut listed, mut next) = (0, Value::Null);
    loop {
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("prefix", &*prefix), ("tag", given("tag"))])
            .append_pair("cursor", next.as_str().unwrap_or_default())
            .append_pair("limit", &PAGE_SIZE.min(limit - listed).to_string())
            .finish();
        let page = client.get(&format!("/api/entries?{query}")).await?;
        let mut text = String::new();
        for entry in items(&page["entries"]) {
            text += &match (as_json, listed) {
                (true, 0) => format!("{{\"entries\": [\n{entry}"),
                (true, _) => format!(",\n{entry}"),
                (false, 0) => line(HEADINGS.map(String::from)) + &row(entry),
                (false, _) => row(entry),
            };
            listed += 1;
        }
        if !print(&text)? {
            return Ok(());
        }
        next = page["next"].clone();
        if next.is_null() || listed >= limit {
            break;
        }
    }
    match (as_json, listed) {
        (true, 0) => _ = print(&format!("{{\"entries\": [], \"next\": {next}}}\n"))?,
        (true, _) => _ = print(&format!("\n], \"next\": {next}}}\n"))?,
        (false, 0) => print_stderr("No entries."),
        (false, _) if !next.is_null() => print_stderr("There are more."),
        (false, _) => {}
    }
    Ok(())
}

const HEADINGS: [&str; 8] = ["STATE", "STATUS", "AGE", "TTL", "SIZE", "TIER", "UPSTREAM", "URL"];

fn row(entry: &Value) -> String {
    let mut url = plain(&entry["url"]);
    if entry["credentials"] == true {
        url += "  (with credentials)";
    }
    if !items(&entry["tags"]).is_empty() {
        url += &format!("  [{}]", plain(&entry["tags"]));
    }
    let (text, time) = (|field| plain(&entry[field]), |field| duration(number(&entry[field])));
    let size = bytes(&entry["size"]);
    line([text("state"), text("status"), time("age"), time("ttl"), size, text("tier"), text("upstream"), url])
}

/// The widths are fixed, since later pages are not known yet.
fn line([state, status, age, ttl, size, tier, upstream, url]: [String; 8]) -> String {
    format!("{state:14} {status:>6} {age:>7} {ttl:>7} {size:>10}  {tier:6}  {upstream:12}  {url}\n")
}
