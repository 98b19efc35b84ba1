//! Responses that hyper reads, but that could not be passed on as they are.

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{Response, StatusCode};

use crate::http::fields;
use crate::model::{FetchError, FetchErrorKind};

const COMPRESSIONS: [&str; 5] = ["gzip", "x-gzip", "deflate", "compress", "x-compress"];

pub fn check<B>(response: &mut Response<B>, offered_upgrade: bool) -> Result<(), FetchError> {
    let refuse = |detail| Err(FetchError::new(FetchErrorKind::Protocol, detail));
    if response.status() == StatusCode::SWITCHING_PROTOCOLS && !offered_upgrade {
        return refuse("the upstream switched protocols without being asked to");
    }
    let headers = response.headers_mut();
    // The header stops here, so clients would take the compressed bytes for the content.
    let is_compression =
        |coding: &[u8]| COMPRESSIONS.iter().any(|it| coding.eq_ignore_ascii_case(it.as_bytes()));
    if fields::members(headers, TRANSFER_ENCODING).any(is_compression) {
        return refuse("the upstream compressed its body with a Transfer-Encoding that was not offered");
    }
    // Clients refuse a repeated length, such as `2, 2` (RFC 9110, 8.6).
    if fields::members(headers, CONTENT_LENGTH).nth(1).is_some() {
        let length = fields::members(headers, CONTENT_LENGTH).next().and_then(fields::number);
        headers.remove(CONTENT_LENGTH);
        headers.extend(length.map(|length| (CONTENT_LENGTH, length.into())));
    }
    Ok(())
}
