//! `/api/explain`: why a request would be a hit, or would not.

use http::HeaderName;
use serde_json::{Value, json};

use super::advice::Advice;
use super::params::Params;
use super::{advice, entries, params};
use crate::admin::reply::{ApiError, ApiResult};
use crate::admin::{Admin, Probe, reply};
use crate::cache::{CacheRequest, Explanation, FillError, FillResult};
use crate::http::paths;
use crate::model::{
    Entry, FOREVER, ForwardReason, FreshnessState, NoCacheReason, StaleUse, Summary, Timestamp,
};
use crate::rules::freshness::reuse;
use crate::rules::freshness::reuse::Reuse;
use crate::rules::key::{cache_key, query};
use crate::rules::request_kind;

const WAITS: &str = "Stored, but a client waits for the upstream";

/// The answer in one sentence, and in its parts.
#[derive(Default)]
struct Diagnosis {
    summary: String,
    reason: Option<&'static str>,
    setting: Option<&'static str>,
    header: Option<HeaderName>,
}

impl Diagnosis {
    fn plain(summary: impl Into<String>) -> Self {
        Self { summary: summary.into(), ..Self::default() }
    }

    fn advised(opening: &str, reason: &'static str, advice: &Advice) -> Self {
        Self {
            summary: advice.sentence(opening),
            reason: Some(reason),
            setting: advice.setting(),
            header: None,
        }
    }
}

impl Admin {
    pub(in crate::admin) async fn explain(&self, params: Params) -> ApiResult {
        params.allow(&["url", "method", "header", "headers", "body"])?;
        let url = params.text("url")?.ok_or_else(|| ApiError::bad_request("`url` is missing"))?;
        let probe = self.control.probe(params.request(params::uri("url", url)?)?);
        let probe = probe.map_err(|cause| ApiError::bad_request(format!("`url`: {cause}")))?;
        let bypassed = why_bypassed(&probe);
        let (is_read, request) = (probe.is_read, CacheRequest::from(probe.request));
        let (explanation, now) = (self.cache.look_into(&request).await, self.cache.now());
        let entry = explanation.entry.as_deref().filter(|_| bypassed.is_none());
        let Diagnosis { summary, reason, setting, header } = bypassed
            .or_else(|| Some(state_of(entry?, &request, now)))
            .unwrap_or_else(|| why_missing(&request, &explanation));

        let (upstream, path) = (&request.backend.upstream, paths::normalise(query::split(&request.target).0));
        let policy = request.policy.settings.iter();
        let policy =
            policy.map(|it| json!({ "key": it.key, "value": it.value, "source": it.source.to_string() }));
        Ok(reply::json(&json!({
            "url": request.resource.url,
            "method": request.method.as_str(),
            "kind": if is_read { "read" } else { "write" },
            "summary": summary,
            "reason": reason,
            "setting": setting,
            "header": header.as_ref().map(HeaderName::as_str),
            "upstream": { "name": &*upstream.name, "url": upstream.shown("url"), "mount": upstream.shown("mount") },
            "route": upstream.route_for(if path.is_empty() { "/" } else { &path }).map(|route| &route.shown),
            "policy": policy.collect::<Vec<_>>(),
            "key": key(&request),
            "entry": entry.map(|entry| describe(entry, now)),
            "other_entries": explanation.others.len(),
            "last_miss_header": explanation.past.parted_by.as_ref().map(HeaderName::as_str),
            "last_fetch": explanation.past.fetch.as_ref().map(fetch),
            "last_refresh": explanation.past.refresh.as_ref().map(fetch),
        })))
    }
}

fn why_bypassed(probe: &Probe) -> Option<Diagnosis> {
    let policy = &probe.request.policy;
    let may_be_read = probe.request.method == http::Method::POST && !policy.writes && !policy.graphql;
    let add_method = Some(("methods", "add the method to methods if the call only reads"));
    let (reason, advice) = match probe.bypass {
        _ if !probe.is_read => ("write", Advice::new("it is a write", add_method.filter(|_| may_be_read))),
        None => return None,
        Some((ForwardReason::Request, _)) => {
            let fix = ("client_directives", "set client_directives = false to ignore that");
            (NoCacheReason::NoStore.name(), Advice::new("the request says no-store", Some(fix)))
        }
        Some((_, Some(reason))) => (reason.name(), advice::on_reason(reason)),
        Some((ForwardReason::Method, None)) => {
            let can_be_listed = matches!(probe.request.method.as_str(), "GET" | "HEAD" | "POST" | "QUERY");
            ("method", Advice::new("its method is not cached here", add_method.filter(|_| can_be_listed)))
        }
        Some(_) => {
            ("bypass", Advice::new("caching is off for this route", Some(("cache", "set cache = true"))))
        }
    };
    Some(Diagnosis::advised("Never stored", reason, &advice))
}

