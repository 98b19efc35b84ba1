//! `-- COMMAND`: runs a program beside the proxy, and ends with it.
//!
//! A serving command adds [`arguments`] to its own. `serve::until_stopped` then reads a [`WrappedCommand`] from them,
//! and runs it in place of waiting for a signal. Under `--intercept`, an [`Interception`] adds to its variables.

mod interception;

use std::ffi::OsString;
use std::process::Command;

use clap::{Arg, ArgAction, ArgMatches, ValueHint, value_parser};

pub use self::interception::Interception;
use super::arguments::is_url;
use super::serve::Listening;
use super::{Exit, flags, resources, variables};
use crate::policy::Source;
use crate::run::{SignalForwarder, Termination, report_spawn_error};

const COMMAND: &str = "command";

pub fn arguments() -> [Arg; 2] {
    let command = Arg::new(COMMAND)
        .value_name("COMMAND")
        .help("Run this program with the proxy on free ports, and end with it")
        .value_parser(value_parser!(OsString))
        .value_hint(ValueHint::CommandWithArguments)
        .num_args(1..)
        .last(true);
    [command, flags::URL_ENV.argument().action(ArgAction::Append)]
}

/// What follows `--` on the command line.
pub enum Trailing {
    /// More upstreams, or nothing.
    Urls(Vec<String>),
    Command(Vec<OsString>),
}

impl Trailing {
    pub fn read(matches: &ArgMatches) -> Self {
        let words = matches.try_get_many::<OsString>(COMMAND).ok().flatten();
        let words: Vec<OsString> = words.into_iter().flatten().cloned().collect();
        let first = words.first().map(|word| word.to_string_lossy());
        // `${NAME}` is expanded to a URL later.
        if first.is_some_and(|first| !is_url(&first) && !first.contains("${")) {
            return Self::Command(words);
        }
        Self::Urls(words.iter().map(|word| word.to_string_lossy().into_owned()).collect())
    }
}

pub fn has_command(matches: &ArgMatches) -> bool {
    matches!(Trailing::read(matches), Trailing::Command(_))
}

/// A variable that `--url-env` names, and what follows the proxy's URL in its value.
struct UrlVariable {
    name: String,
    path: String,
}

impl UrlVariable {
    fn parse(text: &str) -> Option<Self> {
        let (name, path) = text.split_once('=').unwrap_or((text, ""));
        let is_name =
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c));
        let is_path = path.is_empty() || path.starts_with('/');
        (is_name && is_path).then(|| Self { name: name.into(), path: path.into() })
    }
}

/// The program to run, and the variables that the user wants it to get.
pub struct WrappedCommand {
    argv: Vec<OsString>,
    url_variables: Vec<UrlVariable>,
}

impl WrappedCommand {
    /// `None` if the command line names no command.
    pub fn from_arguments(matches: &ArgMatches) -> Result<Option<Self>, Exit> {
        let Trailing::Command(argv) = Trailing::read(matches) else {
            // A proxy that a wrapped command starts inherits the variable, so only the flag is a mistake.
            if let Some((_, Source::Flag(_))) = flags::URL_ENV.value(matches) {
                let advice = "--url-env sets a variable for a command; add one, as in `-- pytest`";
                return Err(Exit::BadInput(advice.into()));
            }
            return Ok(None);
        };
        let mut url_variables = Vec::new();
        for value in flags::URL_ENV.values(matches) {
            url_variables.push(value.parse(UrlVariable::parse, "is not NAME or NAME=/path")?);
        }
        Ok(Some(Self { argv, url_variables }))
    }

    /// Runs it to its end. It inherits standard input, output and error, and with them the terminal.
    pub fn run(
        &self,
        listening: &Listening,
        interception: Option<&Interception>,
    ) -> Result<Termination, Exit> {
        let mut command = self.command(listening);
        if let Some(interception) = interception {
            interception.set_variables(&mut command, &reachable(&listening.listen));
        }
        let forwarder = SignalForwarder::default();
        let mut child = match resources::as_at_start(|| forwarder.spawn(&mut command)) {
            Ok(child) => child,
            Err(error) => return Ok(report_spawn_error(command.get_program(), &error)),
        };
        if let Err(error) = leave_streams_to_command() {
            tracing::warn!("cannot close standard input and output: {error}");
        }
        let status = child.wait();
        forwarder.finish();
        status
            .map(Termination::from)
            .map_err(|error| Exit::Failed(format!("cannot wait for the command: {error}")))
    }

    fn command(&self, listening: &Listening) -> Command {
        let mut argv = self.argv.iter();
        let mut command = Command::new(argv.next().cloned().unwrap_or_default());
        command.args(argv);

        let url = reachable(&listening.listen);
        command.env(variables::URL, &url);
        command.env_remove(variables::ADMIN_URL);
        if let Some(admin) = &listening.admin {
            command.env(variables::ADMIN_URL, reachable(admin));
            // The admin commands would prefer it, and it may say port 0.
            for name in flags::ADMIN.variables() {
                command.env_remove(name);
            }
        }
        for UrlVariable { name, path } in &self.url_variables {
            command.env(name, format!("{url}{path}"));
        }
        command
    }
}

/// Gives up our copies of standard input and output, so that a pipe ends when the command closes its own.
fn leave_streams_to_command() -> std::io::Result<()> {
    let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
    nix::unistd::dup2_stdin(&null)?;
    Ok(nix::unistd::dup2_stdout(&null)?)
}

/// A listener on every interface is reached on loopback. `[::]` takes IPv4 too.
fn reachable(url: &str) -> String {
    url.replace("://0.0.0.0:", "://127.0.0.1:").replace("://[::]:", "://127.0.0.1:")
}
