//! What `staleway dev` keeps beyond a cache's entries, and what its writes do to them.
//!
//! A last resort is an entry that is served only offline, or when a new fetch fails.

use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};

use super::freshness::storability::StorabilityCheck;
use super::key::query;
use super::request_kind;
use crate::http::{cookies, paths};
use crate::model::{Entry, Freshness, Note, Paths, Scope, SoftPurge, StaleUse, Timestamp};
use crate::policy::{Policy, SetCookie, Sharing, Upstream};

/// Of a deeper path, only this many levels above it are named one by one.
const MAX_LEVELS: usize = 32;
/// In characters.
const MAX_COOKIE_NAMES: usize = 200;

pub fn last_resort(at: Timestamp) -> SoftPurge {
    SoftPurge { at, last_resort: true }
}

/// The freshness of a response that may not be reused, such as a 404, a 302 or a login page, but that an app
/// needs in order to run offline.
pub fn offline_freshness(check: &StorabilityCheck<'_>) -> Option<Freshness> {
    let StorabilityCheck { policy, status, timing, is_error, .. } = *check;
    let is_denial = matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
    let is_wanted = match policy.sharing {
        Sharing::Origin => false,
        Sharing::PerCaller => true,
        // One bad token must not replace what all the others replay.
        Sharing::Everyone => !is_denial,
    };
    let is_forbidden =
        policy.set_cookie == SetCookie::Bypass && cookies::are_set(check.headers, &policy.ignore_cookies);
    let lifetimes = &policy.lifetimes;
    let records = policy.records_uncacheable && lifetimes.override_origin && is_wanted && !is_forbidden;
    let sie_until = timing.response_time + lifetimes.stale_if_error.unwrap_or(Duration::ZERO);
    if !records || is_error || status.is_server_error() {
        return None;
    }
    Some(Freshness {
        fresh_until: timing.response_time,
        swr_until: timing.response_time,
        sie_until,
        discard_at: sie_until + lifetimes.keep,
        stale_use: StaleUse::InWindows,
        for_credentials: true,
        ttl_from_config: true,
        policy_hash: policy.hash,
        soft_purge: Some(last_resort(timing.response_time)),
        ..Freshness::default()
    })
}

/// A browser sends every cookie of `localhost` to every port, so having one does not mean being logged in.
/// A response that changes its cookies may be a step of a login, which a replay would leave out.
pub fn refetch_if_login(
    policy: &Policy,
    request: &HeaderMap,
    response: &HeaderMap,
    freshness: &mut Freshness,
    at: Timestamp,
) {
    if policy.refetches_logins
        && policy.sharing == Sharing::PerCaller
        && cookies::are_set(response, &policy.ignore_cookies)
        && cookies::sent(request, &policy.ignore_cookies).next().is_some()
    {
        freshness.apply(last_resort(at));
        freshness.for_waiters = false;
    }
}

/// Notes on a recording what writes and `explain` need to know of it later.
pub fn add_notes(policy: &Policy, method: &Method, response: &HeaderMap, entry: &mut Entry) {
    if policy.soft_purges_on_write && request_kind::carries_body(method) {
        Note::ReadWithBody.add(&mut entry.labels, "");
    }
    if policy.refetches_logins && entry.freshness.soft_purge.is_some() {
        let names = cookies::names_set(response, &policy.ignore_cookies).join(", ");
        if !names.is_empty() {
            Note::SetsCookie.add(&mut entry.labels, format_args!("{names:.MAX_COOKIE_NAMES$}"));
        }
    }
}

/// The path of `target`, those above it and those below it, each with any query.
pub fn related_paths(upstream: &Upstream, target: &str) -> Scope {
    let path = paths::normalise(query::split(target).0);
    let path = path.trim_end_matches('/');
    let above = path.match_indices('/').take(MAX_LEVELS).map(|(end, _)| literal(path.split_at(end).0));
    let mut globs: Vec<String> = above.flat_map(|path| [format!("{path}/"), path]).collect();
    globs.retain(|glob| !glob.is_empty());
    globs.push(format!("{}/**", literal(path)));
    let mount = upstream.mount.as_str().into();
    match Paths::new(globs.iter().map(String::as_str)) {
        Ok(paths) => Scope::Paths { mount, paths },
        Err(_) => Scope::Prefix(mount),
    }
}

/// A glob that matches `path` alone.
pub fn literal(path: &str) -> String {
    let mut glob = String::new();
    for character in path.chars() {
        if "*?[]{}\\".contains(character) {
            glob.push('\\');
        }
        glob.push(character);
    }
    glob
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::model::{Purge, ResourceId};

    #[test]
    fn a_write_affects_what_is_above_and_below_it_and_nothing_beside_it() {
        let config = Config::from_toml("[upstreams.api]\nurl = 'http://api.test'\nmount = '/m'").unwrap();
        for (written, url, expected) in [
            ("/a/1?x", "/m/a/1?y", true),
            ("/a/1", "/m/a/1/b/c", true),
            ("/a/1/", "/m/a/1", true),
            ("/a/1", "/m/a?page=2", true),
            ("/a/1", "/m/a/", true),
            ("/a/1", "/m/", true),
            ("/", "/m/b/c", true),
            ("", "/m?query", true),
            ("/a/1", "/m/a/10", false),
            ("/a/1", "/m/a/2", false),
            ("/a/1", "/m/b", false),
            ("/a/*", "/m/a/2", false),
            ("/a/*", "/m/a/*/b", true),
            ("/a[/1", "/m/b", false),
        ] {
            let purge = Purge {
                upstream: None,
                scope: related_paths(&config.upstreams[0], written),
                soft_purge: None,
            };
            let resource = ResourceId { upstream: "api".into(), url: url.into() };
            assert_eq!(purge.covers(&(&resource, &[][..])), expected, "{written} and {url}");
        }
    }
}
