//! The one use of http-cache-semantics: RFC 9111's storability and freshness lifetime.
//!
//! Its parsers misread real headers (letter case, quotes, duplicates, overflow, older date formats), so it is
//! shown a canonical head built from our own parse, with no credentials, cookies or age.

use std::time::Duration;

use http::{HeaderMap, Request, Response, StatusCode, header};
use http_cache_semantics::{CacheOptions, CachePolicy};

use crate::http::dates;
use crate::http::directives::Directives;
use crate::model::Timestamp;

const MAX_HEURISTIC: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    Stated(Duration),
    /// A tenth of the time since `Last-Modified`; zero without one.
    Heuristic(Duration),
}

/// `None` where the status may not be stored without explicit freshness.
pub fn lifetime(
    status: StatusCode,
    headers: &HeaderMap,
    directives: &Directives,
    response_time: Timestamp,
) -> Option<Lifetime> {
    // A stated age makes any status storable (RFC 9111, 3 and 4.2.1), so the library is skipped.
    // `library_tests` checks that it would give the same lifetime.
    if let Some(age) = directives.s_maxage.or(directives.max_age) {
        return Some(Lifetime::Stated(age));
    }
    let date = dates::sent_at(headers).unwrap_or(response_time);
    let mut head = Response::new(());
    let fields = head.headers_mut();
    fields.insert(header::DATE, dates::format(date));

    let stated = if headers.contains_key(header::EXPIRES) && !directives.targeted {
        let agreed =
            headers.get_all(header::EXPIRES).iter().all(|line| Some(line) == headers.get(header::EXPIRES));
        let expires = if agreed { dates::from_headers(headers, header::EXPIRES) } else { None };
        fields.insert(header::EXPIRES, dates::format(expires.unwrap_or(date)));
        true
    } else {
        if let Some(modified) = dates::from_headers(headers, header::LAST_MODIFIED) {
            fields.insert(header::LAST_MODIFIED, dates::format(modified));
        }
        false
    };
    // The library refuses most statuses even where the response allows storing them.
    *head.status_mut() = if stated || directives.public { StatusCode::OK } else { status };

    let policy = CachePolicy::new_options(&Request::new(()), &head, date.into(), CacheOptions::default());
    let lifetime = policy.time_to_live(date.into());
    let lifetime =
        if stated { Lifetime::Stated(lifetime) } else { Lifetime::Heuristic(lifetime.min(MAX_HEURISTIC)) };
    if policy.is_storable() { Some(lifetime) } else { None }
}
