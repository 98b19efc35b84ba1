//! The one place where an error becomes a response: problem+json (RFC 9457) with `Proxy-Status` (RFC 9209).

use http::{HeaderMap, HeaderValue, StatusCode, header};

use crate::cache::CacheError;
use crate::model::{CacheUse, Cause, FetchError, FetchErrorKind, ForwardReason, Outcome};
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::finalize::ProxyResponse;

/// The recent requests keep this much of a cause, which may quote a URL.
const MAX_KEPT_DETAIL: usize = 1024;

/// A reason why the proxy answers with an error of its own.
pub enum Problem {
    BadHost,
    BadTarget,
    OtherHost,
    /// This and the next occur only under `intercept`.
    BadProxyTarget,
    OtherHostInTunnel,
    HiddenDotSegment,
    TargetTooLong,
    Method,
    TransferCoding,
    TooManyConnections,
    NoUpstream,
    Loop,
    NotCached,
    RecordingFull,
    /// Under `staleway dev --offline` and `staleway replay`.
    NotRecorded(String),
    /// A page or a host that the proxy does not serve.
    Foreign(String),
    /// Only under `staleway dev`.
    Injected,
    Upstream(FetchError, ForwardReason),
}

impl From<CacheError> for Problem {
    fn from(error: CacheError) -> Self {
        match error {
            CacheError::Failed(failure, why) => Self::Upstream(failure, why),
            CacheError::NotCached => Self::NotCached,
        }
    }
}

impl Problem {
    /// The status, RFC 9209's name for the error, and the cause.
    pub fn describe(&self) -> (u16, &'static str, &str) {
        const REQUEST: &str = "http_request_error";
        match self {
            Self::BadHost => (400, REQUEST, "a request needs exactly one valid Host header"),
            Self::BadTarget => (400, REQUEST, "the request's target is not a path"),
            Self::OtherHost => (
                421,
                "destination_not_found",
                "the request's URL names neither this proxy nor the upstream at that path; this is not a forward proxy",
            ),
            Self::BadProxyTarget => {
                (400, REQUEST, "the target is neither an http(s) URL nor a CONNECT's host:port")
            }
            Self::OtherHostInTunnel => {
                (421, REQUEST, "the request's Host is not the one that its CONNECT named")
            }
            Self::HiddenDotSegment => (
                400,
                REQUEST,
                "the path hides a `..` segment behind an encoded slash, a backslash or a semicolon",
            ),
            Self::TargetTooLong => (414, REQUEST, "the path and query are longer than 16 KiB"),
            Self::Method => (405, "http_request_denied", "CONNECT and TRACE are not forwarded"),
            Self::TransferCoding => (501, REQUEST, "no transfer coding but chunked is understood"),
            Self::TooManyConnections => {
                (503, "proxy_internal_response", "the proxy has too many connections open")
            }
            Self::NoUpstream => {
                (404, "destination_not_found", "no upstream is mounted at this host and path")
            }
            Self::Loop => (502, "proxy_loop_detected", "the upstream's URL leads back to this proxy"),
            Self::NotCached => (
                504,
                "proxy_internal_response",
                "the request says only-if-cached, and no usable response is stored",
            ),
            Self::RecordingFull => (
                507,
                "proxy_internal_response",
                "this run holds 1 GiB of exchanges; record the suite in parts",
            ),
            Self::NotRecorded(cause) => (504, "proxy_internal_response", cause),
            Self::Foreign(cause) => (403, "http_request_denied", cause),
            Self::Injected => (503, "proxy_internal_response", "--fail-rate chose this request to fail"),
            Self::Upstream(failure, _) => {
                let (status, name) = failure.kind.status_and_name();
                (status, name, &failure.detail)
            }
        }
    }

    pub fn into_answer(self, is_head: bool) -> ProxyResponse {
        let (code, name, detail) = self.describe();
        let status = StatusCode::from_u16(code).unwrap_or(StatusCode::BAD_GATEWAY);
        let problem = serde_json::json!({ "title": status.canonical_reason(), "status": code, "detail": detail, "error": name });
        let body = if is_head { ProxyBody::empty() } else { ProxyBody::Whole(format!("{problem}\n").into()) };

        let mut headers = HeaderMap::new();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        let printable =
            detail.replace(|letter: char| !matches!(letter, ' '..='~') || matches!(letter, '"' | '\\'), "'");
        if let Ok(value) = HeaderValue::try_from(format!("staleway; error={name}; details=\"{printable}\"")) {
            headers.insert("proxy-status", value);
        }
        if matches!(self, Self::Method) {
            headers.insert(
                header::ALLOW,
                HeaderValue::from_static("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"),
            );
        }
        if let Self::Upstream(FetchError { kind: FetchErrorKind::Throttled { retry_after }, .. }, _) = self {
            headers.insert(header::RETRY_AFTER, retry_after.as_secs().saturating_add(1).into());
        }
        if let Self::Upstream(FetchError { kind: FetchErrorKind::Overloaded, .. }, _) = self {
            headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        let outcome =
            if let Self::Upstream(_, why) = self { Outcome::Failed { why } } else { Outcome::Local };
        let cause =
            Cause::Problem(name, detail.split_at(detail.floor_char_boundary(MAX_KEPT_DETAIL)).0.into());
        let cache_use = CacheUse { cause: Some(Box::new(cause)), ..CacheUse::default() };
        ProxyResponse { status, headers, extensions: Default::default(), body, outcome, cache_use }
    }
}
