//! Fitting a whole response to one request: its encoding, its conditions, its range, or its head alone.
//!
//! [`DeliveryOptions`] notes what the client asked for, and [`reply`] applies that to a response of the cache.

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use crate::cache::{CacheResponse, ResponseBody, decode};
use crate::http::ranges::Selection;
use crate::http::{conditionals, encoding, ranges};
use crate::proxy::request::header_flags::HeaderFlags;
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::finalize::ProxyResponse;

/// What the client itself asked for, before any configured header replaced its own.
pub struct DeliveryOptions {
    is_head: bool,
    has_conditions: bool,
    accept_encoding: Option<HeaderValue>,
}

impl DeliveryOptions {
    pub fn new(head: &Parts, flags: HeaderFlags) -> Self {
        let mut lines = head.headers.get_all(header::ACCEPT_ENCODING).iter();
        let join = |list: HeaderValue, line: &HeaderValue| {
            HeaderValue::from_bytes(&[list.as_bytes(), line.as_bytes()].join(&b',')).unwrap_or(list)
        };
        let accept_encoding = lines.next().map(|first| lines.fold(first.clone(), join));
        Self { is_head: head.method == Method::HEAD, has_conditions: flags.conditions, accept_encoding }
    }
}

pub fn reply(reply: CacheResponse, delivery: &DeliveryOptions, request: &HeaderMap) -> ProxyResponse {
    let CacheResponse { mut status, mut headers, mut body, coding, outcome, cost } = reply;
    let has_whole_body =
        !matches!(status.as_u16(), 204 | 206 | 304) && (delivery.is_head || body.length() != Some(0));
    if let Some(coding) = coding
        && has_whole_body
        && !encoding::is_accepted(coding, delivery.accept_encoding.as_ref())
    {
        encoding::describe_decoded(&mut headers);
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
    } else if is_conditional && status == StatusCode::OK {
        select_range(request, &mut status, &mut headers, body)
    } else {
        body.into()
    };

    ProxyResponse { status, headers, body, outcome, saved: cost }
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
            headers.remove(header::CONTENT_LENGTH);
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
