//! `staleway warm`. Each URL is a call of its own, so that progress shows and a slow one holds up no other.

use std::collections::BTreeMap;
use std::io::IsTerminal;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};

use super::client::AdminClient;
use super::request::{RequestFields, RequestOptions};
use super::text::plain;
use super::{option, request, show};
use crate::admin::schema::{WarmReply, WarmStatus, WarmedUrl};
use crate::cli::{Exit, print_stderr};

pub fn command() -> Command {
    let urls = Arg::new("url").value_name("URL").action(ArgAction::Append);
    Command::new("warm")
        .about("Fetch URLs into the cache, unless they are fresh")
        .args(request::arguments())
        .args([
            urls.help("A client's path and query [default: one a line from standard input]"),
            option("file", "FILE", "Read URLs from a file, one a line").short('f').action(ArgAction::Append),
            option("parallel", "N", "Fetches at once")
                .value_parser(value_parser!(u16).range(1..=256))
                .default_value("8"),
        ])
}

pub async fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let options = request::options(matches)?;
    let urls = urls(matches)?;
    let client = AdminClient::connect(matches).await?;
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len}, {eta} left").map_err(Exit::failed)?;
    // It draws only where standard error is a terminal, and is cleared when dropped.
    let bar = ProgressBar::new(urls.len() as u64).with_style(style);
    let calls = urls.iter().enumerate().map(async |(index, url)| (index, warm(&client, &options, url).await));
    let parallel = matches.get_one::<u16>("parallel").map_or(1, |count| usize::from(*count));
    let mut calls = stream::iter(calls).buffer_unordered(parallel);
    let mut results = BTreeMap::new();
    while let Some((index, result)) = calls.next().await {
        let result = result?;
        if let WarmStatus::Failed { error } = &result.status {
            bar.suspend(|| print_stderr(plain(&format!("{}: {error}", result.url))));
        }
        results.insert(index, result);
        bar.inc(1);
    }
    bar.finish_and_clear();

    let reply = WarmReply::new(results.into_values().collect());
    let stored = reply.results.iter().filter(|result| result.status == WarmStatus::Stored).count();
    let fresh = reply.warmed - stored;
    let failed = reply.failed;
    let json = serde_json::to_value(reply).map_err(Exit::failed)?;
    show(matches, &json, &format!("{stored} stored, {fresh} already fresh, {failed} failed.\n"))?;
    match failed {
        0 => Ok(()),
        _ => Err(Exit::Failed(format!("{failed} of {} could not be warmed", urls.len()))),
    }
}

async fn warm(client: &AdminClient, options: &RequestOptions, url: &str) -> Result<WarmedUrl, Exit> {
    match client.post::<WarmReply>("/api/warm", &RequestFields { options, url }).await {
        Ok(mut reply) => {
            reply.body.results.pop().ok_or_else(|| Exit::failed("the proxy's reply has no result"))
        }
        Err(Exit::BadInput(cause)) => {
            // The query may hold a credential.
            let path = url.split_once('?').map_or(url, |(path, _)| path);
            Ok(WarmedUrl::failed(path, cause))
        }
        Err(other) => Err(other),
    }
}

/// The URLs to warm. All are checked before any is fetched.
fn urls(matches: &ArgMatches) -> Result<Vec<String>, Exit> {
    let given = |id| matches.get_many::<String>(id).into_iter().flatten().map(String::as_str);
    let mut files: Vec<_> = given("file").chain(given("url").filter(|url| *url == "-")).collect();
    if files.is_empty() && given("url").next().is_none() && !std::io::stdin().is_terminal() {
        files.push("-");
    }
    let mut urls = Vec::new();
    let mut add = |url: &str, place: std::fmt::Arguments<'_>| {
        if !["/", "http://", "https://"].iter().any(|start| url.starts_with(start)) {
            let forms = "a path such as /users?page=2, or a whole URL; a list of them follows --file";
            return Err(Exit::BadInput(format!("{place}: expected {forms}")));
        }
        urls.push(url.to_owned());
        Ok(())
    };
    for (number, url) in (1..).zip(given("url")).filter(|(_, url)| *url != "-") {
        add(url, format_args!("URL {number}"))?;
    }
    for file in files {
        let name = if file == "-" { "standard input" } else { file };
        for (line, url) in request::lines(&request::read(file)?) {
            add(url, format_args!("{name}:{line}"))?;
        }
    }
    if urls.is_empty() {
        return Err(Exit::BadInput(
            "no URLs; give them as arguments, with --file, or on standard input".into(),
        ));
    }
    Ok(urls)
}
