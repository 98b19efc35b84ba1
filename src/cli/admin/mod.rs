//! The commands that are clients of a running proxy's admin listener.
//!
//! A [`Destination`] says where the listener is. An [`AdminClient`] calls it and parses the reply into a struct of
//! `admin::schema`, which each command prints as text or, with `--json`, as it came.

mod client;
mod destination;
mod explain;
mod ls;
mod purge;
mod request;
mod show;
mod stats;
pub mod text;
mod warm;

use clap::{Arg, ArgAction, ArgMatches, Command};
use serde_json::{Value, json};

use self::client::AdminClient;
use self::destination::Destination;
use self::text::plain;
pub use self::text::print;
use super::{Exit, flags, print_stderr, signals};
use crate::admin::schema::{Readiness, ReloadReply};

const VARIABLES: &str = "\
--admin is also STALEWAY_ADMIN, and --config is STALEWAY_CONFIG. The token comes from STALEWAY_ADMIN_TOKEN, \
the file that STALEWAY_ADMIN_TOKEN_FILE names, or else from the config file.";

pub fn commands() -> [Command; 8] {
    let health = Command::new("health").about("Exit 0 if the proxy is ready for requests, else 1");
    let reload = Command::new("reload").about("Make the proxy read its config again");
    let shared = [
        flags::ADMIN.argument().help("The admin listener: HOST:PORT or unix:/path [default: 127.0.0.1:9180]"),
        flags::CONFIG.argument().help("The proxy's config file, for its admin address and token"),
        switch("json", "Print JSON"),
    ];
    [
        explain::command(),
        ls::command(),
        purge::command(),
        show::command(),
        stats::command(),
        warm::command(),
        health,
        reload,
    ]
    .map(|command| command.args(&shared).after_help(VARIABLES))
}

/// `name` is that of one of [`commands`].
pub fn run(name: &str, matches: &ArgMatches) -> Result<(), Exit> {
    let runtime = signals::runtime()?;
    match name {
        "explain" => runtime.block_on(explain::run(matches)),
        "ls" => runtime.block_on(ls::run(matches)),
        "purge" => runtime.block_on(purge::run(matches)),
        "show" => runtime.block_on(show::run(matches)),
        "stats" => runtime.block_on(stats::run(matches)),
        "warm" => runtime.block_on(warm::run(matches)),
        "reload" => runtime.block_on(reload(matches)),
        _health => runtime.block_on(health(matches)),
    }
}

async fn health(matches: &ArgMatches) -> Result<(), Exit> {
    let destination = Destination::from_arguments(matches)?;
    let readiness = client::check_ready(&destination).await?;
    let is_ready = readiness == Readiness::Ready;
    let text = if is_ready { "ready\n" } else { "" };
    show(matches, &json!({ "ready": is_ready }), text)?;
    match readiness {
        Readiness::Ready => Ok(()),
        Readiness::Warming => Err(Exit::Failed(format!("the proxy at {destination} is still warming"))),
        Readiness::Stopping => Err(Exit::Failed(format!("the proxy at {destination} is stopping"))),
    }
}

async fn reload(matches: &ArgMatches) -> Result<(), Exit> {
    let reply = AdminClient::connect(matches).await?.post::<ReloadReply>("/api/reload", &json!({})).await;
    let reply = reply.map_err(|exit| match exit {
        Exit::BadInput(cause) => Exit::BadInput(format!("{cause}\nThe proxy keeps the config that it had.")),
        other => other,
    })?;
    for warning in &reply.body.warnings {
        warn(warning);
    }
    let text = match reply.body.needs_restart.as_slice() {
        [] => "Reloaded.\n".into(),
        keys => format!("Reloaded. These need a restart: {}\n", plain(&keys.join(", "))),
    };
    show(matches, &reply.json, &text)
}

fn switch(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).action(ArgAction::SetTrue).help(help)
}

fn option(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).value_name(value).help(help)
}

/// Prints `json` if `--json` was given, and otherwise `text`.
fn show(matches: &ArgMatches, json: &Value, text: &str) -> Result<(), Exit> {
    if matches.get_flag("json") {
        print(&format!("{json:#}\n"))?;
    } else {
        print(text)?;
    }
    Ok(())
}

fn warn(warning: &str) {
    print_stderr(format_args!("warning: {}", plain(warning)));
}