fn state_of(entry: &Entry, request: &CacheRequest, now: Timestamp) -> Diagnosis {
    let span =
        |seconds: i64| humantime::format_duration(std::time::Duration::from_secs(seconds.unsigned_abs()));
    let ttl = span(entry.ttl(now));
    let must_wait = |cause: String| {
        let fix = ("stale_while_revalidate", "set a longer stale_while_revalidate to serve it meanwhile");
        Diagnosis::advised(WAITS, "expired", &Advice::new(cause, Some(fix)))
    };
    match (reuse::decide(entry, &request.cache_control, now), entry.freshness.state(now)) {
        (Reuse::Fresh, _) if is_never(entry.freshness.fresh_until, now) => {
            Diagnosis::plain("A hit: fresh forever.")
        }
        (Reuse::Fresh, _) => Diagnosis::plain(format!("A hit: fresh for another {ttl}.")),
        (Reuse::StaleWhileRevalidate | Reuse::StaleOnRequest, _) => {
            Diagnosis::plain(format!("A hit: stale for {ttl}, and served at once."))
        }
        (Reuse::Validate(_), FreshnessState::Fresh | FreshnessState::Stale) => {
            let fix = ("client_directives", "set client_directives = false to ignore that");
            let advice = Advice::new("the request's Cache-Control asks for a newer copy", Some(fix));
            Diagnosis::advised(WAITS, "request", &advice)
        }
        (Reuse::Validate(_), _)
            if entry.freshness.stale_use == StaleUse::Never && !entry.freshness.is_error =>
        {
            let fix = ("override_origin", "set override_origin = true and a ttl to overrule the response");
            let cause = "it is stale, and the response forbids serving it so (no-cache or must-revalidate)";
            let advice = Advice::new(cause, Some(fix));
            Diagnosis::advised(WAITS, "must-revalidate", &advice)
        }
        (Reuse::Validate(_), _)
            if entry.freshness.fresh_until <= entry.timing.response_time
                && entry.freshness.soft_purge.is_none() =>
        {
            let reason = NoCacheReason::NoFreshness;
            Diagnosis::advised(WAITS, reason.name(), &advice::on_reason(reason))
        }
        (Reuse::Validate(_), _) => must_wait(format!("it has been stale for {ttl}")),
    }
}

fn why_missing(request: &CacheRequest, explanation: &Explanation) -> Diagnosis {
    let varies = explanation
        .others
        .iter()
        .filter(|other| other.key == request.key)
        .find_map(|it| it.variant.as_deref());
    let reason = match (&explanation.past.fetch, &explanation.parted_by, varies) {
        (Some((_, Err(FillError::Failed(failure)))), None, None) => {
            return Diagnosis::advised(
                "Not stored",
                "failed",
                &Advice::new(format!("the fetch failed: {failure}"), None),
            );
        }
        (Some((_, Err(FillError::Refused(status, reason)))), None, None) => Some((status.as_u16(), *reason)),
        (_, Some(header), _) => {
            let advice = advice::on_header(header, &[&request.policy]);
            return Diagnosis {
                header: Some(header.clone()),
                ..Diagnosis::advised("A miss", "another-caller", &advice)
            };
        }
        (_, None, Some(variant)) => {
            let cause =
                format!("the stored responses vary on {}, and none fits", names(&variant.names).join(", "));
            return Diagnosis::advised("A miss", "vary-miss", &Advice::new(cause, None));
        }
        _ => None,
    };
    match reason {
        Some((status, reason)) => Diagnosis::advised(
            "Not stored",
            reason.name(),
            &advice::on_response(status, reason, &request.policy),
        ),
        None if !explanation.others.is_empty() => Diagnosis::plain(
            "A miss: this URL is stored only for other credentials, another body, or an earlier config.",
        ),
        None if explanation.past.fetch.is_some() => Diagnosis::plain(
            "A miss: it was stored, and has since been purged, written to, evicted or outlived.",
        ),
        None => Diagnosis::plain("A miss: nothing is stored, and no recent fetch of this URL is known."),
    }
}

fn names(names: &[HeaderName]) -> Vec<&str> {
    names.iter().map(HeaderName::as_str).collect()
}

/// Names only: any value may be a credential.
fn key(request: &CacheRequest) -> Value {
    let headers = request.headers.keys().filter(|name| cache_key::enters_key(&request.policy, name));
    let keyed = query::keyed(&request.policy, &request.target);
    json!({
        "sharing": request.policy.sharing.name(),
        "target": query::shown(&request.policy, &keyed),
        "headers": headers.map(HeaderName::as_str).collect::<Vec<_>>(),
        "body": request_kind::carries_body(&request.method),
    })
}

fn is_never(deadline: Timestamp, now: Timestamp) -> bool {
    deadline.since(now) > FOREVER / 2
}

#[expect(clippy::indexing_slicing, reason = "it adds to a JSON object of our own")]
fn describe(entry: &Entry, now: Timestamp) -> Value {
    let (freshness, mut described) =
        (&entry.freshness, entries::describe(&Summary::new(entry, "memory", now), now));
    let deadline = |moment| if is_never(moment, now) { "forever".into() } else { reply::time(moment) };
    described["stored_at"] = reply::time(entry.timing.response_time).into();
    described["fresh_until"] = deadline(freshness.fresh_until).into();
    described["stale_while_revalidate_until"] = deadline(freshness.swr_until).into();
    described["stale_if_error_until"] = deadline(freshness.sie_until).into();
    described["kept_until"] = deadline(freshness.discard_at).into();
    described["vary"] =
        entry.variant.as_ref().map(|variant| names(&variant.names)).unwrap_or_default().into();
    described
}

fn fetch((at, filled): &(Timestamp, FillResult)) -> Value {
    json!({ "at": reply::time(*at), "stored": filled.is_ok(), "error": filled.as_ref().err().map(FillError::to_string) })
}
