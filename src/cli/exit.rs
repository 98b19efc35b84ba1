use std::process::ExitCode;

use super::print_stderr;
use crate::config::ConfigError;
use crate::run::Termination;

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
    /// A command that we ran was ended by this signal, and so is this process.
    Signal(i32),
}

impl Exit {
    pub fn failed(cause: impl std::fmt::Display) -> Self {
        Self::Failed(cause.to_string())
    }

    /// The result that ends this process as a command ended.
    pub fn like(termination: Termination) -> Result<(), Self> {
        match termination {
            Termination::Status(0) => Ok(()),
            Termination::Status(status) => Err(Self::Status(status)),
            Termination::Signal(signal) => Err(Self::Signal(signal)),
        }
    }

    pub fn report(self) -> ExitCode {
        match &self {
            Self::Status(status) => return ExitCode::from(*status),
            Self::Signal(signal) => return Termination::Signal(*signal).into_exit_status().into(),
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
