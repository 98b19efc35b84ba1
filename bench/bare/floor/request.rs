//! The checks of a request, and its cache key.

use bare::Result;
use hyper::{Method, Request};
use smallvec::SmallVec;

use crate::Key;

const KEY_SEED: [u8; 32] = [1; 32];

/// A request's target, and those of its headers that may name a caller.
pub type KeyText = SmallVec<[u8; 256]>;

/// Staleway's stored keys are BLAKE3 digests too.
pub fn key(text: &[u8]) -> Key {
    blake3::keyed_hash(&KEY_SEED, text).as_bytes().first_chunk().copied().unwrap_or_default()
}

/// Checks the request, and writes its [`KeyText`].
pub fn check<B>(request: &Request<B>, keyed: &mut KeyText) -> Result<()> {
    let target = request.uri().path_and_query().map_or("", |target| target.as_str());
    let is_plain_path = target.bytes().all(|byte| !matches!(byte, b'.' | b'%' | b'?'));
    if request.method() != Method::GET || !is_plain_path {
        return Err("only a GET of a plain path is served".into());
    }
    let mut fields = SmallVec::<[_; 8]>::new();
    for (name, value) in request.headers() {
        match name.as_str() {
            "host" if value.as_bytes().contains(&b'/') => return Err("the host is malformed".into()),
            "host" | "accept" | "accept-encoding" | "accept-language" | "user-agent" | "x-request-id" => {}
            "connection" if value == "keep-alive" => {}
            "connection" | "cache-control" | "range" | "if-none-match" | "forwarded" | "cdn-loop" => {
                return Err(format!("{name} is not supported").into());
            }
            name => fields.push((name, value.as_bytes())),
        }
    }
    fields.sort_unstable();
    keyed.extend_from_slice(target.as_bytes());
    for (name, value) in fields {
        for part in [b"\n", name.as_bytes(), b":", value] {
            keyed.extend_from_slice(part);
        }
    }
    Ok(())
}
