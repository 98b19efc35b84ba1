//! Where a message's body ends. `declare_length` sets that in a request, and `check` refuses or repairs a
//! response that hyper can read but that could not be passed on as it is.

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body::Body;

use super::request_body::OutgoingBody;
use crate::http::fields;
use crate::model::{FetchError, FetchErrorKind};

const COMPRESSIONS: [&str; 5] = ["gzip", "x-gzip", "deflate", "compress", "x-compress"];

/// Sets `Content-Length` or `Transfer-Encoding` to fit the body. hyper trusts a stated length over the
/// body's, states none for an empty POST (which some servers answer with 411), and drops a GET's body of
/// unknown length unless it is told to chunk it.
pub fn declare_length(request: &mut Request<OutgoingBody>) {
    let is_stated = request.headers().contains_key(CONTENT_LENGTH);
    let length = match request.body() {
        OutgoingBody::Whole(bytes) => bytes.len(),
        stream if stream.is_end_stream() => 0,
        stream => {
            if stream.size_hint().exact().is_none() && !is_stated {
                request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            return;
        }
    };
    if is_stated || matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH) {
        request.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
}

pub fn check<B>(response: &mut Response<B>, offered_upgrade: bool) -> Result<(), FetchError> {
    let refuse = |detail| Err(FetchError::new(FetchErrorKind::Protocol, detail));
    if response.status() == StatusCode::SWITCHING_PROTOCOLS && !offered_upgrade {
        return refuse("the upstream switched protocols without being asked to");
    }
    let headers = response.headers_mut();
    // `Transfer-Encoding` is not forwarded, so clients would take the compressed bytes for the content.
    if fields::members(headers, TRANSFER_ENCODING).any(is_compression) {
        return refuse("the upstream compressed its body with a Transfer-Encoding that was not offered");
    }
    // Clients refuse a repeated length, such as `2, 2` (RFC 9110, 8.6).
    if fields::members(headers, CONTENT_LENGTH).nth(1).is_some() {
        let length = fields::members(headers, CONTENT_LENGTH).next().and_then(fields::number);
        headers.remove(CONTENT_LENGTH);
        if let Some(length) = length {
            headers.insert(CONTENT_LENGTH, length.into());
        }
    }
    Ok(())
}

fn is_compression(coding: &[u8]) -> bool {
    COMPRESSIONS.iter().any(|name| coding.eq_ignore_ascii_case(name.as_bytes()))
}
