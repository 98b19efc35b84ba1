//! Why a response was not stored, in words, with the setting that would change that.

use http::{HeaderName, Method, header};

use crate::model::{Entry, ForwardReason, KeyPart, NoCacheReason, Note, Variant};
use crate::policy::{Policy, SetCookie, Upstream};
use crate::rules::freshness::dev_lifetimes;
use crate::rules::key::body;

const IGNORE_DIRECTIVES: (&str, &str) = ("client_directives", "set client_directives = false to ignore that");
const OVERRIDE_ORIGIN: (&str, &str) =
    ("override_origin", "set override_origin = true and a ttl to override the response's headers");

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
        R::NoStore => ("the response or the request says no-store", Some(OVERRIDE_ORIGIN)),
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
        R::Range => ("the request has a Range that does not count in bytes", None),
        R::AmbiguousPath => ("the upstream may resolve the path to a different route", None),
        R::NoQuery => ("the request to a GraphQL route has no query", None),
        R::NotJson => ("the response is not JSON, and a GraphQL route stores only results", None),
        R::UnknownQuery => ("the upstream does not have that persisted query yet", None),
        R::RpcError => ("the JSON-RPC reply has an error, or more than a result", None),
        R::ConnectionLogin => ("the connection has logged in with NTLM or Negotiate", None),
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

/// Why a read does not use the cache: a short name, and the advice.
pub fn on_bypass(
    method: &Method,
    why: ForwardReason,
    reason: Option<NoCacheReason>,
) -> (&'static str, Advice) {
    match (why, reason) {
        (ForwardReason::Request, _) => {
            (NoCacheReason::NoStore.name(), Advice::new("the request says no-store", Some(IGNORE_DIRECTIVES)))
        }
        (_, Some(reason @ NoCacheReason::Credentials)) => (reason.name(), on_unverified_token()),
        (_, Some(reason)) => (reason.name(), on_reason(reason)),
        (ForwardReason::Method, None) => {
            let can_be_listed = matches!(method.as_str(), "GET" | "HEAD" | "POST" | "QUERY");
            let fix = ("methods", "add the method to methods if the call only reads");
            ("method", Advice::new("its method is not cached here", can_be_listed.then_some(fix)))
        }
        _ => ("bypass", Advice::new("caching is off for this route", Some(("cache", "set cache = true")))),
    }
}

pub fn on_write(method: &Method, policy: &Policy) -> Advice {
    let may_be_read = method == Method::POST && !policy.writes && !policy.graphql;
    if may_be_read { on_post(&[policy]) } else { Advice::new("it is a write", None) }
}

pub fn on_newer_response() -> Advice {
    Advice::new("the request's Cache-Control asks for a newer response", Some(IGNORE_DIRECTIVES))
}

pub fn on_must_revalidate() -> Advice {
    let cause = "it is stale, and the response forbids serving it stale (no-cache or must-revalidate)";
    Advice::new(cause, Some(OVERRIDE_ORIGIN))
}

/// `variant` is any of those that are stored.
pub fn on_vary(variant: Option<&Variant>) -> Advice {
    let headers = variant.map_or("a request header".into(), |variant| varied_headers(variant).join(", "));
    Advice::new(format!("the stored responses vary on {headers}, and none matches this request"), None)
}

pub fn varied_headers(variant: &Variant) -> Vec<String> {
    let declared = variant.names.iter().map(HeaderName::to_string);
    declared.chain(variant.negotiation.headers().map(String::from)).collect()
}

/// Why a POST was a write, where a setting could make it a read.
pub fn on_post(policies: &[&Policy]) -> Advice {
    if policies.iter().any(|policy| policy.jsonrpc_reads.is_some()) {
        let fix = (
            "jsonrpc_reads",
            "add its method to jsonrpc_reads if it only reads; a batch or a call with no id never does",
        );
        return Advice::new("it is a write, since it is no single call to one of jsonrpc_reads", Some(fix));
    }
    let fix =
        "add the method to methods if the call only reads, or set graphql or jsonrpc_reads for such an API";
    Advice::new("it is a write", Some(("methods", fix)))
}

