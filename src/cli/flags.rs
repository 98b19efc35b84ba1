//! The flags that are also variables. A new one is a row here and a row in `docs/configuration.md`.

use clap::{Arg, ArgMatches};

use super::variables;
use crate::config::{Assignment, FlagValue};
use crate::policy::Source;

pub struct Flag {
    pub name: &'static str,
    alias: Option<&'static str>,
    /// What the help calls the value. Empty for a switch.
    value: &'static str,
    /// The config key that the flag sets, if it is short for one.
    key: Option<&'static str>,
    help: &'static str,
}

pub const CONFIG: Flag = Flag::new("config", "FILE", "A TOML config file");
pub const LISTEN: Flag =
    Flag::new("listen", "ADDR", "Where clients connect [default: 127.0.0.1:8080]").sets("listen");
pub const ADMIN: Flag =
    Flag::new("admin", "ADDR", "The admin listener, or `off` [default: 127.0.0.1:9180]").sets("admin.listen");
pub const PRESET: Flag = Flag::new(
    "preset",
    "NAME",
    "Settings for one API: github, slack, langfuse, openai, anthropic, graphql or prometheus",
)
.sets("preset");
/// Its value is optional, so a URL that follows it is taken for that, and given back by `arguments`.
pub const ACCESS_LOG: Flag =
    Flag::new("access-log", "FILE", "Log each request, to standard output or a file").sets("access_log");
pub const LOG_LEVEL: Flag =
    Flag::new("log-level", "LEVEL", "off, error, warn, info, debug or trace [default: info]");
pub const LOG_FORMAT: Flag = Flag::new("log-format", "FORMAT", "text or json [default: text]");

pub const ALL: &[Flag] = &[
    CONFIG,
    LISTEN,
    ADMIN,
    PRESET,
    Flag::new("ttl", "DURATION", "How long a response that states no freshness is fresh").sets("ttl"),
    Flag::new("stale-while-revalidate", "DURATION", "How long after that it is served while being refreshed")
        .or("swr")
        .sets("stale_while_revalidate"),
    Flag::new("stale-if-error", "DURATION", "How long after that it is served if the upstream fails")
        .or("sie")
        .sets("stale_if_error"),
    Flag::new(
        "max-wait",
        "DURATION",
        "Within stale-if-error, serve the stale response after waiting this long",
    )
    .sets("max_wait"),
    Flag::new("override-origin", "", "Let these lifetimes win over the origin's, even over no-store")
        .sets("override_origin"),
    Flag::new("sharing", "MODE", "Who shares an entry: origin, per-caller or everyone").sets("sharing"),
    Flag::new("memory", "SIZE", "The cache's memory budget [default: 256MiB]").sets("store.memory"),
    Flag::new("disk", "DIR", "Keep the cache in this directory too, so that it outlasts a restart")
        .sets("store.disk.path"),
    Flag::new("redis", "URL", "Share the cache with other instances, through Redis or Valkey")
        .sets("store.redis.url"),
    Flag::new("intercept", "", "Also act as HTTPS_PROXY and HTTP_PROXY for the upstreams").sets("intercept"),
    Flag::new("workers", "N", "Threads that serve requests [default: one a CPU]").sets("workers"),
    ACCESS_LOG,
    Flag::new("otlp", "", "Send spans to an OpenTelemetry collector, as the OTEL_* variables direct")
        .sets("otlp"),
    LOG_LEVEL,
    LOG_FORMAT,
];

/// Only the commands that take `-- COMMAND` have it.
pub const URL_ENV: Flag = Flag::new(
    "url-env",
    "NAME[=/path]",
    "Give the command the proxy's URL in this variable; can be repeated",
);

pub const OFFLINE: Flag = Flag::new("offline", "", "Replay the recordings, and never contact the upstream");
pub const CORS: Flag =
    Flag::new("cors", "", "Answer preflights, and let pages on localhost read the responses").sets("cors");
pub const CORS_ORIGIN: Flag =
    Flag::new("cors-origin", "ORIGIN", "As --cors, and let pages of this origin in too; can be repeated");
pub const ALLOW_HOST: Flag =
    Flag::new("allow-host", "NAME", "Accept this Host as well as the local ones; can be repeated");
pub const LATENCY: Flag = Flag::new("latency", "DURATION", "Delay every request by this much, hits too");
pub const FAIL_RATE: Flag =
    Flag::new("fail-rate", "SHARE", "Answer this share of requests with a 503, as in 0.2 or 20%");

