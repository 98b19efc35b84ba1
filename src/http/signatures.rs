//! Recognising a signed request. Its signature may cover any of its headers, so none may be added or removed.

use http::HeaderMap;

/// How the `Authorization` schemes that sign a request begin.
const SCHEMES: [&str; 5] = ["AWS", "GOOG", "SharedKey", "HMAC", "Signature"];

pub fn is_signed(request: &HeaderMap) -> bool {
    request.iter().any(|(name, value)| match name.as_str() {
        "signature" | "signature-input" => true,
        "authorization" => SCHEMES.iter().any(|scheme| starts_with(value.as_bytes(), scheme)),
        _ => false,
    })
}

/// Whether a presigned URL's signature covers a header other than `Host`.
pub fn query_signs_headers(query: &str) -> bool {
    form_urlencoded::parse(query.as_bytes()).any(|(name, value)| {
        (name.eq_ignore_ascii_case("x-amz-signedheaders")
            || name.eq_ignore_ascii_case("x-goog-signedheaders"))
            && value != "host"
    })
}

fn starts_with(text: &[u8], start: &str) -> bool {
    text.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start.as_bytes()))
}
