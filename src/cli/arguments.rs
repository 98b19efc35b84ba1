//! The shape of the command line, and the config's inputs that it gives.

use clap::{Arg, ArgAction, ArgMatches, Command};

use super::flags::Flag;
use super::{Exit, admin, completions, container, dev, flags, variables, wrap};
use crate::config::{Assignment, Config, Inputs, Mode, Target, nearest};
use crate::policy::Source;

pub const FIRST_STEPS: &str = "\
Staleway is a caching reverse proxy for slow and unreliable APIs.

Usage:
  staleway demo                          see what it does, with no network
  staleway https://api.example.com       cache an API at http://127.0.0.1:8080
  staleway URL --ttl 1m --swr 1h --sie 1d
                                         fresh for a minute, then refreshed in the
                                         background, and served through a day's outage
  staleway --preset github               an API that it knows, with no more to set
  staleway URL --intercept -- COMMAND    cache the calls of a program that has no
                                         base URL to change
  staleway dev URL                       record an API, and work against it offline
  staleway init URL                      write a first staleway.toml
  staleway record URL -- COMMAND         record a test suite's requests, for `staleway replay`
  staleway --config staleway.toml        several APIs, with a policy for each route
  staleway check --config staleway.toml  validate a config and show its policies
  staleway explain /path                 ask a running proxy why that is no hit
  staleway run --ttl 1m -- COMMAND       cache a command's output

`staleway --help` lists every flag.";

const VALUES: &str = "\
A duration is 250ms, 30s, 5m, 1h30m, 7d, a number of seconds, or `forever`.
A size is 512KiB, 256MB, 1GiB, or a number of bytes.
Each flag but --set is also a variable: --log-level is STALEWAY_LOG_LEVEL, and the URL is STALEWAY_UPSTREAM.
A flag beats a variable, which beats the file.";

pub fn command() -> Command {
    let serve = Command::new("serve").about("Run the proxy (the default)");
    let check = Command::new("check").about("Validate a config, and print the policy of each route");
    let once = Arg::new("once").long("once").action(ArgAction::SetTrue).help("Exit after the tour");
    let api_only = Arg::new("api-only")
        .long("api-only")
        .action(ArgAction::SetTrue)
        .conflicts_with_all(["once", flags::ADMIN.name])
        .help("Run only the API, on --listen or else port 8000");
    let demo = Command::new("demo")
        .about("Show the cache at work in front of a built-in slow, flaky API")
        .args([once, api_only, flags::LISTEN.argument(), flags::ADMIN.argument()]);
    with_serving_arguments(root())
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .subcommands([with_serving_arguments(serve), with_proxy_arguments(check), demo])
        .subcommand(dev::arrange_help(with_serving_arguments(dev::command())))
        .subcommands(super::recording::commands().map(with_serving_arguments))
        .subcommand(super::run::command())
        .subcommands(super::init::commands())
        .subcommand(super::ca::command())
        .subcommands(admin::commands())
        .subcommand(completions::command())
}

/// Parses a line that starts with `run` as `command` does.
pub fn only_run() -> Command {
    root().subcommand(super::run::command())
}

fn root() -> Command {
    Command::new("staleway").args_override_self(true).args_conflicts_with_subcommands(true)
}

/// The arguments of a command that starts a proxy, and so can wrap a program.
fn with_serving_arguments(command: Command) -> Command {
    with_proxy_arguments(command).args(wrap::arguments())
}

fn with_proxy_arguments(command: Command) -> Command {
    let urls = Arg::new("url").value_name("URL").help("The API to cache, or /a=URL /b=URL to mount several");
    let set = Arg::new("set").long("set").value_name("KEY=VALUE").help(
        "Set any config key, such as refresh.workers=5. A bare upstream or policy key is set on every upstream",
    );
    command
        .arg(urls.action(ArgAction::Append))
        .args(flags::ALL.iter().map(Flag::argument))
        .arg(set.action(ArgAction::Append))
        .after_help(VALUES)
}

fn values<'a>(matches: &'a ArgMatches, id: &str) -> impl Iterator<Item = &'a String> + use<'a> {
    matches.get_many::<String>(id).into_iter().flatten()
}

