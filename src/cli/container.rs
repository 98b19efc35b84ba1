//! What the commands do differently inside the image.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::ArgMatches;

use super::{Exit, arguments, variables};
use crate::config::{Environment, FlagValue};
use crate::policy::Source;

pub fn environment() -> Result<Environment, Exit> {
    let name = variables::CONTAINER;
    let source = Source::Variable(variables::CONTAINER.into());
    let is_container = variables::get(name).map(|text| FlagValue::new("container", &text, &source).boolean());
    Ok(Environment::find(is_container.transpose()?.unwrap_or(false)))
}

/// The arguments of the proxy that this container runs. A health check is given none of them.
pub fn proxy_arguments() -> Result<Option<ArgMatches>, Exit> {
    let first_process = environment()?.is_container.then(|| std::fs::read("/proc/1/cmdline").ok()).flatten();
    Ok(first_process.and_then(|command_line| parse_proxy_arguments(&command_line)))
}

fn parse_proxy_arguments(command_line: &[u8]) -> Option<ArgMatches> {
    let words = command_line.strip_suffix(b"\0")?.split(|byte| *byte == 0).map(OsStr::from_bytes);
    // Under `--init`, another program comes first.
    let ours: Vec<_> = words.skip_while(|word| !Path::new(word).ends_with("staleway")).collect();
    ours.first()?;
    let mut matches = arguments::command().try_get_matches_from(ours).ok()?;
    match matches.remove_subcommand() {
        None => Some(matches),
        Some((name, matches)) => matches!(&*name, "serve" | "dev" | "demo").then_some(matches),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_proxy_lends_its_arguments() {
        for (command_line, admin) in [
            ("/usr/local/bin/staleway http://a.test --admin :1", Some(":1")),
            ("/sbin/docker-init -- staleway dev http://a.test --admin=:2", Some(":2")),
            ("staleway stats --admin :3", None),
            ("/pause --admin :4", None),
        ] {
            let matches = parse_proxy_arguments(format!("{command_line} ").replace(' ', "\0").as_bytes());
            let found = matches.as_ref().map(|it| it.get_one::<String>("admin").unwrap().as_str());
            assert_eq!(found, admin, "{command_line}");
        }
    }
}
