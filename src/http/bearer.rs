//! The `Bearer` scheme of `Authorization` (RFC 6750).

use http::HeaderValue;

/// The token, if the value has this scheme.
pub fn token(authorization: &HeaderValue) -> Option<&[u8]> {
    let (scheme, token) = authorization.as_bytes().split_at_checked("bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}

/// `None` if the token is empty, or cannot stand in a header.
pub fn header(token: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::try_from(format!("Bearer {token}")).ok()?;
    value.set_sensitive(true);
    (!token.trim().is_empty()).then_some(value)
}

/// As `header`, for the content of a token file.
pub fn header_from_file(content: &str) -> Option<HeaderValue> {
    header(content.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']))
}
