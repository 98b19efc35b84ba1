//! A request under `--offline`: its recording, or why there is none.

use std::cmp::Reverse;

use crate::cache::{Cache, CacheRequest, CacheResponse};
use crate::http::paths;
use crate::model::{ForwardReason, IndexRange};
use crate::policy::Sharing;
use crate::proxy::request::classify::{BypassReason, Disposition};
use crate::proxy::response::problem::Problem;
use crate::rules::key::query;
use crate::rules::{dev_mode, request_kind};

/// These bound the search for the nearest recording.
const MAX_LISTED: usize = 20_000;
const MAX_COMPARED: usize = 200;
const MAX_COMPARED_LENGTH: usize = 256;

pub async fn replay(
    cache: &Cache,
    cache_request: &CacheRequest,
    disposition: Disposition,
) -> Result<CacheResponse, Problem> {
    let is_write = disposition == Disposition::Write;
    let cause = match disposition.bypass_reason() {
        _ if is_write => advice_on_write(cache_request),
        Some(BypassReason { detail: Some(reason), .. }) => {
            format!("such a request is never recorded ({})", reason.name())
        }
        Some(BypassReason { forward: ForwardReason::Method, .. }) => {
            "its method is not among the route's `methods`".into()
        }
        Some(_) => "its route has `cache = false`; record and replay with --set cache=true".into(),
        None => match cache.replay(cache_request).await {
            Some(reply) => return Ok(reply),
            None => why_missing(cache, cache_request),
        },
    };
    let mount = &cache_request.backend.upstream.mount;
    let target = query::shown(&cache_request.policy, &cache_request.target);
    let detail =
        format!("offline, and there is no recording of {} {mount}{target}: {cause}", cache_request.method);
    tracing::warn!("{}", detail.replace(char::is_control, " "));
    Err(Problem::NotRecorded(detail))
}

/// A route must name the one path: listing POST for a whole upstream would answer real writes from the cache.
fn advice_on_write(request: &CacheRequest) -> String {
    let mut advice = "it is a write, which only `staleway record` records".to_owned();
    let upstream = &request.backend.upstream;
    if request.method == http::Method::POST && upstream.preset.is_none() && !request.policy.writes {
        let path = paths::normalise(query::split(&request.target).0);
        let glob = toml::Value::from(dev_mode::literal(if path.is_empty() { "/" } else { &path }));
        advice += &format!(
            "; if this call only reads, record it with a route for that path alone: \
             [[upstreams.{}.routes]] with path = {glob} and methods = ['GET', 'POST']",
            upstream.name
        );
    }
    advice
}

fn why_missing(cache: &Cache, cache_request: &CacheRequest) -> String {
    let recorded = |span| {
        let all = cache.store.list(&span, None, MAX_LISTED, cache.now()).into_iter();
        all.filter(|it| it.upstream == *cache_request.resource.upstream).map(|it| it.url).collect::<Vec<_>>()
    };
    let url = &cache_request.resource.url;
    if recorded(IndexRange::Url(url.clone())).is_empty() {
        return match nearest(
            url,
            recorded(IndexRange::Prefix(cache_request.backend.upstream.mount.as_str().into())),
        ) {
            Some(nearest) => format!("the nearest recorded is {nearest}"),
            None => "nothing is recorded for this upstream; run once without --offline".into(),
        };
    }
    let body = if request_kind::carries_body(&cache_request.method) { "another body, " } else { "" };
    let others = format!("{body}other headers or another upstream URL");
    // The sharing mode is part of the key, so changing it for the replay alone finds nothing.
    match cache_request.policy.sharing {
        Sharing::Everyone => format!(
            "{url} was recorded without --sharing everyone, or with {others}; record it again with these flags"
        ),
        _ => format!(
            "{url} was recorded for another caller, or with {others}; \
             to replay with any credentials, use --sharing everyone both to record and to replay"
        ),
    }
}

/// The path counts before the query.
fn nearest(url: &str, mut recorded: Vec<String>) -> Option<String> {
    recorded.dedup();
    recorded.sort_by_cached_key(|other| {
        Reverse(url.bytes().zip(other.bytes()).take_while(|(a, b)| a == b).count())
    });
    let start = |text: &str| text.chars().take(MAX_COMPARED_LENGTH).collect::<String>();
    let distance = |a, b| strsim::levenshtein(&start(a), &start(b));
    let (path, parameters) = query::split(url);
    let nearest = recorded.iter().take(MAX_COMPARED).min_by_key(|other| {
        let other = query::split(other);
        (distance(path, other.0), distance(parameters, other.1))
    });
    nearest.cloned()
}
