//! [`FillError`] says why a fill stored nothing.

use http::StatusCode;

use crate::model::{FetchError, FetchErrorKind, NoCacheReason};

#[derive(Clone, Debug)]
pub enum FillError {
    /// The upstream answered, and its response could not be stored.
    Refused(StatusCode, NoCacheReason),
    /// No whole response came.
    Failed(FetchError),
}

pub type FillResult = Result<(), FillError>;

impl FillError {
    /// Whether the upstream failed, as against sending a good response that cannot be stored.
    pub fn is_upstream_failure(&self) -> bool {
        match self {
            Self::Refused(_, reason) => reason.is_error(),
            Self::Failed(failure) => !failure.kind.is_local(),
        }
    }

    pub fn peer_failed() -> Self {
        Self::Failed(FetchError::new(FetchErrorKind::Internal, "another instance's fetch stored nothing"))
    }
}

impl std::fmt::Display for FillError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Refused(status, reason) if reason.is_error() && status.is_success() => {
                write!(f, "the upstream answered {status} with an error in its body")
            }
            Self::Refused(status, NoCacheReason::Error) => write!(f, "the upstream answered {status}"),
            Self::Refused(status, reason) => write!(f, "the {status} was not stored: {}", reason.name()),
            Self::Failed(failure) => failure.fmt(f),
        }
    }
}
