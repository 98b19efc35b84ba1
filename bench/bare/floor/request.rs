//! The checks of a request, and its cache key.

use bare::Result;
use hyper::{Method, Request};

use crate::Key;

const KEY_SEED: [u8; 32] = [1; 32];

/// The key is a BLAKE3 digest of the target and of the headers that may name a caller, as Staleway's stored keys are.
pub fn check_and_key<B>(request: &Request<B>) -> Result<Key> {
    let target = request.uri().path_and_query().map_or("", |target| target.as_str());
    let is_plain_path = target.bytes().all(|byte| !matches!(byte, b'.' | b'%' | b'?'));
    if request.method() != Method::GET || !is_plain_path {
        return Err("only a GET of a plain path is served".into());
    }
    let mut fields = Vec::new();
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
    let mut keyed = Vec::with_capacity(256);
    keyed.extend_from_slice(target.as_bytes());
    for (name, value) in fields {
        for part in [b"\n", name.as_bytes(), b":", value] {
            keyed.extend_from_slice(part);
        }
    }
    Ok(blake3::keyed_hash(&KEY_SEED, &keyed).as_bytes().first_chunk().copied().unwrap_or_default())
}
