//! Seeded property tests: where our own code decides without http-cache-semantics, the two give the same answer.
//!
//! That is the lifetime from `max-age` or `s-maxage`, the directives that forbid storing, and each request's reuse
//! decision. The headers are spelled canonically, because the library misreads other spellings.

use std::time::Duration;

use fastrand::Rng;
use http::{HeaderMap, Request, Response, StatusCode, header};
use http_cache_semantics::{BeforeRequest, CacheOptions, CachePolicy};

use super::lifetime::{Lifetime, lifetime};
use super::reuse::Reuse;
use super::storability::StorabilityCheck;
use super::{age, reuse};
use crate::http::directives::{Directives, RequestCacheControl};
use crate::http::{dates, header_map};
use crate::model::{CacheKey, CredentialHash, Entry, ResourceId, Timestamp};
use crate::policy::Policy;

const NOW: Timestamp = Timestamp::from_millis(1_700_000_000_000);
const CASES: u64 = 5000;

/// The statuses that the library can store. RFC 9111 allows any status with a stated lifetime, and so do we.
const STATUSES: [u16; 14] = [200, 203, 204, 300, 301, 302, 303, 307, 308, 404, 405, 410, 414, 501];

/// An even number of seconds, small enough that two of them are often equal.
fn seconds(rng: &mut Rng) -> u64 {
    rng.u64(0..12) * 10
}

/// A `Cache-Control` header in which each of `directives` appears one time in four.
fn some_of(rng: &mut Rng, directives: &[&str]) -> HeaderMap {
    let mut chosen = Vec::new();
    for directive in directives {
        if rng.u8(0..4) == 0 {
            chosen.push(*directive);
        }
    }
    rng.shuffle(&mut chosen);
    header_map(&[("cache-control", &chosen.join(", "))])
}

/// Response headers with a validator, some sources of a lifetime, and some of `flags`.
fn response_headers(rng: &mut Rng, flags: &[&str]) -> HeaderMap {
    let max_age = format!("max-age={}", seconds(rng));
    let s_maxage = format!("s-maxage={}", seconds(rng));
    let mut headers = some_of(rng, &[flags, &[&max_age, &s_maxage]].concat());
    headers.insert(header::DATE, dates::format(NOW));
    headers.insert(header::ETAG, "\"1\"".parse().unwrap());
    if rng.bool() {
        headers.insert(header::EXPIRES, dates::format(NOW + Duration::from_secs(seconds(rng))));
    }
    if rng.bool() {
        headers.insert(header::LAST_MODIFIED, dates::format(NOW - Duration::from_secs(10 * seconds(rng))));
    }
    headers
}

fn request(headers: &HeaderMap) -> Request<()> {
    let mut request = Request::new(());
    request.headers_mut().clone_from(headers);
    request
}

fn library(request_headers: &HeaderMap, status: StatusCode, headers: &HeaderMap) -> CachePolicy {
    let mut response = Response::new(());
    *response.status_mut() = status;
    response.headers_mut().clone_from(headers);
    CachePolicy::new_options(&request(request_headers), &response, NOW.into(), CacheOptions::default())
}

/// The entry that we store for a 200, if any.
fn store(policy: &Policy, caller: CredentialHash, headers: &HeaderMap) -> Option<Entry> {
    let timing = age::timing(headers, NOW, NOW, NOW);
    let check = StorabilityCheck {
        policy,
        caller,
        has_secret: false,
        status: StatusCode::OK,
        headers,
        timing,
        is_error: false,
    };
    let freshness = check.evaluate().ok()?;
    let resource = ResourceId { upstream: "test".into(), url: "/".into() };
    Some(Entry { timing, freshness, ..Entry::new(CacheKey([0; 32]), resource) })
}

