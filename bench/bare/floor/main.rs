//! `floor` is a minimal program that does Staleway's work for the benchmark's fresh hits, misses and uncacheable
//! requests. It is not correct for any other traffic.
//!
//! A request is checked and keyed (`request`), and looked up (`store`). A miss is coalesced, sent with forwarding
//! headers and a time limit, and judged (`fetch`). Every response gets `Cache-Status`, and is counted (`counts`).
//!
//! It has one thread, and no config, routes, memory budget, purges, connection limit or timeouts for clients.

mod counts;
mod fetch;
mod request;
mod store;

use std::time::Instant;

use bare::{Arguments, Result, Upstream};
use http_body_util::{Either, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::HeaderName;
use hyper::{Request, Response};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
/// Staleway takes this many in a head. Past 100, hyper parses each head into allocated memory.
const MAX_HEADERS: Option<usize> = Some(256);

type Key = [u8; 16];
type Answer = Response<Either<Incoming, Full<Bytes>>>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments = Arguments::read()?;
    let upstream = &*Box::leak(Box::new(Upstream::new(&arguments, MAX_HEADERS)?));
    bare::serve(&arguments, MAX_HEADERS, move |request| answer(upstream, request)).await
}

async fn answer(upstream: &Upstream, request: Request<Incoming>) -> Result<Answer> {
    let began = Instant::now();
    let mut text = request::KeyText::new();
    request::check(&request, &mut text)?;
    if let Some(hit) = store::hot_hit(&text, began) {
        counts::request(request.uri().path(), began);
        return Ok(hit);
    }
    Box::pin(fetch::answer(upstream, request.into_parts().0, &text, began)).await
}
