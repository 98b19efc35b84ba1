//! `/api/explain`: why a request would be a hit, or would not.

use super::advice::Advice;
use super::entry::{describe, is_never};
use super::params::Params;
use super::{advice, params};
use crate::admin::reply::{ApiError, ApiResult};
use crate::admin::schema::{ExplainReply, KeyParts, PastFetch, PolicySetting, UpstreamInfo};
use crate::admin::{Admin, Probe, reply};
use crate::cache::{CacheRequest, Explanation, FillError, FillResult};
use crate::http::paths;
use crate::model::{Entry, FreshnessState, KeyPart, NoCacheReason, StaleUse, Timestamp};
use crate::rules::freshness::reuse;
use crate::rules::freshness::reuse::Reuse;
use crate::rules::key::{cache_key, query};
use crate::rules::request_kind::{self, CallKind};

const WAITS: &str = "Stored, but a client waits for the upstream";

/// The answer in one sentence, and in its parts.
#[derive(Default)]
struct Diagnosis {
    summary: String,
    reason: Option<&'static str>,
    setting: Option<&'static str>,
    part: Option<KeyPart>,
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
            part: None,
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
        let kind = if probe.is_read { "read" } else { "write" };
        let request = CacheRequest::from(probe.request);
        let explanation = self.cache.look_into(&request).await;
        let now = self.cache.now();
        let (diagnosis, entry) = match (bypassed, explanation.entry.as_deref()) {
            (Some(diagnosis), _) => (diagnosis, None),
            (None, Some(entry)) => (state_of(entry, &request, now), Some(describe(entry, now))),
            (None, None) => (why_missing(&request, &explanation), None),
        };

        let upstream = &request.backend.upstream;
        let path = paths::normalise(query::split(&request.target).0);
        let route = upstream.route_for(if path.is_empty() { "/" } else { &path });
        let policy = request.policy.settings.iter().map(|setting| PolicySetting {
            key: setting.key.into(),
            value: setting.value.clone(),
            source: setting.source.to_string(),
        });
        let part = diagnosis.part.as_ref();
        let last_miss = explanation.past.parted_by.as_ref();
        Ok(reply::json(&ExplainReply {
            url: request.resource.url.to_string(),
            method: request.method.to_string(),
            kind: kind.into(),
            summary: diagnosis.summary,
            reason: diagnosis.reason.map(String::from),
            setting: diagnosis.setting.map(String::from),
            header: part.and_then(KeyPart::header).map(String::from),
            claim: part.and_then(KeyPart::claim).map(String::from),
            field: part.and_then(KeyPart::field).map(String::from),
            upstream: UpstreamInfo {
                name: upstream.name.to_string(),
                url: upstream.shown("url").into(),
                mount: upstream.shown("mount").into(),
            },
            route: route.map(|route| route.shown.clone()),
            policy: policy.collect(),
            key: key_parts(&request),
            entry,
            other_entries: explanation.others.len(),
            last_miss_header: last_miss.and_then(KeyPart::header).map(String::from),
            last_miss: last_miss
                .map(|part| advice::on_key_part(part, upstream, &[&request.policy]).sentence("A miss")),
            last_fetch: explanation.past.fetch.as_ref().map(past_fetch),
            last_refresh: explanation.past.refresh.as_ref().map(past_fetch),
        }))
    }
}

fn why_bypassed(probe: &Probe) -> Option<Diagnosis> {
    let request = &probe.request;
    let (reason, advice) = if probe.is_read {
        let (why, reason) = probe.bypass?;
        advice::on_bypass(&request.method, why, reason)
    } else if request.view().parsed_body().kind == CallKind::UnknownDocument {
        let cause = "it is a write until the proxy has seen the text of that persisted query";
        ("write", Advice::new(cause, None))
    } else {
        ("write", advice::on_write(&request.method, &request.policy))
    };
    Some(Diagnosis::advised("Never stored", reason, &advice))
}

