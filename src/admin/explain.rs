//! `/api/explain`: why a request would be a hit, or would not.

use http::HeaderName;
use serde_json::{Value, json};

use super::advice::Advice;
use super::input::Input;
use super::reply::{Refusal, Replied};
use super::{Admin, Probe, advice, entries, input, reply};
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
struct Finding {
    summary: String,
    reason: Option<&'static str>,
    setting: Option<&'static str>,
    header: Option<HeaderName>,
}

impl Finding {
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
    pub(super) async fn explain(&self, input: Input) -> Replied {
        input.allow(&["url", "method", "header", "headers", "body"])?;
        let url = input.text("url")?.ok_or_else(|| Refusal::bad("`url` is missing"))?;
        let probe = self.control.probe(input.request(input::uri("url", url)?)?);
        let probe = probe.map_err(|cause| Refusal::bad(format!("`url`: {cause}")))?;
        let bypassed = why_bypassed(&probe);
        let (is_read, ask) = (probe.is_read, CacheRequest::from(probe.request));
        let (insight, now) = (self.cache.look_into(&ask).await, self.cache.now());
        let entry = insight.entry.as_deref().filter(|_| bypassed.is_none());
        let Finding { summary, reason, setting, header } = bypassed
            .or_else(|| Some(state_of(entry?, &ask, now)))
            .unwrap_or_else(|| why_missing(&ask, &insight));

        let (upstream, path) = (&ask.backend.upstream, paths::normalise(query::split(&ask.target).0));
        let policy = ask.policy.settings.iter();
        let policy =
            policy.map(|it| json!({ "key": it.key, "value": it.value, "source": it.source.to_string() }));
        Ok(reply::json(&json!({
            "url": ask.resource.url,
            "method": ask.method.as_str(),
            "kind": if is_read { "read" } else { "write" },
            "summary": summary,
            "reason": reason,
            "setting": setting,
            "header": header.as_ref().map(HeaderName::as_str),
            "upstream": { "name": &*upstream.name, "url": upstream.shown("url"), "mount": upstream.shown("mount") },
            "route": upstream.route_for(if path.is_empty() { "/" } else { &path }).map(|route| &route.shown),
            "policy": policy.collect::<Vec<_>>(),
            "key": key(&ask),
            "entry": entry.map(|entry| describe(entry, now)),
            "other_entries": insight.others.len(),
            "last_miss_header": insight.past.parted_by.as_ref().map(HeaderName::as_str),
            "last_fetch": insight.past.fetch.as_ref().map(fetch),
            "last_refresh": insight.past.refresh.as_ref().map(fetch),
        })))
    }
}

