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
    /// The status to answer a client with, and RFC 9209's name for the error.
    pub fn status_and_name(self) -> (u16, &'static str) {
        match self {
            Self::Dns => (502, "dns_error"),
            Self::Refused => (502, "connection_refused"),
            Self::Unroutable => (502, "destination_ip_unroutable"),
            Self::ConnectTimeout => (504, "connection_timeout"),
            Self::TlsCertificate => (502, "tls_certificate_error"),
            Self::TlsProtocol => (502, "tls_protocol_error"),
            Self::Terminated => (502, "connection_terminated"),
            Self::Timeout => (504, "http_response_timeout"),
            Self::Protocol => (502, "http_protocol_error"),
            Self::Incomplete => (502, "http_response_incomplete"),
            Self::ClientBody => (400, "http_request_error"),
            Self::Throttled { .. } => (429, "connection_limit_reached"),
            Self::Overloaded => (503, "connection_limit_reached"),
            Self::Internal => (502, "proxy_internal_error"),
        }
    }

    /// Whether it was the client or one of the proxy's limits that kept the request from succeeding.
    pub fn is_local(self) -> bool {
        matches!(self, Self::ClientBody | Self::Throttled { .. } | Self::Overloaded)
    }

    /// Whether it is a failed connection or a timeout.
    pub fn is_no_answer(self) -> bool {
        matches!(
            self,
            Self::Dns
                | Self::Refused
                | Self::Unroutable
                | Self::ConnectTimeout
                | Self::TlsCertificate
                | Self::TlsProtocol
                | Self::Terminated
                | Self::Timeout
        )
    }

    /// Whether the upstream failed, and not the client or the proxy. Only then can another attempt help.
    pub fn is_upstream_fault(self) -> bool {
        self.is_no_answer() || matches!(self, Self::Protocol | Self::Incomplete)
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