fn state_of(entry: &Entry, request: &CacheRequest, now: Timestamp) -> Diagnosis {
    let span =
        |seconds: i64| humantime::format_duration(std::time::Duration::from_secs(seconds.unsigned_abs()));
    let ttl = span(entry.ttl(now));
    if now >= entry.freshness.swr_until
        && let Some((reason, advice)) = advice::on_recording(entry, &request.policy, &request.method)
    {
        return Diagnosis::advised(WAITS, reason, &advice);
    }
    match (reuse::decide(entry, &request.cache_control, now), entry.freshness.state(now)) {
        (Reuse::Fresh, _) if is_never(entry.freshness.fresh_until, now) => {
            Diagnosis::plain("A hit: fresh forever.")
        }
        (Reuse::Fresh, _) => Diagnosis::plain(format!("A hit: fresh for another {ttl}.")),
        (Reuse::StaleWhileRevalidate | Reuse::StaleOnRequest, _) => {
            Diagnosis::plain(format!("A hit: stale for {ttl}, and served at once."))
        }
        (Reuse::Validate(_), FreshnessState::Fresh | FreshnessState::Stale) => {
            Diagnosis::advised(WAITS, "request", &advice::on_newer_response())
        }
        (Reuse::Validate(_), _)
            if entry.freshness.stale_use == StaleUse::Never && !entry.freshness.is_error =>
        {
            Diagnosis::advised(WAITS, "must-revalidate", &advice::on_must_revalidate())
        }
        (Reuse::Validate(_), _)
            if entry.freshness.fresh_until <= entry.timing.response_time
                && entry.freshness.soft_purge.is_none() =>
        {
            let reason = NoCacheReason::NoFreshness;
            Diagnosis::advised(WAITS, reason.name(), &advice::on_reason(reason))
        }
        (Reuse::Validate(_), _) => {
            let fix = (
                "stale_while_revalidate",
                "set a longer stale_while_revalidate to serve it during the refresh",
            );
            Diagnosis::advised(
                WAITS,
                "expired",
                &Advice::new(format!("it has been stale for {ttl}"), Some(fix)),
            )
        }
    }
}

fn why_missing(request: &CacheRequest, explanation: &Explanation) -> Diagnosis {
    if explanation.has_expired_credential {
        let advice = Advice::new("the request's token or signature has expired", None);
        return Diagnosis::advised("A miss", "expired-credential", &advice);
    }
    let varies =
        explanation.others.iter().filter(|other| other.key == request.key).find_map(|it| it.labels.variant());
    if let Some(part) = &explanation.parted_by {
        let advice = advice::on_key_part(part, &request.backend.upstream, &[&request.policy]);
        return Diagnosis {
            part: Some(part.clone()),
            ..Diagnosis::advised("A miss", part.reason(), &advice)
        };
    }
    if let Some(variant) = varies {
        return Diagnosis::advised("A miss", "vary-miss", &advice::on_vary(Some(variant)));
    }
    match &explanation.past.fetch {
        Some((_, Err(FillError::Failed(failure)))) => {
            let advice = Advice::new(format!("the fetch failed: {failure}"), None);
            Diagnosis::advised("Not stored", "failed", &advice)
        }
        Some((_, Err(FillError::Refused(status, reason)))) => {
            let advice = advice::on_response(status.as_u16(), *reason, &request.policy);
            Diagnosis::advised("Not stored", reason.name(), &advice)
        }
        _ if !explanation.others.is_empty() => Diagnosis::plain(
            "A miss: this URL is stored only for other credentials, another body, or an earlier config.",
        ),
        Some(_) => Diagnosis::plain(
            "A miss: it was stored, but then expired, or was purged, evicted or invalidated by a write.",
        ),
        None => Diagnosis::plain("A miss: nothing is stored, and no recent fetch of this URL is known."),
    }
}

fn key_parts(request: &CacheRequest) -> KeyParts {
    let headers = request.headers.keys().filter(|name| cache_key::enters_key(&request.policy, name));
    let keyed = query::keyed(&request.policy, &request.target);
    KeyParts {
        sharing: request.policy.sharing.name().into(),
        target: query::shown(&request.policy, &keyed).into(),
        headers: headers.map(ToString::to_string).collect(),
        body: request_kind::carries_body(&request.method),
    }
}

fn past_fetch((at, result): &(Timestamp, FillResult)) -> PastFetch {
    PastFetch {
        at: reply::time(*at),
        stored: result.is_ok(),
        error: result.as_ref().err().map(FillError::to_string),
    }
}
