//! Revalidation: conditional requests, and updating an entry from the response (RFC 9111, 4.3).

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::http::{conditionals, digests, fields};
use crate::model::Entry;

/// Makes a request conditional on the entry. False if the entry has no validator.
pub fn add_conditions(request: &mut HeaderMap, entry: &Entry) -> bool {
    if entry.timing.revision > 0 {
        return false;
    }
    let mut added = false;
    for (validator, condition) in
        [(header::ETAG, header::IF_NONE_MATCH), (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE)]
    {
        if let Some(Ok(value)) = entry.headers.get(&validator).as_deref().map(HeaderValue::from_bytes) {
            request.insert(condition, value);
            added = true;
        }
    }
    added
}

/// Whether a 304 is about this entry, and not of some other representation.
pub fn is_confirmed_by_304(entry: &Entry, response: &HeaderMap) -> bool {
    match (entry.headers.get(&header::ETAG), response.get(header::ETAG)) {
        (Some(stored), Some(sent)) => conditionals::weakly_equal(&stored, sent.as_bytes()),
        _ => true,
    }
}

/// Whether a 200 to a HEAD describes this entry (RFC 9111, 4.3.5).
pub fn is_confirmed_by_head(entry: &Entry, response: &HeaderMap) -> bool {
    let validators = [header::ETAG, header::LAST_MODIFIED];
    let agrees = |name: &HeaderName| {
        response.get(name).is_none_or(|sent| entry.headers.get(name).as_deref() == Some(sent.as_bytes()))
    };
    let length = response.get(header::CONTENT_LENGTH).and_then(|length| fields::number(length.as_bytes()));
    // An origin that states neither freshness nor a validator has confirmed nothing.
    let is_evidence =
        !entry.freshness.ttl_from_config || validators.iter().any(|name| response.contains_key(name));
    is_evidence && validators.iter().all(agrees) && length.is_none_or(|length| length == entry.content.len())
}

/// The entry's headers, updated by those of a response that confirmed it (RFC 9111, 3.2).
pub fn updated_headers(entry: &Entry, response: &HeaderMap) -> HeaderMap {
    let mut headers = entry.headers.to_map();
    let describes_stored_bytes = |name: &HeaderName| {
        matches!(name.as_str(), "content-length" | "content-encoding" | "content-range")
            || digests::is_digest(name)
    };
    // A weak ETag on compressed bytes must not turn strong.
    let is_kept = |name: &HeaderName| {
        describes_stored_bytes(name) || (name == header::ETAG && entry.headers.get(name).is_some())
    };
    for name in response.keys().filter(|name| !is_kept(name)) {
        headers.remove(name);
        for value in response.get_all(name) {
            headers.append(name.clone(), value.clone());
        }
    }
    headers
}
