//! Why a response was not stored, in words, with the setting that would change that.

use http::HeaderName;

use crate::model::NoCacheReason;
use crate::policy::{Policy, SetCookie};

pub struct Advice {
    /// A clause, to follow "because".
    pub cause: String,
    /// The config key, and what to do with it.
    pub fix: Option<(&'static str, String)>,
}

impl Advice {
    pub fn new(cause: impl Into<String>, fix: Option<(&'static str, &str)>) -> Self {
        Self { cause: cause.into(), fix: fix.map(|(key, action)| (key, action.into())) }
    }

    pub fn setting(&self) -> Option<&'static str> {
        self.fix.as_ref().map(|(key, _)| *key)
    }

    pub fn sentence(&self, opening: &str) -> String {
        match &self.fix {
            Some((_, action)) => format!("{opening} because {}; {action}.", self.cause),
            None => format!("{opening} because {}.", self.cause),
        }
    }
}

pub fn on_reason(reason: NoCacheReason) -> Advice {
    use NoCacheReason as R;
    let (cause, fix) = match reason {
        R::NoStore => (
            "the response or the request says no-store",
            Some((
                "override_origin",
                "set override_origin = true and a ttl to override the response's headers",
            )),
        ),
        R::Private => (
            "the response is private",
            Some((
                "sharing",
                "it is stored only for a request with credentials, under sharing = \"per-caller\"",
            )),
        ),
        R::Credentials => (
            "the response is not public and was fetched with credentials",
            Some(("sharing", "set sharing = \"per-caller\" to store a response for each caller")),
        ),
        R::SetCookie => (
            "the response sets a cookie",
            Some(("ignore_cookies", "add it to ignore_cookies if it does not identify anyone")),
        ),
        R::NoFreshness => (
            "the response has no freshness lifetime, or was already stale when it arrived",
            Some(("ttl", "set a ttl, with override_origin = true if it says no-cache or max-age=0")),
        ),
        R::Status => ("a response with that status is stored only with explicit freshness, or never", None),
        R::Error => (
            "the response counts as an error",
            Some(("error_statuses", "error_statuses and error_when decide what counts as an error")),
        ),
        R::Denied => ("the response matches denied_when", None),
        R::Encoding => ("error_when cannot decode its Content-Encoding", None),
        R::VaryStar => ("the response says Vary: *, which matches no request", None),
        R::Stream => (
            "the response is a stream",
            Some(("cache_streams", "set cache_streams = true to store event streams that end")),
        ),
        R::TooLarge => ("the response is too large", Some(("store.max_object", "raise store.max_object"))),
        R::TooManyTags => ("the response has more than 1024 tags", None),
        R::OverBudget => (
            "responses in transit had used up the memory budget",
            Some(("store.memory", "raise store.memory")),
        ),
        R::Purged => ("a purge or a write invalidated it while it was being fetched", None),
        R::Superseded => ("a later fetch was stored first", None),
        R::Head => ("a response to HEAD has no body to store", None),
        R::RequestBody => (
            "the request has a body that is too large for the cache key, or is a GET with a body",
            Some(("max_key_body", "raise max_key_body for a larger POST or QUERY")),
        ),
        R::MethodOverride => ("the request overrides its method in a header", None),
        R::Precondition => ("the request has a precondition that only the upstream can evaluate", None),
        R::AmbiguousPath => ("the upstream may resolve the path to a different route", None),
        R::Upgrade => ("the request asks for a protocol upgrade", None),
    };
    Advice::new(cause, fix)
}

/// As [`on_reason`], where the status and the policy are known.
pub fn on_response(status: u16, reason: NoCacheReason, policy: &Policy) -> Advice {
    let usual = on_reason(reason);
    let answered = format!("the upstream answered {status}");
    match (status, reason) {
        (404 | 410, NoCacheReason::NoFreshness) => Advice::new(
            format!("{answered} with no freshness lifetime"),
            Some(("negative_ttl", "set a negative_ttl")),
        ),
        (200..300, NoCacheReason::Error) => Advice::new(
            format!("{answered} with an error in its body"),
            Some(("error_when", "error_when says what counts as one")),
        ),
        (_, NoCacheReason::Error) => {
            Advice { cause: format!("{answered}, which counts as an error"), ..usual }
        }
        (_, NoCacheReason::Status) => Advice { cause: format!("{answered}, and {}", usual.cause), ..usual },
        (_, NoCacheReason::SetCookie) if policy.set_cookie == SetCookie::Bypass => Advice::new(
            usual.cause,
            Some(("set_cookie", "set set_cookie = \"strip\" to store it without the cookie")),
        ),
        _ => usual,
    }
}

pub fn on_header(name: &HeaderName, policies: &[&Policy]) -> Advice {
    let cause = format!("the header {name} differs, so the cache key differs");
    if policies.iter().any(|policy| policy.credential_headers.contains(name.as_str())) {
        let fix = "set sharing = \"everyone\", but only if all callers may see the same response";
        Advice::new(cause, Some(("sharing", fix)))
    } else if policies.iter().any(|policy| policy.key_headers.contains(name)) {
        Advice::new(
            cause,
            Some(("key_headers", "take it out of key_headers if it does not change the response")),
        )
    } else {
        Advice::new(
            cause,
            Some(("ignore_headers", "add it to ignore_headers if it does not identify the caller")),
        )
    }
}