#[test]
fn a_stated_lifetime_is_the_one_that_the_library_computes() {
    let mut compared = 0;
    for seed in 0..CASES {
        let rng = &mut Rng::with_seed(seed);
        let status = StatusCode::from_u16(rng.choice(STATUSES).unwrap()).unwrap();
        let headers = response_headers(rng, &["public", "must-revalidate", "immutable"]);
        let directives = Directives::from_headers(&headers);
        if directives.max_age.is_none() && directives.s_maxage.is_none() {
            continue;
        }
        let expected = library(&HeaderMap::new(), status, &headers).time_to_live(NOW.into());
        let ours = lifetime(status, &headers, &directives, NOW);
        assert_eq!(ours, Some(Lifetime::Stated(expected)), "seed {seed}: {status} {headers:?}");
        compared += 1;
    }
    assert!(compared > CASES / 4);
}

#[test]
fn a_response_is_stored_exactly_when_the_library_allows_it() {
    let policy = Policy::from_toml("");
    let flags = ["public", "private", "no-store", "no-cache", "must-revalidate", "proxy-revalidate"];
    for seed in 0..CASES {
        let rng = &mut Rng::with_seed(seed);
        let headers = response_headers(rng, &flags);
        let (caller, sent) = if rng.bool() {
            (CredentialHash(1), header_map(&[("authorization", "Bearer a")]))
        } else {
            (CredentialHash::ANONYMOUS, HeaderMap::new())
        };
        let expected = library(&sent, StatusCode::OK, &headers).is_storable();
        assert_eq!(store(&policy, caller, &headers).is_some(), expected, "seed {seed}: {sent:?} {headers:?}");
    }
}

/// The inputs leave out the cases where we differ on purpose:
/// - A request's `max-age=0` always revalidates, and its `min-fresh=0` rejects a stale response.
/// - `max-stale` includes its limit, so it is odd here while every other time is even.
/// - `max-stale` does not override a response's `s-maxage` or `no-cache` (RFC 9111, 4.2.4).
/// - A response with no lifetime at all is stale from its arrival, whatever its `Age`.
/// - The library treats a response with `proxy-revalidate` as never fresh.
#[test]
fn an_entry_is_reused_exactly_when_the_library_allows_it() {
    let policy = Policy::from_toml("");
    let mut seen = Vec::new();
    for seed in 0..CASES {
        let rng = &mut Rng::with_seed(seed);
        let mut headers = response_headers(rng, &["public", "no-cache", "must-revalidate"]);
        let directives = Directives::from_headers(&headers);
        let has_lifetime =
            lifetime(StatusCode::OK, &headers, &directives, NOW) != Some(Lifetime::Heuristic(Duration::ZERO));
        if has_lifetime && rng.bool() {
            headers.insert(header::AGE, seconds(rng).into());
        }
        let max_age = format!("max-age={}", seconds(rng) + 10);
        let min_fresh = format!("min-fresh={}", seconds(rng) + 10);
        let max_stale = format!("max-stale={}", seconds(rng) + 1);
        let mut offered = vec!["no-cache", &max_age, &min_fresh];
        if directives.s_maxage.is_none() && !directives.no_cache {
            offered.push(if rng.bool() { &max_stale } else { "max-stale" });
        }
        let sent = some_of(rng, &offered);
        let now = NOW + Duration::from_secs(seconds(rng));

        let entry = store(&policy, CredentialHash::ANONYMOUS, &headers).unwrap();
        let ours = reuse::decide(&entry, &RequestCacheControl::from_headers(&sent), now);
        let stored = library(&HeaderMap::new(), StatusCode::OK, &headers);
        let expected = matches!(stored.before_request(&request(&sent), now.into()), BeforeRequest::Fresh(_));
        let is_reused = !matches!(ours, Reuse::Validate(_));
        assert_eq!(is_reused, expected, "seed {seed}: {ours:?} for {sent:?} and {headers:?}");
        seen.push(ours);
    }
    assert!(seen.contains(&Reuse::Fresh) && seen.contains(&Reuse::StaleOnRequest));
}
