use std::process::ExitCode;

use super::print_stderr;
use crate::config::ConfigError;

/// Why a command did not succeed.
#[derive(Debug)]
pub enum Exit {
    /// Nothing was asked for. Status 2.
    Usage(&'static str),
    /// The user must change an argument, variable or file. Status 2.
    BadInput(String),
    /// The input was good, and something else stood in the way. Status 1.
    Failed(String),
    /// A status that speaks for itself, such as that of a command that we ran.
    Status(u8),
}

impl Exit {
    pub fn failed(cause: impl std::fmt::Display) -> Self {
        Self::Failed(cause.to_string())
    }

    pub fn report(self) -> ExitCode {
        match &self {
            Self::Status(status) => return ExitCode::from(*status),
            Self::Usage(text) => print_stderr(text),
            Self::BadInput(cause) | Self::Failed(cause) => print_stderr(format_args!("error: {cause}")),
        }
        ExitCode::from(if matches!(self, Self::Failed(_)) { 1 } else { 2 })
    }
}

impl From<ConfigError> for Exit {
    fn from(error: ConfigError) -> Self {
        Self::BadInput(error.to_string())
    }
}
