//! `staleway explain`.

use clap::{Arg, ArgMatches, Command};
use serde_json::Value;

use super::client::AdminClient;
use super::text::{bytes, duration, items, number, plain, table};
use super::{request, show};
use crate::cli::Exit;

pub fn command() -> Command {
    let url = Arg::new("url").value_name("URL").help("A client's path and query, such as /users?page=2");
    Command::new("explain")
        .about("Say why a request would be a hit or not, without sending it")
        .arg(url.required(true))
        .args(request::arguments())
}

pub async fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let mut fields = request::fields(matches)?;
    fields["url"] = matches.get_one::<String>("url").cloned().into();
    let reply = AdminClient::connect(matches).await?.post("/api/explain", &fields).await?;
    show(matches, &reply, |reply| {
        let setting = |it: &Value| [plain(&it["key"]), plain(&it["value"]), plain(&it["source"])];
        let mut policy = vec![["POLICY", "VALUE", "FROM"].map(String::from)];
        policy.extend(items(&reply["policy"]).iter().map(setting));
        format!("{}\n\n{}\n{}", plain(&reply["summary"]), table(&facts(reply)), table(&policy))
    })
}

fn facts(reply: &Value) -> Vec<[String; 2]> {
    let mut rows = Vec::new();
    let mut add = |name: &str, text: String| rows.push([name.to_owned(), text]);
    let at = |pointer| plain(reply.pointer(pointer).unwrap_or(&Value::Null));
    add("request", format!("{} {} (a {})", at("/method"), at("/url"), at("/kind")));
    add(
        "upstream",
        format!("{}: {} -> {}", at("/upstream/name"), at("/upstream/mount"), at("/upstream/url")),
    );
    add("route", if reply["route"].is_null() { "none".into() } else { at("/route") });
    if reply["kind"] == "read" {
        let mut parts = vec![at("/key/target")];
        parts.extend(items(&reply["key"]["headers"]).iter().map(|name| format!("header {}", plain(name))));
        parts.extend((reply["key"]["body"] == true).then(|| "the body".into()));
        add("key", format!("{} (sharing: {})", parts.join(", "), at("/key/sharing")));
    }
    let entry = &reply["entry"];
    if !entry.is_null() {
        let (size, age) = (bytes(&entry["size"]), duration(number(&entry["age"])));
        add("entry", format!("{}, status {}, {size}, {age} old", at("/entry/state"), at("/entry/status")));
        for (name, field) in [
            ("  stored at", "stored_at"),
            ("  fresh until", "fresh_until"),
            ("  served stale until", "stale_while_revalidate_until"),
            ("  covers errors until", "stale_if_error_until"),
            ("  kept until", "kept_until"),
            ("  varies on", "vary"),
            ("  tags", "tags"),
        ] {
            Some(plain(&entry[field])).filter(|it| !it.is_empty()).into_iter().for_each(|it| add(name, it));
        }
    }
    if reply["other_entries"] != 0 {
        add("other entries", format!("{} for other callers or variants", at("/other_entries")));
    }
    if !reply["last_miss_header"].is_null() {
        add("last miss", format!("the header {} made it another caller's", at("/last_miss_header")));
    }
    for (name, fetch) in [("last fetch", &reply["last_fetch"]), ("last refresh", &reply["last_refresh"])] {
        if !fetch.is_null() {
            let result = if fetch["stored"] == true { "stored".into() } else { plain(&fetch["error"]) };
            add(name, format!("{}: {result}", plain(&fetch["at"])));
        }
    }
    rows
}
