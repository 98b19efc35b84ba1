//! `staleway show`: one entry, its headers or its body.

use clap::{Arg, ArgMatches, Command};

use super::client::AdminClient;
use super::request::RequestFields;
use super::text::{plain, table};
use super::{explain, request, switch};
use crate::admin::schema::{EntryPage, EntryReply, EntrySummary, ExplainReply, HeadersReply};
use crate::cli::Exit;
use crate::model::EntryId;

/// How many of a URL's entries are offered to choose from.
const MAX_CHOICES: usize = 20;

pub fn command() -> Command {
    let target = Arg::new("url").value_name("URL-or-ID").help("A client's path and query, or an entry's id");
    Command::new("show")
        .about("Show a stored entry, its headers or its body")
        .arg(target.required(true))
        .arg(switch("show-headers", "Print its stored headers").long("headers"))
        .arg(switch("show-body", "Write its decoded body").long("body").conflicts_with("json"))
        .args(request::arguments())
}

pub async fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let target = matches.get_one::<String>("url").map_or("", String::as_str);
    let client = AdminClient::connect(matches).await?;
    let id = match EntryId::parse(target) {
        Some(id) => id.to_string(),
        None => id_of_url(&client, matches, target).await?,
    };
    let path = format!("/api/entries/{id}");
    let wants_headers = matches.get_flag("show-headers");
    let wants_body = matches.get_flag("show-body");
    if !wants_headers && !wants_body {
        let reply = client.get::<EntryReply>(&path).await?;
        return super::show(matches, &reply.json, &describe(&reply.body));
    }
    if wants_headers {
        let reply = client.get::<HeadersReply>(&format!("{path}/headers")).await?;
        let lines =
            reply.body.headers.iter().map(|line| plain(&format!("{}: {}", line.name, line.value)) + "\n");
        let gap = if wants_body { "\n" } else { "" };
        super::show(matches, &reply.json, &(lines.collect::<String>() + gap))?;
    }
    if wants_body {
        client.download(&format!("{path}/body")).await?;
    }
    Ok(())
}

/// The entry that would answer the request, or else, if no request was described, the URL's only entry.
async fn id_of_url(client: &AdminClient, matches: &ArgMatches, url: &str) -> Result<String, Exit> {
    let options = request::options(matches)?;
    let explained =
        client.post::<ExplainReply>("/api/explain", &RequestFields { options: &options, url }).await;
    let is_described =
        request::arguments().iter().any(|argument| matches.contains_id(argument.get_id().as_str()));
    let stored_url = match explained.map(|reply| reply.body) {
        Ok(ExplainReply { entry: Some(entry), .. }) => return Ok(entry.summary.id),
        Ok(reply) if is_described => {
            return Err(Exit::Failed(format!("that request has no entry. {}", plain(&reply.summary))));
        }
        Ok(reply) => reply.url,
        // An upstream with a `host` is not found by a path alone, but its entries are.
        Err(Exit::BadInput(_)) if url.starts_with('/') && !is_described => url.into(),
        Err(exit) => return Err(exit),
    };
    let query = form_urlencoded::Serializer::new(String::new())
        .append_pair("prefix", &stored_url)
        .append_pair("limit", &MAX_CHOICES.to_string())
        .finish();
    let mut entries = client.get::<EntryPage>(&format!("/api/entries?{query}")).await?.body.entries;
    entries.retain(|entry| entry.url == stored_url);
    match entries.as_slice() {
        [] => Err(Exit::Failed(format!(
            "nothing is stored for {}; `staleway explain` says why",
            plain(&stored_url)
        ))),
        [only] => Ok(only.id.clone()),
        several => Err(Exit::BadInput(format!(
            "that URL has several entries; give an id, or the request's -H, -X and -d\n{}",
            table(&several.iter().map(choice).collect::<Vec<_>>()).trim_end()
        ))),
    }
}

fn choice(entry: &EntrySummary) -> [String; 5] {
    let credentials = if entry.credentials { "with credentials" } else { "" };
    [&entry.id, &entry.method, &entry.upstream, &entry.state, credentials].map(String::from)
}

fn describe(reply: &EntryReply) -> String {
    let summary = &reply.details.summary;
    let credentials = if summary.credentials { ", with credentials" } else { "" };
    let mut rows = vec![
        ["id".into(), summary.id.clone()],
        ["request".into(), format!("{} {}{credentials}", summary.method, summary.url)],
        ["upstream".into(), summary.upstream.clone()],
    ];
    rows.extend(explain::entry_facts(&reply.details));
    table(&rows)
}
