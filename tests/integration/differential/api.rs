//! A deterministic API. Its answer follows from the request, and from how often that target has been written.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::ops::Range;

use flate2::Compression;
use flate2::write::GzEncoder;
use parking_lot::Mutex;

use crate::support::*;

/// What a target's `kind` parameter makes the API say about caching.
pub const KINDS: [&str; 6] = ["public", "unstated", "private", "no-store", "no-cache", "missing"];
/// The headers that a signature covers.
pub const SIGNED: [&str; 4] = ["range", "if-none-match", "if-range", "accept-encoding"];
const CREDENTIALS: [&str; 3] = ["authorization", "x-api-key", "cookie"];

#[derive(Default)]
pub struct Api {
    versions: Mutex<HashMap<String, u32>>,
}

/// The whole response to a read, before its coding, conditions and range.
pub struct Representation {
    pub content_type: &'static str,
    pub etag: String,
    pub body: Vec<u8>,
}

pub fn gzip(body: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(body).and_then(|()| encoder.finish()).unwrap()
}

pub fn signature(request: &Seen) -> String {
    format!("HMAC {}.", SIGNED.map(|name| request.header(name)).join("|"))
}

/// The bytes that a `Range` of one of the generated forms selects. It is empty if none exist.
pub fn span(range: &str, length: usize) -> Option<Range<usize>> {
    let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
    Some(match (first.parse::<usize>(), last.parse::<usize>()) {
        (Ok(first), Ok(last)) => first..length.min(last + 1),
        (Ok(first), Err(_)) => first..length,
        (Err(_), suffix) => length - suffix.ok()?..length,
    })
}

fn kind(request: &Seen) -> &'static str {
    KINDS.into_iter().find(|kind| request.target.contains(&format!("kind={kind}"))).unwrap()
}

impl Api {
    pub fn representation(&self, request: &Seen) -> Representation {
        let version = self.versions.lock().get(&request.target).copied().unwrap_or(0);
        let is_xml = request.header("accept") == "application/xml";
        let content_type = if is_xml { "application/xml" } else { "application/json" };
        let mut caller = CREDENTIALS.map(|name| request.header(name));
        if caller[0].starts_with("HMAC") {
            caller[0] = "signer".into();
        }
        let body = serde_json::json!({
            "ok": true,
            "status": "success",
            "data": {
                "target": request.target,
                "version": version,
                "type": content_type,
                "is_german": request.header("accept-language") == "de",
                "caller": if kind(request) == "public" { None } else { Some(caller) },
                "asked": String::from_utf8_lossy(&request.body),
            },
        });
        let body = body.to_string().into_bytes();
        let mut hasher = DefaultHasher::new();
        body.hash(&mut hasher);
        Representation { content_type, etag: format!("\"{:x}\"", hasher.finish()), body }
    }

    pub fn answer(&self, request: &Seen) -> Reply {
        let authorization = request.header("authorization");
        if authorization.starts_with("HMAC") && authorization != signature(request) {
            return status(403).body("the signature does not match");
        }
        let Representation { content_type, etag, body } = self.representation(request);
        if request.headers.get("if-match").is_some_and(|wanted| wanted != etag) {
            return status(412);
        }
        if matches!(request.method.as_str(), "PUT" | "DELETE") {
            *self.versions.lock().entry(request.target.clone()).or_default() += 1;
            return ok(body).header("Content-Type", content_type);
        }

        let is_compressed = request.header("accept-encoding").starts_with("gzip");
        let reply = if kind(request) == "missing" {
            return status(404).header("Content-Type", content_type).body(body);
        } else if request.header("if-none-match").trim_start_matches("W/") == etag {
            status(304)
        } else if is_compressed {
            select(request, &etag, gzip(&body))
                .header("Content-Encoding", "gzip")
                .header("Content-Type", content_type)
        } else {
            select(request, &etag, body).header("Content-Type", content_type)
        };
        let reply = reply.header("ETag", etag);
        let vary = "Accept, Accept-Language, Accept-Encoding";
        match kind(request) {
            // As many APIs do, it says nothing of caching, and so nothing of what it negotiates.
            "unstated" => reply,
            "no-store" | "no-cache" => reply.cc(kind(request)).header("Vary", vary),
            audience => reply.cc(&format!("{audience}, max-age=60")).header("Vary", vary),
        }
    }
}

fn select(request: &Seen, etag: &str, body: Vec<u8>) -> Reply {
    let range = request.header("range");
    if range.starts_with("items=") {
        return status(206).header("Content-Range", range.replace('=', " ") + "/90").body(body);
    }
    let is_current = request.headers.get("if-range").is_none_or(|wanted| wanted == etag);
    let length = body.len();
    match span(&range, length).filter(|_| is_current) {
        None => ok(body),
        Some(span) if span.is_empty() => status(416).header("Content-Range", format!("bytes */{length}")),
        Some(span) => {
            let content_range = format!("bytes {}-{}/{length}", span.start, span.end - 1);
            status(206).header("Content-Range", content_range).body(&body[span])
        }
    }
}
