//! `staleway purge`.

use clap::{Arg, ArgMatches, Command};
use serde_json::{Map, Value};

use super::client::AdminClient;
use super::{option, show, switch, warn};
use crate::admin::schema::PurgeReply;
use crate::cli::{Exit, print_stderr};

pub fn command() -> Command {
    Command::new("purge")
        .about("Remove entries, for every caller and variant")
        .args([
            Arg::new("target").value_name("URL").help("A client's path and query, such as /users?page=2"),
            option("url", "URL", "The same"),
            option("prefix", "PREFIX", "Every URL that starts with this"),
            option("tag", "TAG", "Every response with this tag in Cache-Groups, Surrogate-Key or Cache-Tag"),
            option("upstream", "NAME", "Everything from this upstream"),
            switch("all", "Everything"),
            switch(
                "soft",
                "Mark them stale instead, so that they can still be served in their stale windows",
            ),
        ])
        // Otherwise the last of two would win, and the first would seem to have been purged.
        .mut_args(|it| {
            if it.get_action().takes_values() && !it.is_positional() {
                it.action(clap::ArgAction::Append)
            } else {
                it
            }
        })
}

pub async fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let mut given: Vec<(&str, Value)> = Vec::new();
    for id in ["target", "url", "prefix", "tag", "upstream"] {
        let field = if id == "target" { "url" } else { id };
        given.extend(
            matches.get_many::<String>(id).into_iter().flatten().map(|it| (field, it.as_str().into())),
        );
    }
    given.extend(matches.get_flag("all").then_some(("all", true.into())));
    let Ok([(field, value)]) = <[_; 1]>::try_from(given) else {
        return Err(Exit::BadInput("give exactly one of URL, --prefix, --tag, --upstream and --all".into()));
    };
    let soft = matches.get_flag("soft");
    let has_glob = value.as_str().is_some_and(|text| text.contains('*'));
    let fields = Map::from_iter([(field.into(), value), ("soft".into(), soft.into())]);
    let reply = AdminClient::connect(matches).await?.post("/api/purge", &fields).await?;
    let PurgeReply { purged, warning } = reply.body;
    if let Some(warning) = warning {
        warn(&warning);
    }
    if has_glob && purged == 0 {
        print_stderr("warning: `*` is no wildcard here; --prefix /users/ purges all below /users/");
    }
    let noun = if purged == 1 { "entry" } else { "entries" };
    let text =
        if soft { format!("Marked {purged} {noun} stale.\n") } else { format!("Purged {purged} {noun}.\n") };
    show(matches, &reply.json, &text)
}
