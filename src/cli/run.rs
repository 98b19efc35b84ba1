//! `staleway run`

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint, value_parser};

use super::admin::text;
use super::{Exit, print_stderr};
use crate::config::{flag_duration, flag_size};
use crate::model::FOREVER;
use crate::run;
use crate::run::{CacheableStatuses, Invocation, ListedRun, REFRESH_FLAG};

const VALUES: &str = "\
A duration is 250ms, 30s, 5m, 1h30m, 7d, a number of seconds, or `forever`.
Piped or redirected standard input is a part of the key.

Example:
  staleway run --ttl 1m --swr 1d -- gh pr status";

/// The arguments that pick one entry.
const KEY_ARGUMENTS: [&str; 4] = ["command", "key", "env", "file"];

pub fn command() -> Command {
    let flag = |name, value, help| Arg::new(name).long(name).value_name(value).help(help);
    let window = |name, help| flag(name, "DURATION", help).allow_negative_numbers(true);
    let mode = |name, help| Arg::new(name).long(name).action(ArgAction::SetTrue).group("mode").help(help);
    let argv = Arg::new("command")
        .value_name("COMMAND")
        .help("The program and its arguments, run without a shell")
        .value_parser(value_parser!(OsString))
        .value_hint(ValueHint::CommandWithArguments)
        .num_args(1..)
        .trailing_var_arg(true);
    Command::new("run")
        .about("Cache a command's output")
        .override_usage("staleway run [OPTIONS] -- COMMAND...")
        .after_help(VALUES)
        .args([
            window("ttl", "How long the output is fresh [default: forever]"),
            window("stale-while-revalidate", "How long after that it is replayed while being refreshed")
                .visible_alias("swr"),
            window("stale-if-error", "How long after that it is replayed if the command fails")
                .visible_alias("sie"),
            flag("cache-status", "CODES", "The exit statuses to cache, as 0,1 or '*' [default: 0]")
                .value_parser(statuses),
            flag("key", "KEY", "Use this as the key, in place of the command and its working directory")
                .value_parser(value_parser!(OsString)),
            flag("env", "NAME", "Add this variable's value to the key")
                .value_parser(value_parser!(OsString))
                .action(ArgAction::Append),
            flag("file", "PATH", "Add this file's size and modification time to the key")
                .value_parser(value_parser!(PathBuf))
                .action(ArgAction::Append),
            flag("disk", "DIR", "Where to keep the cache [default: staleway in the user's cache directory]")
                .value_parser(value_parser!(PathBuf)),
            flag("max-size", "SIZE", "The most that cached commands may take there").default_value("1GiB"),
            mode("force", "Run the command now, and store the result"),
            mode("check", "Run nothing; exit 0 if a usable entry exists, else 1"),
            mode("purge", "Run nothing; delete the entry"),
            mode("list", "Run nothing; list the stored results").conflicts_with_all(KEY_ARGUMENTS),
            mode("purge-all", "Run nothing; delete every command's entries")
                .conflicts_with_all(KEY_ARGUMENTS),
            Arg::new("verbose")
                .long("verbose")
                .action(ArgAction::SetTrue)
                .help("Say on standard error whether it was a hit, and how old"),
            Arg::new(REFRESH_FLAG).long(REFRESH_FLAG).hide(true),
            argv,
        ])
}

fn statuses(text: &str) -> Result<CacheableStatuses, &'static str> {
    if text.trim() == "*" {
        return Ok(CacheableStatuses::All);
    }
    let codes: Result<_, _> = text.split(',').map(|code| code.trim().parse()).collect();
    codes
        .map(CacheableStatuses::Only)
        .map_err(|_| "write exit statuses from 0 to 255, as in 0,1, or '*' for all")
}

fn directory(matches: &ArgMatches) -> Option<PathBuf> {
    matches.get_one("disk").cloned().or_else(run::default_directory)
}

fn list(matches: &ArgMatches) -> Result<(), Exit> {
    let runs = run::list(directory(matches).as_deref());
    let runs = runs.map_err(|error| Exit::failed(format_args!("cannot list: {error}")))?;
    let row = |run: &ListedRun| {
        let ListedRun { id, program, status, size, age } = run;
        [
            program.clone(),
            format!("status {status}"),
            text::bytes(*size),
            format!("age {age}"),
            id.to_string(),
        ]
    };
    text::print(&text::table(&runs.iter().map(row).collect::<Vec<_>>())).map(drop)
}

fn invocation(matches: &ArgMatches) -> Result<Invocation, Exit> {
    let all = |id| matches.get_many::<OsString>(id).into_iter().flatten().cloned().collect();
    let text = |id| matches.get_one::<String>(id);
    let window = |id, default| text(id).map_or(Ok(default), |text| flag_duration(id, text));
    let invocation = Invocation {
        argv: all("command"),
        name: matches.get_one("key").cloned(),
        variables: all("env"),
        files: matches.get_many("file").into_iter().flatten().cloned().collect(),
        verbose: matches.get_flag("verbose"),
        ttl: window("ttl", FOREVER)?,
        stale_while_revalidate: window("stale-while-revalidate", Duration::ZERO)?,
        stale_if_error: window("stale-if-error", Duration::ZERO)?,
        statuses: matches.get_one("cache-status").cloned().unwrap_or(CacheableStatuses::Only(vec![0])),
        directory: directory(matches),
        max_size: flag_size("max-size", text("max-size").map_or("", String::as_str))?,
    };
    let runs_nothing = matches.get_flag("check") || matches.get_flag("purge");
    let fault = if invocation.argv.is_empty() && !(runs_nothing && invocation.name.is_some()) {
        "name a command, as in: staleway run --ttl 1m -- date"
    } else if invocation.name.as_ref().is_some_and(|name| name.is_empty()) {
        "--key is empty, as an unset variable would leave it"
    } else if invocation
        .variables
        .iter()
        .any(|name| name.is_empty() || name.as_encoded_bytes().contains(&b'='))
    {
        "--env takes a variable's name alone; to set one, write NAME=value staleway run --env NAME ..."
    } else {
        return Ok(invocation);
    };
    Err(Exit::BadInput(fault.into()))
}

pub fn run(matches: &ArgMatches) -> Result<(), Exit> {
    if matches.get_flag("list") {
        return list(matches);
    }
    if matches.get_flag("purge-all") {
        return run::purge_all(directory(matches).as_deref()).map_err(cannot_purge);
    }
    let invocation = invocation(matches)?;
    if let Some(key) = matches.get_one::<String>(REFRESH_FLAG) {
        return run::refresh(&invocation, key).map_err(Exit::failed);
    }
    if matches.get_flag("purge") {
        return run::purge(&invocation).map_err(cannot_purge);
    }
    if !matches.contains_id("ttl") && !invocation.stale_while_revalidate.is_zero() {
        print_stderr(
            "staleway: warning: without --ttl a result is fresh forever, so --swr never refreshes it",
        );
    }
    let status = if matches.get_flag("check") {
        u8::from(!run::is_usable(&invocation))
    } else {
        run::run(&invocation, matches.get_flag("force")).into_exit_status()
    };
    if status == 0 { Ok(()) } else { Err(Exit::Status(status)) }
}

fn cannot_purge(error: std::io::Error) -> Exit {
    Exit::failed(format_args!("cannot purge: {error}"))
}
