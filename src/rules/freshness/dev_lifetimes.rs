//! How long `staleway dev` keeps a GET response fresh, where one fixed `ttl` would show a developer old data.
//!
//! An entry is first given the configured lifetimes, like any other. These functions then shorten them.

use std::time::Duration;

use http::{HeaderMap, Method};

use super::lifetime::{self, Lifetime};
use crate::http::directives::Directives;
use crate::http::fields;
use crate::model::{Entry, Note, StaleUse};
use crate::policy::Policy;
use crate::rules::request_kind;

const MIN_TTL: Duration = Duration::from_secs(1);
/// A response is fresh for this fraction of the time that it has been seen unchanged.
const UNCHANGED_DIVISOR: u32 = 10;
const ASSET_TYPES: [&str; 8] = [
    "text/html",
    "application/xhtml+xml",
    "text/css",
    "text/javascript",
    "application/javascript",
    "application/x-javascript",
    "text/ecmascript",
    "application/ecmascript",
];

/// Whether this is HTML, JavaScript or CSS that keeps the origin's lifetimes.
pub fn follows_origin(policy: &Policy, method: &Method, headers: &HeaderMap) -> bool {
    policy.assets_follow_origin
        && !request_kind::carries_body(method)
        && ASSET_TYPES.iter().any(|asset| fields::is_media_type(headers, asset))
}

/// Whether the entry has the configured `ttl`. Those that are only kept for offline use do not.
fn has_configured_ttl(entry: &Entry) -> bool {
    let freshness = &entry.freshness;
    freshness.ttl_from_config && freshness.soft_purge.is_none() && entry.status.as_u16() < 400
}

/// Gives an asset the lifetime that its headers state, or none. It may still be served while the upstream is
/// unreachable. An error response is passed on, because that is how a dev server reports a failed build.
pub fn follow_origin(policy: &Policy, method: &Method, headers: &HeaderMap, entry: &mut Entry) {
    if !follows_origin(policy, method, headers) || !has_configured_ttl(entry) {
        return;
    }
    let directives = Directives::from_headers(headers);
    let received = entry.timing.response_time;
    let is_reusable = !directives.no_store && !directives.no_cache;
    let fresh_until = match lifetime::lifetime(entry.status, headers, &directives, received) {
        Some(Lifetime::Stated(lifetime)) if is_reusable => received.max(entry.timing.age_zero + lifetime),
        _ => received,
    };
    let allows_stale = is_reusable && !directives.must_revalidate && !directives.proxy_revalidate;
    let window_end = |window: Option<Duration>| match window {
        Some(window) if allows_stale => fresh_until + window,
        _ => fresh_until,
    };

    let freshness = &mut entry.freshness;
    freshness.stale_if_unreachable = freshness.sie_until > freshness.fresh_until;
    freshness.end_freshness_at(fresh_until);
    freshness.swr_until = window_end(directives.stale_while_revalidate);
    freshness.sie_until = window_end(directives.stale_if_error);
    freshness.stale_use = StaleUse::InWindows;
    freshness.for_waiters = freshness.swr_until > received;
}

/// Notes for how long `new` has had the body of the entries before it, and sets its lifetime by that.
pub fn track_changes(policy: &Policy, method: &Method, new: &mut Entry, old: Option<&Entry>) {
    if !policy.ttl_follows_changes {
        return;
    }
    if let Some(old) = old
        && old.status == new.status
        && (old.body_id == new.body_id || old.content == new.content)
    {
        let unchanged = unchanged_for(old) + new.timing.response_time.since(old.timing.response_time);
        Note::UnchangedFor.add(&mut new.labels, unchanged.as_millis());
    }
    follow_changes(policy, method, &new.headers.to_map(), new);
}

/// Shortens the configured lifetime to a share of the time that the body has been seen unchanged.
pub fn follow_changes(policy: &Policy, method: &Method, headers: &HeaderMap, entry: &mut Entry) {
    let applies = policy.ttl_follows_changes
        && has_configured_ttl(entry)
        && !request_kind::carries_body(method)
        && !follows_origin(policy, method, headers);
    if applies {
        let ttl = (unchanged_for(entry) / UNCHANGED_DIVISOR).max(MIN_TTL).min(entry.freshness_lifetime());
        entry.freshness.end_freshness_at(entry.timing.response_time + ttl);
    }
}

fn unchanged_for(entry: &Entry) -> Duration {
    let milliseconds = Note::UnchangedFor.get(entry.labels.tags()).and_then(|text| text.parse().ok());
    Duration::from_millis(milliseconds.unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{CacheKey, Freshness, ResourceId, StoredBody, Timestamp};

    /// Fetches `body` at this second, and gives the entry with its lifetime in seconds.
    fn fetch(method: &Method, second: u64, body: &'static str, old: Option<&Entry>) -> (Entry, u64) {
        let policy = Policy { ttl_follows_changes: true, ..Policy::default() };
        let mut entry = Entry::new(CacheKey([0; 32]), ResourceId { upstream: "api".into(), url: "/".into() });
        entry.content = StoredBody::Contiguous(body.into());
        entry.timing.response_time = Timestamp::from_millis(second * 1000);
        let fresh_until = Timestamp::from_millis((second + 600) * 1000);
        entry.freshness = Freshness { fresh_until, ttl_from_config: true, ..Freshness::default() };
        track_changes(&policy, method, &mut entry, old);
        let ttl = entry.freshness_lifetime().as_secs();
        (entry, ttl)
    }

    #[test]
    fn a_lifetime_is_a_tenth_of_the_time_unchanged_from_a_second_to_the_ttl() {
        let mut old = None;
        for (second, body, expected) in [
            (0, "a", 1),
            (5, "a", 1),
            (9, "a", 1),
            (30, "a", 3),
            (9000, "a", 600),
            (9600, "b", 1),
            (9700, "b", 10),
        ] {
            let (entry, ttl) = fetch(&Method::GET, second, body, old.as_ref());
            assert_eq!(ttl, expected, "at {second} s");
            old = Some(entry);
        }
        assert_eq!(fetch(&Method::POST, 0, "a", None).1, 600);
    }
}
