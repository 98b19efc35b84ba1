//! `staleway dev`: the proxy with a developer's defaults.

mod banner;
mod options;

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use clap::{ArgMatches, Command};

use self::banner::Banner;
use super::logging::{Logging, supports_colour};
use super::{Exit, arguments, flags, serve};
use crate::app::StartOptions;
use crate::config::{AccessLogTo, Mode, RECORDINGS};
use crate::telemetry::LogStyle;

const INTRODUCTION: &str = "\
Run the proxy for development: record an API, answer at once, and replay it offline

Example:
  staleway dev https://api.example.com --cors      then point your app at http://127.0.0.1:8080
  staleway dev https://api.example.com --offline   replay what was recorded, with no network

Defaults:
  Recordings go to .staleway, and are kept forever.
  A recording is fresh for a tenth of the time it has been unchanged, from 1s to 10m.
  After that it is served at once, and refreshed.
  A write makes the upstream's recordings be fetched again.
  HTML, JavaScript and CSS follow the origin's own headers while it answers.";

/// The proxy's flags that `dev --help` lists beside its own, each with its help where the default differs.
const COMMON_FLAGS: [(&str, Option<&str>); 7] = [
    ("disk", Some("Where the recordings are [default: .staleway]")),
    ("ttl", Some("How long a recording is fresh [default: 1s to 10m, by how often it changes]")),
    ("listen", None),
    ("preset", None),
    ("config", None),
    ("intercept", None),
    ("url-env", None),
];

pub fn command() -> Command {
    let summary = INTRODUCTION.lines().next().unwrap_or_default();
    Command::new("dev")
        .about(summary)
        .help_template(format!("{INTRODUCTION}\n\n{{usage-heading}} {{usage}}\n\n{{all-args}}{{after-help}}"))
        .args(options::arguments())
}

/// Moves the flags that a developer seldom needs to the end of the help.
pub fn arrange_help(command: Command) -> Command {
    command.mut_args(|argument| {
        let id = argument.get_id().to_string();
        if argument.is_positional() || flags::DEV.iter().any(|flag| flag.name == id) {
            return argument;
        }
        match COMMON_FLAGS.iter().find(|(name, _)| *name == id) {
            Some((_, Some(help))) => argument.help(*help),
            Some((_, None)) => argument,
            None => argument.help_heading("Options of the plain proxy"),
        }
    })
}

pub fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let logging = Logging::from_arguments(matches)?;
    let (mode, mut options) = options::read(matches)?;
    let (config, mut warnings) = arguments::load_for(mode, matches)?;
    options.cors |= config.cors;
    let directory = config.store.disk.path.clone().unwrap_or_default();
    if mode == Mode::Offline {
        if !directory.exists() {
            let advice = "check --disk, or run once without --offline";
            return Err(Exit::BadInput(format!(
                "there are no recordings in {}; {advice}",
                directory.display()
            )));
        }
    } else if let Err(error) = hide_from_git(&directory) {
        warnings.push(format!("cannot write a .gitignore in {}: {error}", directory.display()));
    }
    let colour = match config.access_log {
        Some(AccessLogTo::Stdout) => supports_colour(&io::stdout()),
        Some(AccessLogTo::Stderr) => supports_colour(&io::stderr()),
        _ => false,
    };
    let log_style = if logging.json { LogStyle::Json } else { LogStyle::Columns { colour } };
    let start = StartOptions { log_style, dev: Some(options.clone()), ..StartOptions::default() };
    let banner = Banner { mode, options: &options, directory: &directory };
    serve::until_stopped(matches, (config, warnings), start, logging, |listening| banner.text(listening))
}

/// Recordings hold whatever the API told the developer. A directory that the user named and that already
/// has files in it is theirs, and may be meant for a commit.
fn hide_from_git(directory: &Path) -> io::Result<()> {
    let is_empty = || fs::read_dir(directory).map_or(true, |mut files| files.next().is_none());
    if directory != Path::new(RECORDINGS) && !is_empty() {
        return Ok(());
    }
    let made = DirBuilder::new().recursive(true).mode(0o700).create(directory);
    match made.and_then(|()| File::create_new(directory.join(".gitignore"))) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        file => file?.write_all(b"*\n"),
    }
}
