//! An [`Outcome`] says how a request was answered. The other enums say why the cache did not answer, store or patch.

use http::StatusCode;

use super::named;

/// How a request was answered. `ttl` is seconds of freshness left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Fresh {
        ttl: i64,
    },
    StaleWhileRevalidate {
        ttl: i64,
    },
    /// Stale, because the request said `max-stale`.
    StaleOnRequest {
        ttl: i64,
    },
    /// Fresh or not, because nothing newer can be had offline.
    Replayed {
        ttl: i64,
    },
    StaleIfError {
        ttl: i64,
        upstream_status: Option<StatusCode>,
    },
    /// Stale, because the new response took longer than `max_wait`. Its fetch goes on.
    StaleAfterMaxWait {
        ttl: i64,
    },
    Revalidated {
        why: ForwardReason,
        upstream_status: StatusCode,
        collapsed: bool,
    },
    Fetched {
        why: ForwardReason,
        upstream_status: StatusCode,
        stored: Result<(), NoCacheReason>,
        collapsed: bool,
    },
    /// Sent on with no thought of storing the response.
    Forwarded {
        why: ForwardReason,
        reason: Option<NoCacheReason>,
    },
    /// The upstream gave no response and no stale response could be served.
    Failed {
        why: ForwardReason,
    },
    /// Answered by the proxy itself.
    Local,
}

impl Outcome {
    pub fn is_hit(self) -> bool {
        matches!(
            self,
            Self::Fresh { .. }
                | Self::StaleWhileRevalidate { .. }
                | Self::StaleOnRequest { .. }
                | Self::Replayed { .. }
        )
    }

    /// Whether the response is that of another request's fetch.
    pub fn is_collapsed(self) -> bool {
        matches!(self, Self::Revalidated { collapsed: true, .. } | Self::Fetched { collapsed: true, .. })
    }

    pub fn not_stored(self) -> Option<NoCacheReason> {
        match self {
            Self::Fetched { stored, .. } => stored.err(),
            Self::Forwarded { reason, .. } => reason,
            _ => None,
        }
    }
}

/// Why a request went upstream (RFC 9211, 2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ForwardReason {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Request,
    Stale,
}

impl ForwardReason {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bypass => "bypass",
            Self::Method => "method",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Request => "request",
            Self::Stale => "stale",
        }
    }
}

named! {
    NoCacheReason {
        NoStore = "no-store",
        Private = "private",
        Credentials = "credentials",
        SetCookie = "set-cookie",
        NoFreshness = "no-freshness",
        Status = "status",
        Error = "error",
        /// An error that meets `denied_when`.
        Denied = "denied",
        /// `error_when` could not look into a body with this coding.
        Encoding = "encoding",
        VaryStar = "vary",
        Stream = "stream",
        TooLarge = "too-large",
        TooManyTags = "too-many-tags",
        OverBudget = "over-budget",
        /// A purge or a write came after the fetch began.
        Purged = "purged",
        /// A fetch that began later was stored first.
        Superseded = "superseded",
        Head = "head",
        RequestBody = "request-body",
        MethodOverride = "method-override",
        Precondition = "precondition",
        /// The request has a `Range` in some other unit than bytes.
        Range = "range",
        AmbiguousPath = "ambiguous-path",
        Upgrade = "upgrade",
        ConnectionLogin = "connection-login",
        /// A request to a GraphQL route names no document.
        NoQuery = "no-query",
        /// A GraphQL server's response is not JSON.
        NotJson = "not-json",
        /// A GraphQL server does not have the persisted query.
        UnknownQuery = "unknown-query",
        /// The reply to a JSON-RPC read has an `error`, or no single `result`.
        RpcError = "rpc-error",
    }
}

impl NoCacheReason {
    pub fn is_error(self) -> bool {
        matches!(self, Self::Error | Self::Denied)
    }
}

named! {
    /// Why a cached list took its fallback.
    Unpatched {
        /// The write timed out, had a truncated response, or was only accepted.
        Outcome = "outcome",
        /// It is of a kind that cannot be patched in.
        Write = "write",
        Reply = "reply",
        /// The list is not JSON of the configured shape, or holds an id twice.
        List = "list",
        NotListed = "not-listed",
        NextPage = "next-page",
        /// It is another caller's, or has another query or variant.
        OtherCopy = "other-copy",
        Overlap = "overlap",
        Refresh = "refresh",
        Lock = "lock",
        Size = "size",
    }
}
