//! `staleway ls`. It prints each page as it arrives, so a million entries take no more memory than a thousand.

use clap::{Arg, ArgMatches, Command, value_parser};
use serde_json::Value;

use super::client::AdminClient;
use super::option;
use super::text::{bytes, duration, plain, print};
use crate::admin::schema::{EntryPage, EntrySummary};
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
    let client = AdminClient::connect(matches).await?;
    let as_json = matches.get_flag("json");
    let given = |id| matches.get_one::<String>(id).map_or("", String::as_str);
    let prefix = [given("under"), given("prefix")].concat();
    let limit = matches.get_one("limit").copied().unwrap_or(u64::MAX);
    let mut listed = 0;
    let mut next: Option<String> = None;
    loop {
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("prefix", &*prefix), ("tag", given("tag"))])
            .append_pair("cursor", next.as_deref().unwrap_or_default())
            .append_pair("limit", &PAGE_SIZE.min(limit - listed).to_string())
            .finish();
        let page: EntryPage = client.get(&format!("/api/entries?{query}")).await?.body;
        let mut text = String::new();
        for entry in &page.entries {
            if as_json {
                text += if listed == 0 { "{\"entries\": [\n" } else { ",\n" };
                text += &serde_json::to_string(entry).map_err(Exit::failed)?;
            } else {
                if listed == 0 {
                    text += &line(HEADINGS.map(String::from));
                }
                text += &row(entry);
            }
            listed += 1;
        }
        if !print(&text)? {
            return Ok(());
        }
        next = page.next;
        if next.is_none() || listed >= limit {
            break;
        }
    }
    if as_json {
        let before_end = if listed == 0 { "{\"entries\": [" } else { "\n" };
        print(&format!("{before_end}], \"next\": {}}}\n", Value::from(next)))?;
    } else if listed == 0 {
        print_stderr("No entries.");
    } else if next.is_some() {
        print_stderr("There are more.");
    }
    Ok(())
}

const HEADINGS: [&str; 8] = ["STATE", "STATUS", "AGE", "TTL", "SIZE", "TIER", "UPSTREAM", "URL"];

fn row(entry: &EntrySummary) -> String {
    let mut url = plain(&entry.url);
    if matches!(entry.method.as_str(), "POST" | "QUERY") {
        url += &format!("  ({})", entry.method);
    }
    if entry.credentials {
        url += "  (with credentials)";
    }
    if !entry.tags.is_empty() {
        url += &format!("  [{}]", plain(&entry.tags.join(", ")));
    }
    line([
        plain(&entry.state),
        entry.status.to_string(),
        duration(entry.age as f64),
        duration(entry.ttl as f64),
        bytes(entry.size),
        plain(&entry.tier),
        plain(&entry.upstream),
        url,
    ])
}

/// The widths are fixed, since later pages are not known yet.
fn line([state, status, age, ttl, size, tier, upstream, url]: [String; 8]) -> String {
    format!("{state:14} {status:>6} {age:>7} {ttl:>7} {size:>10}  {tier:6}  {upstream:12}  {url}\n")
}
