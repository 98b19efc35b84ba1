//! A client's conditions, evaluated against a response that we hold (RFC 9110, 13; RFC 9111, 4.3.2).

use std::time::Duration;

use http::{HeaderMap, HeaderName, header};

use super::{dates, fields};

/// The request headers that the cache answers by itself.
pub const ANSWERED_HERE: [HeaderName; 4] =
    [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::IF_RANGE, header::RANGE];

/// How the ETag of a list that was patched here starts. The upstream knows nothing of it.
pub const OWN_ETAG: &str = "\"staleway-";

pub fn is_own_etag(etag: &[u8]) -> bool {
    etag.starts_with(OWN_ETAG.as_bytes())
}

pub fn weakly_equal(a: &[u8], b: &[u8]) -> bool {
    a.strip_prefix(b"W/").unwrap_or(a) == b.strip_prefix(b"W/").unwrap_or(b)
}

pub fn is_not_modified(request: &HeaderMap, response: &HeaderMap) -> bool {
    if request.contains_key(header::IF_NONE_MATCH) {
        let etag = response.get(header::ETAG);
        let matches = |tag: &[u8]| tag == b"*" || etag.is_some_and(|etag| weakly_equal(tag, etag.as_bytes()));
        return fields::members(request, header::IF_NONE_MATCH).any(matches);
    }
    let Some(since) = dates::from_headers(request, header::IF_MODIFIED_SINCE) else { return false };
    // A patched list has changed since its Date.
    let is_patched = response.get(header::ETAG).is_some_and(|etag| is_own_etag(etag.as_bytes()));
    let date = || if is_patched { None } else { dates::from_headers(response, header::DATE) };
    let modified = dates::from_headers(response, header::LAST_MODIFIED).or_else(date);
    modified.is_some_and(|modified| modified <= since)
}

/// `If-Range` holds only on a strong validator.
pub fn allows_range(request: &HeaderMap, response: &HeaderMap) -> bool {
    let Some(condition) = request.get(header::IF_RANGE) else { return true };
    if condition.as_bytes().starts_with(b"\"") {
        return response.get(header::ETAG) == Some(condition);
    }
    let (Some(modified), Some(date)) =
        (dates::from_headers(response, header::LAST_MODIFIED), dates::from_headers(response, header::DATE))
    else {
        return false;
    };
    dates::parse(condition.as_bytes()) == Some(modified) && date.since(modified) >= Duration::from_secs(1)
}

/// Drops what describes a body that a 304 does not carry (RFC 9110, 15.4.5).
pub fn describe_not_modified(headers: &mut HeaderMap) {
    fields::remove_where(headers, |name| {
        matches!(
            name.as_str(),
            "content-length" | "content-type" | "content-encoding" | "content-language" | "trailer"
        )
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::header_map as headers;

    const MONDAY: &str = "Mon, 07 Nov 1994 00:00:00 GMT";
    const TUESDAY: &str = "Tue, 08 Nov 1994 00:00:00 GMT";

    fn stored() -> HeaderMap {
        headers(&[("etag", r#""a,b""#), ("last-modified", MONDAY), ("date", TUESDAY)])
    }

    #[test]
    fn if_none_match_is_weak_and_goes_before_the_date() {
        let not_modified = |request| is_not_modified(&headers(request), &stored());
        assert!(not_modified(&[("if-none-match", r#""x", W/"a,b""#)]));
        assert!(not_modified(&[("if-modified-since", MONDAY)]));
        assert!(!not_modified(&[("if-none-match", r#""x""#), ("if-modified-since", TUESDAY)]));
    }

    #[test]
    fn if_range_is_strong_and_exact() {
        let allows = |condition| allows_range(&headers(&[("if-range", condition)]), &stored());
        assert!(allows(r#""a,b""#) && allows(MONDAY));
        assert!(!allows(r#"W/"a,b""#) && !allows(TUESDAY));
    }
}
