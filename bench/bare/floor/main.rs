//! `floor` does for the benchmark's requests what Staleway's manual promises, each step in the cheapest way that we
//! know. It has one thread, no config and no layers, and it drops the connection of any other kind of request.
//!
//! A request is checked and keyed (`request`), and looked up (`store`). A miss is coalesced, sent with forwarding
//! headers and a time limit, and judged (`fetch`). Every response gets `Cache-Status`, and is counted (`counts`).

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
    let key = request::check_and_key(&request)?;
    if let Some(hit) = store::hit(&key, began)? {
        counts::request(request.uri().path(), began);
        return Ok(hit);
    }
    Box::pin(fetch::answer(upstream, request.into_parts().0, key, began)).await
}
