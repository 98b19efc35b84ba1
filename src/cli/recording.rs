//! `staleway record` and `staleway replay`: the proxy with a recording session in the cache's place.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{Arg, ArgAction, ArgMatches, Command};

use super::flags::{self, Flag};
use super::logging::Logging;
use super::{Exit, arguments, print_stderr, serve, wrap};
use crate::app::StartOptions;
use crate::config::{Config, FlagValue, Inputs, Mode, REDACTED};
use crate::recording::{Options, Purpose, Report, SETTINGS_FILE, Session};

const DEFAULT_DIRECTORY: &str = "recordings";
const PRUNE: &str = "prune";

pub fn commands() -> [Command; 2] {
    let prune = Arg::new(PRUNE)
        .long(PRUNE)
        .action(ArgAction::SetTrue)
        .help("Delete the recordings that were not requested, if the command succeeds");
    let record = Command::new("record")
        .about("Forward every request, and write each exchange to a file that tests can replay")
        .args([flags::DIR.argument(), prune]);
    let replay = Command::new("replay")
        .about("Answer from the files of `record`, with no upstream")
        .args(flags::REPLAY.iter().map(Flag::argument));
    [record, replay]
}

pub fn record(matches: &ArgMatches) -> Result<(), Exit> {
    let options = Options {
        directory: directory(matches),
        purpose: Purpose::Record,
        is_strict: false,
        prunes: matches.get_flag(PRUNE),
    };
    run(matches, options, arguments::load_for(Mode::TestRecord, matches)?)
}

pub fn replay(matches: &ArgMatches) -> Result<(), Exit> {
    let is_on = |flag: &Flag| match flag.value(matches) {
        Some((text, source)) => FlagValue::new(flag.name, &text, &source).boolean(),
        None => Ok(false),
    };
    let purpose = if is_on(&flags::RECORD_MISSING)? { Purpose::RecordMissing } else { Purpose::Replay };
    let options =
        Options { directory: directory(matches), purpose, is_strict: is_on(&flags::STRICT)?, prunes: false };
    let loaded = load_for_replay(matches, &options.directory, purpose)?;
    run(matches, options, loaded)
}

fn directory(matches: &ArgMatches) -> PathBuf {
    flags::DIR.value(matches).map_or(DEFAULT_DIRECTORY.into(), |(path, _)| path.into())
}

/// Without `--config`, the settings in the directory are the config file.
fn load_for_replay(
    matches: &ArgMatches,
    directory: &Path,
    purpose: Purpose,
) -> Result<(Config, Vec<String>), Exit> {
    if !directory.is_dir() {
        let advice = "record into it with `staleway record`, or name another with --dir";
        return Err(Exit::BadInput(format!("there is no directory {}; {advice}", directory.display())));
    }
    let mode = if purpose == Purpose::Replay { Mode::TestReplay } else { Mode::TestRecord };
    let inputs = arguments::inputs(mode, matches)?;
    if inputs.file.is_some() {
        return arguments::load_inputs(&inputs);
    }
    let names_upstream = !inputs.targets.is_empty() || flags::PRESET.value(matches).is_some();
    if purpose == Purpose::RecordMissing && !names_upstream {
        return Err(Exit::BadInput(
            "--record-missing needs the upstream's URL, a --preset or a --config".into(),
        ));
    }
    let settings = directory.join(SETTINGS_FILE);
    if !settings.exists() && !names_upstream {
        let cause = format!("{} has no {SETTINGS_FILE}, which `staleway record` writes", directory.display());
        return Err(Exit::BadInput(cause));
    }
    let file = settings.exists().then_some(settings);
    let (config, warnings) = arguments::load_inputs(&Inputs { file, ..inputs })?;
    let mut headers = config.upstreams.iter().flat_map(|upstream| upstream.headers.values());
    if purpose == Purpose::RecordMissing && headers.any(|value| value == REDACTED) {
        let cause =
            "these recordings were made with configured `headers`, so --record-missing needs that --config";
        return Err(Exit::BadInput(cause.into()));
    }
    Ok((config, warnings))
}

fn run(
    matches: &ArgMatches,
    options: Options,
    (config, warnings): (Config, Vec<String>),
) -> Result<(), Exit> {
    let mut logging = Logging::from_arguments(matches)?;
    if wrap::has_command(matches) {
        logging = logging.quiet_by_default(matches);
    }
    let activity = match options.purpose {
        Purpose::Record => "recording into",
        Purpose::Replay | Purpose::RecordMissing => "replaying",
    };
    let activity = format!("{activity} {}", options.directory.display());
    let (session, broken) = Session::open(options, &config).map_err(Exit::BadInput)?;
    let warnings = [warnings, broken].concat();

    let start = StartOptions {
        log_style: logging.style(),
        recording: Some(Arc::clone(&session)),
        ..StartOptions::default()
    };
    let banner = |listening: &serve::Listening| format!("{}\n  {activity}", serve::banner(listening));
    let served = serve::until_stopped(matches, (config, warnings), start, logging, banner);
    // With no command, only what it has recorded shows that the tests have run.
    let has_succeeded = served.is_ok() && (wrap::has_command(matches) || session.has_recorded());
    let report = session.finish(has_succeeded);
    if matches!(served, Ok(()) | Err(Exit::Status(_) | Exit::Signal(_))) {
        print_report(&report);
    }
    served?;
    if report.missed > 0 || !report.errors.is_empty() { Err(Exit::Status(1)) } else { Ok(()) }
}

fn print_report(report: &Report) {
    for miss in &report.misses {
        print_stderr(format_args!("missed: {miss}"));
    }
    for error in &report.errors {
        print_stderr(format_args!("error: {error}"));
    }
    if report.lost > 0 {
        print_stderr(format_args!(
            "warning: requests that failed, and so were not recorded: {}",
            report.lost
        ));
    }
    let Report { recorded, replayed, missed, unused, .. } = report;
    let pruned = if report.has_pruned && *unused > 0 { " and deleted" } else { "" };
    print_stderr(format_args!(
        "staleway: {recorded} recorded, {replayed} replayed, {missed} missed, {unused} unused{pruned}"
    ));
}