pub fn on_unverified_token() -> Advice {
    let cause = "jwt did not verify its token, or the upstream has refused that token";
    Advice::new(cause, Some(("jwt", "check the token's key, issuer, audience, sub and exp against jwt")))
}

/// Why a request had another cache key than a stored response. `policies` are those that it may have had.
pub fn on_key_part(part: &KeyPart, upstream: &Upstream, policies: &[&Policy]) -> Advice {
    let differs = |what: String| format!("{what} differs, so the cache key differs");
    match part {
        KeyPart::Header(name) => {
            Advice::new(differs(format!("the header {name}")), header_fix(name, upstream, policies))
        }
        KeyPart::Claim(name) => {
            let fix = ("ignore_claims", "add it to jwt's ignore_claims if it does not change the response");
            Advice::new(differs(format!("the token's claim {name}")), (&**name != "sub").then_some(fix))
        }
        KeyPart::Field(name) => {
            let fix = match &**name {
                "time" | "start" | "end" => {
                    Some(("query_round", "add it to query_round if nearby times may share a response"))
                }
                _ if name.split('/').any(body::is_secret_field) => None,
                _ => Some(("body_ignore", "add it to body_ignore if it does not change the response")),
            };
            Advice::new(differs(format!("the body field {name}")), fix)
        }
        KeyPart::Body => {
            let fix = ("body_only", "name the fields that change the response in body_only, if only some do");
            Advice::new(differs("the body".into()), Some(fix))
        }
        KeyPart::BodyLayout => Advice::new(
            "the body has the same fields, but with another order, white space or boundary",
            Some(("body_sort", "set body_sort = true")),
        ),
    }
}

fn header_fix(
    name: &HeaderName,
    upstream: &Upstream,
    policies: &[&Policy],
) -> Option<(&'static str, &'static str)> {
    if policies.iter().all(|policy| !policy.credential_headers.contains(name.as_str())) {
        return Some(if policies.iter().any(|policy| policy.key_headers.contains(name)) {
            ("key_headers", "take it out of key_headers if it does not change the response")
        } else {
            ("ignore_headers", "add it to ignore_headers if it does not identify the caller")
        });
    }
    if upstream.jwt.is_some() {
        None
    } else if name != header::AUTHORIZATION {
        Some(("sharing", "set sharing = \"everyone\", but only if all callers may see the same response"))
    } else if upstream.headers.contains_key(name) {
        Some(("auth", "give the proxy its token by auth, not headers, so that entries outlive a rotation"))
    } else {
        let fix = "set jwt if callers renew JWTs, or auth if they all use one token that rotates; \
                   set sharing = \"everyone\" only if all callers may see the same response";
        Some(("jwt", fix))
    }
}

/// Why `staleway dev` fetches a stale recording again before it serves it, with the reason's name. `None` if the
/// lifetimes alone decide that.
pub fn on_recording(entry: &Entry, policy: &Policy, method: &Method) -> Option<(&'static str, Advice)> {
    if let Some(names) = Note::SetsCookie.get(entry.labels.tags()) {
        let cause = format!("the response sets the cookie {names}, and a replay would leave that out");
        let fix = format!("add {names} to ignore_cookies if that identifies nobody");
        return Some((NoCacheReason::SetCookie.name(), Advice::new(cause, Some(("ignore_cookies", &fix)))));
    }
    match entry.freshness.soft_purge {
        Some(mark)
            if mark.last_resort && !matches!(entry.status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308) =>
        {
            let status = entry.status.as_u16();
            let reason =
                if matches!(status, 404 | 410) { NoCacheReason::NoFreshness } else { NoCacheReason::Status };
            Some((reason.name(), on_response(status, reason, policy)))
        }
        Some(mark) if mark.last_resort => {
            let fix = ("invalidates", "set invalidates on the write's route to name what it changes");
            Some((NoCacheReason::Purged.name(), Advice::new("a write may have changed it", Some(fix))))
        }
        _ if dev_lifetimes::follows_origin(policy, method, &entry.headers.to_map()) => {
            let cause = "HTML, JavaScript and CSS follow the origin's own headers in dev mode";
            Some(("expired", Advice::new(cause, Some(("ttl", "give its route a ttl to override them")))))
        }
        _ => None,
    }
}