/// A bare word where the URL goes was meant as a command.
pub fn reject_misplaced_command(matches: &ArgMatches) -> Result<(), Exit> {
    let is_word =
        |word: &&String| !word.is_empty() && word.chars().all(|c| c.is_ascii_alphabetic() || c == '-');
    let Some(word) = values(matches, "url").next().filter(is_word) else { return Ok(()) };
    let command = command();
    let names: Vec<_> = command.get_subcommands().map(Command::get_name).chain(["help"]).collect();
    Err(Exit::BadInput(match nearest(word, names.iter().copied()) {
        Some(name) if name == word => format!("the command goes first: staleway {name} [flags]"),
        Some(name) => format!("unknown command `{word}`; did you mean `{name}`?"),
        None => {
            format!("`{word}` is not a command ({}), nor a URL with http:// or https://", names.join(", "))
        }
    }))
}

/// The config that the arguments and variables describe, and warnings about them.
pub fn load(matches: &ArgMatches) -> Result<(Config, Vec<String>), Exit> {
    load_for(Mode::Serve, matches)
}

pub fn load_for(mode: Mode, matches: &ArgMatches) -> Result<(Config, Vec<String>), Exit> {
    load_inputs(&inputs(mode, matches)?)
}

pub fn inputs(mode: Mode, matches: &ArgMatches) -> Result<Inputs, Exit> {
    let mut assignments: Vec<_> = flags::ALL.iter().filter_map(|flag| flag.assignment(matches)).collect();
    if mode.is_dev() {
        assignments.extend(flags::CORS.assignment(matches));
    }
    for assignment in assignments.iter_mut().filter(|it| it.key == "access_log" && is_url(&it.value)) {
        assignment.value = "true".into();
    }
    if assignments.iter().all(|it| it.key != "store.redis.url") {
        assignments.extend(variables::redis_file());
    }
    assignments.extend(variables::admin_token());
    for pair in values(matches, "set") {
        assignments.push(assignment(pair)?);
    }
    let file = flags::CONFIG.value(matches).map(|(path, _)| path.into());
    let targets = targets(matches)?;
    let environment = container::environment()?;
    let wraps_command = wrap::has_command(matches);
    Ok(Inputs { file, targets, assignments, mode, environment, wraps_command, ..Inputs::default() })
}

pub fn load_inputs(inputs: &Inputs) -> Result<(Config, Vec<String>), Exit> {
    let text = inputs.read_file()?;
    let warnings = variables::warnings(&text);
    // A mistyped variable is often the very reason for an error.
    let config = inputs.load_text(&text).map_err(|error| {
        let notes = warnings.iter().map(|warning| format!("\nwarning: {warning}"));
        Exit::BadInput(std::iter::once(error.to_string()).chain(notes).collect())
    })?;
    let warnings = [warnings, config.warnings()].concat();
    Ok((config, warnings))
}

pub fn assignment(pair: &str) -> Result<Assignment, Exit> {
    let is_key = |key: &str| !key.trim().is_empty() && !key.contains(':');
    let (key, value) = pair.split_once('=').filter(|(key, _)| is_key(key)).ok_or_else(|| {
        Exit::BadInput(
            "--set takes KEY=VALUE, as in --set refresh.workers=5 or --set headers.Name=value".into(),
        )
    })?;
    let key = key.trim();
    Ok(Assignment { key: key.into(), value: value.into(), source: Source::Flag(format!("--set {key}")) })
}

pub fn is_url(text: &str) -> bool {
    text.contains("://") || text.contains("unix:")
}

fn targets(matches: &ArgMatches) -> Result<Vec<Target>, Exit> {
    let mut targets = Vec::new();
    let trailing = match wrap::Trailing::read(matches) {
        wrap::Trailing::Urls(urls) => urls,
        wrap::Trailing::Command(_) => Vec::new(),
    };
    let after_access_log = values(matches, flags::ACCESS_LOG.name).filter(|it| is_url(it));
    for text in after_access_log.chain(values(matches, "url")).chain(&trailing) {
        if text.ends_with(".toml") && !text.contains("://") {
            return Err(Exit::BadInput(format!("a config file follows --config: --config {text}")));
        }
        targets.push(Target { text: text.clone(), source: Source::Flag("command line".into()) });
    }
    if targets.is_empty() {
        let target =
            |text: &str| Target { text: text.into(), source: Source::Variable(variables::UPSTREAM.into()) };
        targets
            .extend(variables::get(variables::UPSTREAM).unwrap_or_default().split_whitespace().map(target));
    }
    Ok(targets)
}