/// Those that only `staleway dev` takes.
pub const DEV: &[Flag] = &[OFFLINE, CORS, CORS_ORIGIN, ALLOW_HOST, LATENCY, FAIL_RATE];

pub const DIR: Flag = Flag::new("dir", "DIR", "The directory of the recordings [default: recordings]");
pub const STRICT: Flag =
    Flag::new("strict", "", "Match a UUID or a timestamp only if it is the recorded one");
pub const RECORD_MISSING: Flag = Flag::new(
    "record-missing",
    "",
    "Forward and record a request that has no recording; needs the URL or config",
);

/// Those that only `staleway replay` takes. `record` takes the first too.
pub const REPLAY: &[Flag] = &[DIR, STRICT, RECORD_MISSING];

impl Flag {
    const fn new(name: &'static str, value: &'static str, help: &'static str) -> Self {
        Self { name, alias: None, value, key: None, help }
    }

    const fn or(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    const fn sets(self, key: &'static str) -> Self {
        Self { key: Some(key), ..self }
    }

    pub fn argument(&self) -> Arg {
        let argument = Arg::new(self.name).long(self.name).visible_aliases(self.alias).help(self.help);
        if self.value.is_empty() {
            return argument
                .value_name("BOOL")
                .num_args(0..=1)
                .require_equals(true)
                .default_missing_value("true");
        }
        if self.name == ACCESS_LOG.name {
            return argument.value_name(self.value).num_args(0..=1).default_missing_value("true");
        }
        // `-5s` reaches the key's own reader, which can say what is wrong with it.
        argument.value_name(self.value).allow_hyphen_values(true).value_parser(|value: &str| {
            if value.starts_with("--") { Err("its value is missing") } else { Ok(value.to_owned()) }
        })
    }

    pub fn variables(&self) -> impl Iterator<Item = String> {
        let variable = |name: &str| format!("STALEWAY_{}", name.to_uppercase().replace('-', "_"));
        std::iter::once(self.name).chain(self.alias).map(variable)
    }

    /// The flag's value, or else its variable's.
    pub fn value(&self, matches: &ArgMatches) -> Option<(String, Source)> {
        match matches.try_get_one::<String>(self.name).ok().flatten() {
            Some(value) => Some((value.clone(), Source::Flag(format!("--{}", self.name)))),
            None => self.variables().find_map(|name| Some((variables::get(&name)?, Source::Variable(name)))),
        }
    }

    /// Each use of a repeatable flag, or else its variable, split at commas.
    pub fn values(&self, matches: &ArgMatches) -> Vec<FlagValue> {
        let Some((first, source)) = self.value(matches) else { return Vec::new() };
        let later = matches.get_many::<String>(self.name).into_iter().flatten().skip(1);
        let words = std::iter::once(&first).chain(later).flat_map(|text| text.split(','));
        words.map(|word| FlagValue::new(self.name, word, &source)).collect()
    }

    pub fn assignment(&self, matches: &ArgMatches) -> Option<Assignment> {
        let key = self.key?.into();
        self.value(matches).map(|(value, source)| Assignment { key, value, source })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_manual_lists_exactly_these_flags_and_variables() {
        let manual = include_str!("../../docs/configuration.md");
        let rows = manual.lines().filter(|line| {
            line.starts_with("| `--") || line.starts_with("| `URL") || line.starts_with("| | `S")
        });
        let spans =
            rows.flat_map(|row| row.split('|').take(3)).flat_map(|cell| cell.split('`').skip(1).step_by(2));
        let names = spans.filter_map(|span| span.split(' ').next());
        let documented: BTreeSet<_> =
            names.filter(|name| name.starts_with(['-', 'S'])).map(String::from).collect();

        let command = crate::cli::arguments::command();
        let dev = crate::cli::dev::command();
        let recording = crate::cli::recording::commands();
        let flags = command
            .get_arguments()
            .chain(recording.iter().flat_map(clap::Command::get_arguments))
            .chain(dev.get_arguments())
            .filter_map(Arg::get_long_and_visible_aliases)
            .flatten();
        let built: BTreeSet<_> = flags.map(|name| format!("--{name}")).chain(variables::known()).collect();
        assert_eq!(documented, built);
    }
}
