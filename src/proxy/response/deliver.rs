//! Fitting a whole response to one request: its encoding, its conditions, its range, or its head alone.
//!
//! [`DeliveryOptions`] notes what the client asked for, and [`reply`] applies that to a response of the cache.

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use hyper::ext::ReasonPhrase;

use crate::cache::{CacheResponse, ResponseBody, decode};
use crate::http::ranges::Selection;
use crate::http::{conditionals, digests, encoding, fields, ranges, signatures};
use crate::proxy::request::header_flags::HeaderFlags;
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::finalize::{ProxyResponse, WeakenedEtag};

/// What the client itself asked for, before any configured header replaced its own.
pub struct DeliveryOptions {
    is_head: bool,
    has_conditions: bool,
    rewrites_urls: bool,
    accept_encoding: Option<HeaderValue>,
}

impl DeliveryOptions {
    pub fn new(head: &Parts, flags: HeaderFlags, rewrites_urls: bool) -> Self {
        let mut lines = head.headers.get_all(header::ACCEPT_ENCODING).iter();
        let join = |list: HeaderValue, line: &HeaderValue| {
            HeaderValue::from_bytes(&[list.as_bytes(), line.as_bytes()].join(&b',')).unwrap_or(list)
        };
        let accept_encoding = lines.next().map(|first| lines.fold(first.clone(), join));
        Self {
            is_head: head.method == Method::HEAD,
            has_conditions: flags.conditions,
            rewrites_urls,
            accept_encoding,
        }
    }
}

pub fn reply(reply: CacheResponse, delivery: &DeliveryOptions, request: &HeaderMap) -> ProxyResponse {
    let CacheResponse { mut status, mut headers, mut extensions, mut body, coding, outcome, cache_use } =
        reply;
    let original_status = status;
    let has_whole_body =
        !matches!(status.as_u16(), 204 | 206 | 304) && (delivery.is_head || body.length() != Some(0));
    if let Some(coding) = coding
        && has_whole_body
        && !encoding::is_accepted(coding, delivery.accept_encoding.as_ref())
    // To a signed request, a coding that the upstream does not negotiate is part of the object.
        && (encoding::is_negotiated(&headers) || !signatures::is_signed(request))
    {
        if encoding::describe_decoded(&mut headers) {
            extensions.insert(WeakenedEtag);
        }
        body = ResponseBody::Streaming(decode::decoded(body.into_stream(), coding));
    }

    let is_conditional =
        delivery.has_conditions && status.is_success() && status != StatusCode::PARTIAL_CONTENT;
    let body = if is_conditional && conditionals::is_not_modified(request, &headers) {
        status = StatusCode::NOT_MODIFIED;
        conditionals::describe_not_modified(&mut headers);
        ProxyBody::empty()
    } else if delivery.is_head {
        if has_whole_body && let ResponseBody::Cached(content) = &body {
            headers.insert(header::CONTENT_LENGTH, content.len().into());
        }
        ProxyBody::empty()
    } else if delivery.rewrites_urls && fields::is_json_text(&headers) {
        // Rewriting moves the bytes, so a range of the stored ones would be wrong.
        body.into()
    } else if is_conditional && status == StatusCode::OK {
        select_range(request, &mut status, &mut headers, body)
    } else {
        body.into()
    };

    if status != original_status {
        extensions.remove::<ReasonPhrase>();
    }
    ProxyResponse { status, headers, extensions, body, outcome, cache_use }
}

fn select_range(
    request: &HeaderMap,
    status: &mut StatusCode,
    headers: &mut HeaderMap,
    body: ResponseBody,
) -> ProxyBody {
    let Some(range) = request.get(header::RANGE) else { return body.into() };
    let Some(length) = body.length() else { return body.into() };
    if !conditionals::allows_range(request, headers) {
        return body.into();
    }
    let (content_range, body) = match ranges::select(range.as_bytes(), length) {
        Selection::Whole => return body.into(),
        Selection::Part(part) => {
            *status = StatusCode::PARTIAL_CONTENT;
            fields::remove_where(headers, |name| {
                name == header::CONTENT_LENGTH || digests::covers_message(name)
            });
            (format!("bytes {}-{}/{length}", part.start, part.end - 1), ProxyBody::part(body, part))
        }
        Selection::Unsatisfiable => {
            *status = StatusCode::RANGE_NOT_SATISFIABLE;
            // With the entry's freshness, a cache further on could take the refusal for the resource.
            headers.clear();
            (format!("bytes */{length}"), ProxyBody::empty())
        }
    };
    if let Ok(value) = HeaderValue::try_from(content_range) {
        headers.append(header::CONTENT_RANGE, value);
    }
    body
}