fn why_bypassed(probe: &Probe) -> Option<Finding> {
    let policy = &probe.request.policy;
    let may_be_read = probe.request.method == http::Method::POST && !policy.writes && !policy.graphql;
    let add_method = Some(("methods", "add the method to methods if the call only reads"));
    let (reason, advice) = match probe.bypass {
        _ if !probe.is_read => ("write", Advice::new("it is a write", add_method.filter(|_| may_be_read))),
        None => return None,
        Some((ForwardReason::Request, _)) => {
            let remedy = ("client_directives", "set client_directives = false to ignore that");
            (NoCacheReason::NoStore.name(), Advice::new("the request says no-store", Some(remedy)))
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
    Some(Finding::advised("Never stored", reason, &advice))
}

fn state_of(entry: &Entry, ask: &CacheRequest, now: Timestamp) -> Finding {
    let span =
        |seconds: i64| humantime::format_duration(std::time::Duration::from_secs(seconds.unsigned_abs()));
    let ttl = span(entry.ttl(now));
    let must_wait = |cause: String| {
        let remedy = ("stale_while_revalidate", "set a longer stale_while_revalidate to serve it meanwhile");
        Finding::advised(WAITS, "expired", &Advice::new(cause, Some(remedy)))
    };
    match (reuse::decide(entry, &ask.cache_control, now), entry.freshness.state(now)) {
        (Reuse::Fresh, _) if is_never(entry.freshness.fresh_until, now) => {
            Finding::plain("A hit: fresh forever.")
        }
        (Reuse::Fresh, _) => Finding::plain(format!("A hit: fresh for another {ttl}.")),
        (Reuse::StaleWhileRevalidate | Reuse::StaleOnRequest, _) => {
            Finding::plain(format!("A hit: stale for {ttl}, and served at once."))
        }
        (Reuse::Validate(_), FreshnessState::Fresh | FreshnessState::Stale) => {
            let remedy = ("client_directives", "set client_directives = false to ignore that");
            let advice = Advice::new("the request's Cache-Control asks for a newer copy", Some(remedy));
            Finding::advised(WAITS, "request", &advice)
        }
        (Reuse::Validate(_), _)
            if entry.freshness.stale_use == StaleUse::Never && !entry.freshness.is_error =>
        {
            let remedy = ("override_origin", "set override_origin = true and a ttl to overrule the response");
            let cause = "it is stale, and the response forbids serving it so (no-cache or must-revalidate)";
            let advice = Advice::new(cause, Some(remedy));
            Finding::advised(WAITS, "must-revalidate", &advice)
        }
        (Reuse::Validate(_), _)
            if entry.freshness.fresh_until <= entry.timing.response_time
                && entry.freshness.soft_purge.is_none() =>
        {
            let reason = NoCacheReason::NoFreshness;
            Finding::advised(WAITS, reason.name(), &advice::on_reason(reason))
        }
        (Reuse::Validate(_), _) => must_wait(format!("it has been stale for {ttl}")),
    }
}

fn why_missing(ask: &CacheRequest, insight: &Explanation) -> Finding {
    let varies =
        insight.others.iter().filter(|other| other.key == ask.key).find_map(|it| it.variant.as_deref());
    let reason = match (&insight.past.fetch, &insight.parted_by, varies) {
        (Some((_, Err(FillError::Failed(failure)))), None, None) => {
            return Finding::advised(
                "Not stored",
                "failed",
                &Advice::new(format!("the fetch failed: {failure}"), None),
            );
        }
        (Some((_, Err(FillError::Refused(status, reason)))), None, None) => Some((status.as_u16(), *reason)),
        (_, Some(header), _) => {
            let advice = advice::on_header(header, &[&ask.policy]);
            return Finding {
                header: Some(header.clone()),
                ..Finding::advised("A miss", "another-caller", &advice)
            };
        }
        (_, None, Some(variant)) => {
            let cause =
                format!("the stored responses vary on {}, and none fits", names(&variant.names).join(", "));
            return Finding::advised("A miss", "vary-miss", &Advice::new(cause, None));
        }
        _ => None,
    };
    match reason {
        Some((status, reason)) => {
            Finding::advised("Not stored", reason.name(), &advice::on_response(status, reason, &ask.policy))
        }
        None if !insight.others.is_empty() => Finding::plain(
            "A miss: this URL is stored only for other credentials, another body, or an earlier config.",
        ),
        None if insight.past.fetch.is_some() => Finding::plain(
            "A miss: it was stored, and has since been purged, written to, evicted or outlived.",
        ),
        None => Finding::plain("A miss: nothing is stored, and no recent fetch of this URL is known."),
    }
}

fn names(names: &[HeaderName]) -> Vec<&str> {
    names.iter().map(HeaderName::as_str).collect()
}

/// Names only: any value may be a credential.
fn key(ask: &CacheRequest) -> Value {
    let headers = ask.headers.keys().filter(|name| cache_key::enters_key(&ask.policy, name));
    let keyed = query::keyed(&ask.policy, &ask.target);
    json!({
        "sharing": ask.policy.sharing.name(),
        "target": query::shown(&ask.policy, &keyed),
        "headers": headers.map(HeaderName::as_str).collect::<Vec<_>>(),
        "body": request_kind::carries_body(&ask.method),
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
