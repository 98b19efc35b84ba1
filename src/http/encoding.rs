//! Content codings: which a response has, and which a client takes.

use http::{HeaderMap, HeaderValue, header};

use super::{digests, fields, signatures};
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

/// Whether a request, as it went upstream, asked for `coding`.
fn was_asked_for(coding: Coding, request: &HeaderMap) -> bool {
    request.get_all(header::ACCEPT_ENCODING).iter().any(|line| is_accepted(coding, Some(line)))
}

pub fn is_negotiated(response: &HeaderMap) -> bool {
    fields::has_member(response, header::VARY, "accept-encoding")
}

/// The coding to undo for a client that does not accept it. A coding that nobody asked for belongs to the object
/// itself, as in an object store, and stays where a client may verify the bytes.
pub fn to_undo(request: &HeaderMap, response: &HeaderMap) -> Option<Coding> {
    let coding = undoable(response)?;
    let may_be_verified = digests::are_present(response) || signatures::is_signed(request);
    if may_be_verified && !was_asked_for(coding, request) { None } else { Some(coding) }
}

/// Whether only the upstream can tell what a client that does not accept this response's coding should get: the
/// bytes have a checksum, and nothing says whether the coding was negotiated or belongs to the object.
pub fn may_belong_to_object(request: &HeaderMap, response: &HeaderMap) -> bool {
    undoable(response).is_some_and(|coding| was_asked_for(coding, request))
        && digests::are_present(response)
        && !is_negotiated(response)
}

/// Removes the headers that are only true of the body's original bytes.
pub fn describe_changed(headers: &mut HeaderMap) {
    fields::remove_where(headers, |name| {
        name == header::CONTENT_LENGTH || name == header::ACCEPT_RANGES || digests::is_digest(name)
    });
}

/// Makes the headers describe the decoded body. It returns whether that made a strong ETag weak.
pub fn describe_decoded(headers: &mut HeaderMap) -> bool {
    describe_changed(headers);
    headers.remove(header::CONTENT_ENCODING);
    if !is_negotiated(headers) {
        headers.append(header::VARY, HeaderValue::from_static("Accept-Encoding"));
    }
    let strong = headers.get(header::ETAG).filter(|etag| !etag.as_bytes().starts_with(b"W/"));
    let Some(Ok(weak)) = strong.map(|etag| HeaderValue::from_bytes(&[b"W/", etag.as_bytes()].concat()))
    else {
        return false;
    };
    headers.insert(header::ETAG, weak);
    true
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
