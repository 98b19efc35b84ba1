//! A [`FetchError`] says why a request to an upstream failed.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// Why an exchange gave no response, or no whole one.
#[derive(Clone, Debug)]
pub struct FetchError {
    pub kind: FetchErrorKind,
    /// The cause in a sentence. Clients and logs see it, so it never holds a credential or a query.
    pub detail: Arc<str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FetchErrorKind {
    Dns,
    Refused,
    Unroutable,
    ConnectTimeout,
    TlsCertificate,
    TlsProtocol,
    /// The connection ended before a response began.
    Terminated,
    /// No response head, or no next chunk, within `timeout`.
    Timeout,
    /// What came back is not HTTP.
    Protocol,
    /// The response's body was truncated.
    Incomplete,
    /// The client's own request body broke off or stalled.
    ClientBody,
    /// `max_concurrency` or `rate_limit` would have held it past `timeout`.
    Throttled {
        retry_after: Duration,
    },
    /// The upstream has used up its share of the file descriptors.
    Overloaded,
    Internal,
}

impl FetchErrorKind {
    /// Whether it was the client or one of the proxy's limits that kept the request from succeeding.
    pub fn is_local(self) -> bool {
        matches!(self, Self::ClientBody | Self::Throttled { .. } | Self::Overloaded)
    }

    /// False only where it is certain that the upstream never saw the request.
    pub fn may_have_arrived(self) -> bool {
        !matches!(
            self,
            Self::Dns
                | Self::Refused
                | Self::Unroutable
                | Self::ConnectTimeout
                | Self::TlsCertificate
                | Self::Throttled { .. }
                | Self::Overloaded
        )
    }
}

impl FetchError {
    pub fn new(kind: FetchErrorKind, detail: impl Into<Arc<str>>) -> Self {
        Self { kind, detail: detail.into() }
    }
}

impl fmt::Display for FetchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.detail)
    }
}

impl std::error::Error for FetchError {}
