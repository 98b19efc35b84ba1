//! Logs go to standard error, as text or JSON.

use std::io::IsTerminal;

use clap::ArgMatches;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::flags::Flag;
use super::{Exit, flags};
use crate::config::nearest;
use crate::telemetry::{LogStyle, LogWriter};

const LEVELS: &[(&str, LevelFilter)] = &[
    ("off", LevelFilter::OFF),
    ("error", LevelFilter::ERROR),
    ("warn", LevelFilter::WARN),
    ("info", LevelFilter::INFO),
    ("debug", LevelFilter::DEBUG),
    ("trace", LevelFilter::TRACE),
];

#[derive(Clone, Copy)]
pub struct Logging {
    pub level: LevelFilter,
    pub json: bool,
}

impl Logging {
    pub fn from_arguments(matches: &ArgMatches) -> Result<Self, Exit> {
        Ok(Self {
            level: choose(&flags::LOG_LEVEL, matches, LEVELS)?.unwrap_or(LevelFilter::INFO),
            json: choose(&flags::LOG_FORMAT, matches, &[("text", false), ("json", true)])?.unwrap_or(false),
        })
    }

    /// Lowers the default level to `warn`.
    pub fn quiet_by_default(self, matches: &ArgMatches) -> Self {
        match flags::LOG_LEVEL.value(matches) {
            Some(_) => self,
            None => Self { level: LevelFilter::WARN, ..self },
        }
    }

    /// Lines may be lost unless the outlet is finished before the exit.
    pub fn start(self) -> Result<LogWriter, Exit> {
        let log_writer = LogWriter::new(std::io::stderr()).map_err(Exit::failed)?;
        let writer = log_writer.clone();
        // Libraries stop at `warn`: below it they print frames and headers, credentials among them.
        let filter = Targets::new()
            .with_default(self.level.min(LevelFilter::WARN))
            .with_target("staleway", self.level);
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(move || writer.clone())
            .with_target(false)
            .log_internal_errors(false);
        let registry = tracing_subscriber::registry().with(filter);
        if self.json {
            registry.with(lines.json().flatten_event(true)).init();
        } else {
            registry.with(lines.with_ansi(supports_colour(&std::io::stderr()))).init();
        }
        Ok(log_writer)
    }

    pub fn style(self) -> LogStyle {
        if self.json { LogStyle::Json } else { LogStyle::Text }
    }
}

pub fn supports_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

fn choose<T: Copy>(flag: &Flag, matches: &ArgMatches, choices: &[(&str, T)]) -> Result<Option<T>, Exit> {
    let Some((word, source)) = flag.value(matches) else { return Ok(None) };
    if let Some((_, chosen)) = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&word)) {
        return Ok(Some(*chosen));
    }
    let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
    let hint =
        nearest(&word, names.clone()).map(|name| format!("; did you mean `{name}`?")).unwrap_or_default();
    Err(Exit::BadInput(format!("{source}: {word:?} is not one of {}{hint}", names.join(", "))))
}
