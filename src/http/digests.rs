//! The headers that hold a checksum of a response's bytes. They must go when those bytes change.

use http::{HeaderMap, HeaderName};

/// Whether it is a checksum of the bytes in this one message, which a range of them would not match.
pub fn covers_message(name: &HeaderName) -> bool {
    matches!(name.as_str(), "content-digest" | "content-md5") || name.as_str().starts_with("x-amz-checksum-")
}

pub fn is_digest(name: &HeaderName) -> bool {
    covers_message(name) || matches!(name.as_str(), "repr-digest" | "digest" | "x-goog-hash")
}

pub fn are_present(response: &HeaderMap) -> bool {
    response.keys().any(is_digest)
}
