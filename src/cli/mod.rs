//! The command line: arguments in, exit code out.
//!
//! [`run_command_line`] parses the arguments and calls the module of the chosen command. `arguments`, `flags` and
//! `variables` turn flags and environment variables into a config. A command that fails returns an [`Exit`], which
//! holds the message and decides the exit code.

mod admin;
mod arguments;
mod ca;
mod check;
mod completions;
mod container;
mod demo;
mod dev;
mod exit;
mod flags;
mod init;
mod logging;
mod recording;
mod resources;
mod run;
mod serve;
mod signals;
mod unknown_flag;
mod variables;
mod wrap;

use std::io::Write;
use std::process::ExitCode;

use clap::ArgMatches;
use exit::Exit;

/// The whole of the `staleway` binary.
pub fn run_command_line() -> ExitCode {
    // A hit of `staleway run` takes less time than it would to describe the other commands to the parser.
    let command = if std::env::args_os().nth(1).is_some_and(|word| word == "run") {
        arguments::only_run()
    } else {
        // First of all: parsing the arguments already touches enough memory to be given huge pages.
        resources::disable_huge_pages();
        arguments::command()
    };
    let matches = command.try_get_matches();
    let matches = matches.map_err(|error| unknown_flag::explain(&error).unwrap_or_else(|| error.exit()));
    match matches.and_then(|matches| dispatch(&matches)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(exit) => exit.report(),
    }
}

fn dispatch(matches: &ArgMatches) -> Result<(), Exit> {
    match matches.subcommand() {
        Some(("ca", matches)) => ca::run(matches),
        Some(("check", matches)) => check::run(matches),
        Some(("demo", matches)) => demo::run(matches),
        Some(("dev", matches)) => dev::run(matches),
        Some(("completions", matches)) => completions::run(matches),
        Some(("init", matches)) => init::run(matches),
        Some(("schema", _)) => init::print_schema(),
        Some(("record", matches)) => recording::record(matches),
        Some(("replay", matches)) => recording::replay(matches),
        Some(("run", matches)) => run::run(matches),
        Some(("serve", matches)) => serve::run(matches),
        Some((client, matches)) => admin::run(client, matches),
        None if !matches.args_present() && !variables::name_an_upstream() => {
            Err(Exit::Usage(arguments::FIRST_STEPS))
        }
        None => {
            arguments::reject_misplaced_command(matches)?;
            serve::run(matches)
        }
    }
}

/// A line on standard error. Unlike `eprintln!`, it survives a closed pipe.
fn print_stderr(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}
