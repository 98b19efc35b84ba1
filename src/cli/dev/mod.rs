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
use super::{Exit, arguments, serve};
use crate::app::StartOptions;
use crate::config::{AccessLogTo, RECORDINGS};
use crate::telemetry::LogStyle;

pub fn command() -> Command {
    Command::new("dev")
        .about("Run the proxy for development: record an API, answer at once, and replay it offline")
        .args(options::arguments())
}

pub fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let logging = Logging::from_arguments(matches)?;
    let (mode, options) = options::read(matches)?;
    let (config, mut warnings) = arguments::load_for(mode, matches)?;
    let directory = config.store.disk.path.clone().unwrap_or_default();
    if let Err(error) = hide_from_git(&directory) {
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
