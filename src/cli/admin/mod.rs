//! The commands that are clients of a running proxy's admin listener.

mod client;
mod destination;
mod explain;
mod ls;
mod purge;
mod request;
mod stats;
mod text;
mod warm;

use clap::{Arg, ArgAction, ArgMatches, Command};
use serde_json::{Value, json};

use self::client::AdminClient;
use self::destination::Destination;
pub use self::text::print;
use self::text::{items, plain};
use super::{Exit, flags, print_stderr, signals};

const VARIABLES: &str = "\
--admin is also STALEWAY_ADMIN, and --config is STALEWAY_CONFIG. The token comes from STALEWAY_ADMIN_TOKEN, \
the file that STALEWAY_ADMIN_TOKEN_FILE names, or else from the config file.";

pub fn commands() -> [Command; 7] {
    let health = Command::new("health").about("Exit 0 if the proxy is ready for requests, else 1");
    let reload = Command::new("reload").about("Make the proxy read its config again");
    let shared = [
        flags::ADMIN.argument().help("The admin listener: HOST:PORT or unix:/path [default: 127.0.0.1:9180]"),
        flags::CONFIG.argument().help("The proxy's config file, for its admin address and token"),
        switch("json", "Print JSON"),
    ];
    [explain::command(), ls::command(), purge::command(), stats::command(), warm::command(), health, reload]
        .map(|command| command.args(&shared).after_help(VARIABLES))
}

/// `name` is that of one of [`commands`].
pub fn run(name: &str, matches: &ArgMatches) -> Result<(), Exit> {
    let runtime = signals::runtime()?;
    match name {
        "explain" => runtime.block_on(explain::run(matches)),
        "ls" => runtime.block_on(ls::run(matches)),
        "purge" => runtime.block_on(purge::run(matches)),
        "stats" => runtime.block_on(stats::run(matches)),
        "warm" => runtime.block_on(warm::run(matches)),
        "reload" => runtime.block_on(reload(matches)),
        _health => runtime.block_on(health(matches)),
    }
}

async fn health(matches: &ArgMatches) -> Result<(), Exit> {
    let destination = Destination::from_arguments(matches)?;
    let is_ready = client::check_ready(&destination).await?;
    let in_words = |_: &Value| if is_ready { "ready\n".into() } else { String::new() };
    show(matches, &json!({ "ready": is_ready }), in_words)?;
    if is_ready { Ok(()) } else { Err(Exit::Failed(format!("the proxy at {destination} is stopping"))) }
}

async fn reload(matches: &ArgMatches) -> Result<(), Exit> {
    let reply = AdminClient::connect(matches).await?.post("/api/reload", &json!({})).await;
    let reply = reply.map_err(|exit| match exit {
        Exit::BadInput(cause) => Exit::BadInput(format!("{cause}\nThe proxy keeps the config that it had.")),
        other => other,
    })?;
    items(&reply["warnings"]).iter().for_each(warn);
    show(matches, &reply, |reply| match items(&reply["needs_restart"]) {
        [] => "Reloaded.\n".into(),
        _ => format!("Reloaded. These need a restart: {}\n", plain(&reply["needs_restart"])),
    })
}

fn switch(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).action(ArgAction::SetTrue).help(help)
}

fn option(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).value_name(value).help(help)
}

/// Prints the reply as it came if `--json` was given.
fn show(matches: &ArgMatches, reply: &Value, in_words: impl Fn(&Value) -> String) -> Result<(), Exit> {
    print(&if matches.get_flag("json") { format!("{reply:#}\n") } else { in_words(reply) }).map(drop)
}

fn warn(warning: &Value) {
    print_stderr(format_args!("warning: {}", plain(warning)));
}
