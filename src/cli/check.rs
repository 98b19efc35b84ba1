//! `staleway check`: validate a config, and print what it comes to.

use std::io::{self, Write};

use clap::ArgMatches;

use super::logging::Logging;
use super::{Exit, arguments, print_stderr};
use crate::config::Config;
use crate::policy::Setting;

pub fn run(matches: &ArgMatches) -> Result<(), Exit> {
    Logging::from_arguments(matches)?;
    let (config, warnings) = arguments::load(matches)?;
    for warning in warnings {
        print_stderr(format_args!("warning: {warning}"));
    }
    match report(&mut io::stdout().lock(), &config) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Exit::failed(error)),
        _ => Ok(()),
    }
}

fn report(out: &mut impl Write, config: &Config) -> io::Result<()> {
    writeln!(out, "proxy")?;
    rows(out, 2, &config.settings)?;
    for upstream in &config.upstreams {
        writeln!(out, "\nupstream {}", upstream.name)?;
        rows(out, 2, &upstream.settings)?;
        for route in upstream.routes.iter() {
            let (overlaps, has_rest) = route.overlaps();
            for other in overlaps {
                writeln!(out, "\n  route {}, within the preset's {}", route.shown, other.shown)?;
                rows(out, 4, &other.policy.settings)?;
            }
            if has_rest {
                let owner = if route.is_of_preset() { "preset's " } else { "" };
                writeln!(out, "\n  {owner}route {}", route.shown)?;
                rows(out, 4, &route.policy.settings)?;
            }
        }
        writeln!(out, "\n  {}", if upstream.routes.is_empty() { "every path" } else { "every other path" })?;
        rows(out, 4, &upstream.policy.settings)?;
    }
    writeln!(out, "\nThe configuration is valid.")
}

fn rows(out: &mut impl Write, indent: usize, settings: &[Setting]) -> io::Result<()> {
    let width = 27 - indent;
    settings.iter().try_for_each(|Setting { key, value, source }| {
        writeln!(out, "{:indent$}{key:width$} {value:34} # {source}", "")
    })
}
