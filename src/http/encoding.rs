//! Content codings: which a response has, and which a client takes.

use http::{HeaderMap, HeaderValue, header};

use super::fields;
use crate::model::{Coding, NoCacheReason};

fn named(name: &[u8]) -> Option<Coding> {
    let known = [
        ("gzip", Coding::Gzip),
        ("x-gzip", Coding::Gzip),
        ("deflate", Coding::Deflate),
        ("br", Coding::Brotli),
        ("zstd", Coding::Zstd),
    ];
    let (_, coding) = known.into_iter().find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes()))?;
    Some(coding)
}

fn applied(response: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    fields::members(response, header::CONTENT_ENCODING).filter(|name| !name.eq_ignore_ascii_case(b"identity"))
}

/// The response's coding. It is an error if we could not undo it.
pub fn from_headers(response: &HeaderMap) -> Result<Option<Coding>, NoCacheReason> {
    let mut codings = applied(response);
    let Some(first) = codings.next() else { return Ok(None) };
    match named(first) {
        Some(coding) if codings.next().is_none() => Ok(Some(coding)),
        _ => Err(NoCacheReason::Encoding),
    }
}

/// The response's coding, if it has one that we can undo and may.
pub fn undoable(response: &HeaderMap) -> Option<Coding> {
    let coding = from_headers(response).ok()??;
    if fields::has_member(response, header::CACHE_CONTROL, "no-transform") {
        return None;
    }
    Some(coding)
}

pub fn is_opaque(response: &HeaderMap) -> bool {
    applied(response).next().is_some() && undoable(response).is_none()
}

/// A client that sends no Accept-Encoding gets no coding: few of those could decode one.
pub fn is_accepted(coding: Coding, accept_encoding: Option<&HeaderValue>) -> bool {
    let choices =
        || fields::split(accept_encoding.map_or(&[], HeaderValue::as_bytes), b',').map(fields::weighted);
    let choice = choices()
        .find(|(name, _)| named(name) == Some(coding))
        .or_else(|| choices().find(|(name, _)| *name == b"*"));
    choice.is_some_and(|(_, weight)| weight > 0)
}

/// Makes the headers describe the decoded body.
pub fn describe_decoded(headers: &mut HeaderMap) {
    fields::remove_where(headers, |name| {
        matches!(
            name.as_str(),
            "content-encoding"
                | "content-length"
                | "accept-ranges"
                | "content-md5"
                | "content-digest"
                | "repr-digest"
                | "digest"
        )
    });
    let strong = headers.get(header::ETAG).filter(|etag| !etag.as_bytes().starts_with(b"W/"));
    if let Some(Ok(weak)) = strong.map(|etag| HeaderValue::from_bytes(&[b"W/", etag.as_bytes()].concat())) {
        headers.insert(header::ETAG, weak);
    }
    if !fields::has_member(headers, header::VARY, "accept-encoding") {
        headers.append(header::VARY, HeaderValue::from_static("Accept-Encoding"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_coding_is_accepted_by_name_or_by_star_unless_weighed_at_zero() {
        let accepts = |value| is_accepted(Coding::Gzip, Some(&HeaderValue::from_static(value)));
        assert!(accepts("br, GZIP;q=0.1") && accepts("*"));
        assert!(!accepts("br") && !accepts("gzip;q=0, *") && !accepts(""));
        assert!(!is_accepted(Coding::Gzip, None));
    }
}
