//! `GET /api/recent`: the last requests, each with what happened to it at the time.

use std::time::Instant;

use http::Method;

use super::advice::{self, Advice};
use super::params::{Params, TextSearch};
use crate::admin::reply::{ApiError, ApiResult};
use crate::admin::schema::{RecentReply, RequestSummary};
use crate::admin::{Admin, reply};
use crate::model::{Cause, ForwardReason, NoCacheReason, Outcome};
use crate::policy::{Policy, Upstream};
use crate::telemetry::{MAX_RECENT, RecentRequest, Served};

/// Why a request was no hit: a short name, if there is one, and a sentence.
type Reason = (Option<&'static str>, String);

impl Admin {
    pub(in crate::admin) fn recent(&self, params: &Params) -> ApiResult {
        params.allow(&["outcome", "q", "limit", "cursor"])?;
        let only_misses = match params.given("outcome")? {
            None => false,
            Some("miss") => true,
            Some(_) => {
                return Err(ApiError::bad_request("`outcome` can only be `miss`, for any that was no hit"));
            }
        };
        let search = TextSearch::new(params.given("q")?);
        let limit = params.limit(MAX_RECENT)?;
        let before = params.given("cursor")?.map(str::parse::<u128>).transpose();
        let before =
            before.map_err(|_| ApiError::bad_request("`cursor` must be the `next` of an earlier page"))?;

        // The extra request tells whether there is another page.
        let mut page = self.cache.telemetry.recent.list(limit + 1, |request| {
            !(only_misses && request.outcome.is_hit())
                && before.is_none_or(|before| self.id_of(request) < before)
                && search.matches(request.url())
        });
        let mut next = None;
        if page.len() > limit {
            page.truncate(limit);
            next = page.last().map(|last| self.id_of(last).to_string());
        }
        let now = Instant::now();
        let requests = page.iter().map(|request| self.describe_request(request, now)).collect();
        Ok(reply::json(&RecentReply { requests, next }))
    }

    fn id_of(&self, request: &RecentRequest) -> u128 {
        request.ended.saturating_duration_since(self.started).as_nanos()
    }

    fn describe_request(&self, request: &RecentRequest, now: Instant) -> RequestSummary {
        let (reason, advice) = why(request).unzip();
        RequestSummary {
            id: self.id_of(request).to_string(),
            seconds_ago: now.saturating_duration_since(request.ended).as_secs_f64(),
            method: request.method.to_string(),
            url: request.url().into(),
            url_truncated: request.is_url_truncated,
            upstream: Some(request.upstream()).filter(|name| !name.is_empty()).map(String::from),
            status: request.status.as_u16(),
            outcome: Served::from(request.outcome).name().into(),
            reason: reason.flatten().map(String::from),
            advice,
            entry: request.entry.map(|id| id.to_string()),
            trace_id: request.trace_id.map(|id| id.to_string()),
            seconds: request.took.as_secs_f64(),
            seconds_saved: request.saved.as_secs_f64(),
        }
    }
}

/// `None` for a hit that leaves nothing to explain.
fn why(request: &RecentRequest) -> Option<Reason> {
    let Some(details) = &request.details else {
        let sentence = "A stale hit, while the entry's last refresh had failed.";
        return request.hid_failure.then(|| (None, sentence.into()));
    };
    if let Some(Cause::Problem(name, detail)) = &details.cause {
        return Some((
            Some(name),
            format!("The proxy answered {} because {detail}.", request.status.as_u16()),
        ));
    }
    let Some((upstream, policy)) = &details.route else {
        return Some((None, "The proxy answered this itself.".into()));
    };
    let miss = |why| why_missed(why, details.cause.as_ref(), upstream, policy);
    Some(match request.outcome {
        Outcome::Fetched { why, upstream_status, stored: Err(reason), .. } => {
            let unstored =
                advice::on_response(upstream_status.as_u16(), reason, policy).sentence("Not stored");
            match miss(why) {
                (Some(name), missed) if name != reason.name() => {
                    (Some(reason.name()), format!("{missed} {unstored}"))
                }
                _ => (Some(reason.name()), unstored),
            }
        }
        Outcome::Fetched { why, collapsed: false, .. }
        | Outcome::Revalidated { why, collapsed: false, .. } => miss(why),
        Outcome::Fetched { .. } | Outcome::Revalidated { .. } => {
            (None, "It shared the fetch of another request, which was under way.".into())
        }
        Outcome::Forwarded { why, reason } => {
            let (name, advice) = why_forwarded(&request.method, why, reason, policy);
            (Some(name), advice.sentence("Forwarded"))
        }
        Outcome::StaleIfError { upstream_status: Some(status), .. } => (
            Some("failed"),
            format!("Served stale because the upstream answered {} with an error.", status.as_u16()),
        ),
        Outcome::StaleAfterMaxWait { .. } => {
            (Some("max-wait"), "Served stale because the new response took longer than max_wait.".into())
        }
        _ if request.hid_failure => {
            (Some("failed"), "Served stale because the entry's last fetch had failed.".into())
        }
        _ => (
            Some("busy"),
            "Served stale because the upstream was down, paused or at one of its limits.".into(),
        ),
    })
}

fn why_missed(why: ForwardReason, cause: Option<&Cause>, upstream: &Upstream, policy: &Policy) -> Reason {
    let (name, advice) = match (why, cause) {
        (ForwardReason::Request, _) => (Some("request"), advice::on_newer_response()),
        (_, Some(Cause::MustRevalidate)) => (Some("must-revalidate"), advice::on_must_revalidate()),
        (ForwardReason::Stale, _) => {
            let fix = "set a longer ttl, or a stale_while_revalidate to serve it during the refresh";
            (Some("expired"), Advice::new("its entry was stale", Some(("stale_while_revalidate", fix))))
        }
        (_, Some(Cause::KeyDiffers(part))) => {
            (Some(part.reason()), advice::on_key_part(part, upstream, &[policy]))
        }
        (_, Some(Cause::Varies(variant))) => (Some("vary-miss"), advice::on_vary(Some(variant))),
        (ForwardReason::VaryMiss, _) => (Some("vary-miss"), advice::on_vary(None)),
        (_, Some(Cause::OtherKeys)) => (
            None,
            Advice::new(
                "this URL was stored only for other credentials, another body, or an earlier config",
                None,
            ),
        ),
        (_, Some(Cause::TooLarge)) => {
            (Some(NoCacheReason::TooLarge.name()), advice::on_reason(NoCacheReason::TooLarge))
        }
        (_, Some(Cause::Removed)) => (
            None,
            Advice::new("its entry had expired, or had been purged, evicted or invalidated by a write", None),
        ),
        _ => (None, Advice::new("nothing was stored for it", None)),
    };
    (name, advice.sentence("A miss"))
}

fn why_forwarded(
    method: &Method,
    why: ForwardReason,
    reason: Option<NoCacheReason>,
    policy: &Policy,
) -> (&'static str, Advice) {
    if why == ForwardReason::Method && !method.is_safe() && method.as_str() != "QUERY" {
        return ("write", advice::on_write(method, policy));
    }
    advice::on_bypass(method, why, reason)
}
