//! A request that the hot copy cannot answer: it finds its entry, waits for a fetch of its key, or makes one.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bare::{Result, Upstream};
use foldhash::{HashMap, HashSet};
use http_body_util::{BodyExt, Either, Empty, Full};
use hyper::body::Incoming;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Request, Response, StatusCode};
use tokio::sync::Notify;
use tokio::time::timeout_at;

use crate::{Answer, CACHE_STATUS, Key, counts, request, store};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_UNCACHEABLE: usize = 4096;
/// What Staleway sends for a client on loopback. Its `CDN-Loop` is a random number.
static FORWARDING_HEADERS: [(HeaderName, HeaderValue); 4] = [
    (HeaderName::from_static("cdn-loop"), HeaderValue::from_static("12345678901234567890")),
    (header::VIA, HeaderValue::from_static("1.1 staleway")),
    (header::FORWARDED, HeaderValue::from_static("for=127.0.0.1")),
    (HeaderName::from_static("x-forwarded-for"), HeaderValue::from_static("127.0.0.1")),
];

thread_local! {
    /// The keys that are being fetched.
    static FLIGHTS: RefCell<HashMap<Key, Arc<Notify>>> = RefCell::default();
    /// The keys whose requests need not wait for each other.
    static UNCACHEABLE: RefCell<HashSet<Key>> = RefCell::default();
}

/// A fetch that others may wait for. Dropping it wakes them.
struct Flight(Key);

impl Drop for Flight {
    fn drop(&mut self) {
        if let Some(ended) = FLIGHTS.with_borrow_mut(|flights| flights.remove(&self.0)) {
            ended.notify_waiters();
        }
    }
}

pub async fn answer(upstream: &Upstream, head: Parts, text: &[u8], began: Instant) -> Result<Answer> {
    let key = request::key(text);
    if let Some(hit) = store::hit(&key, text, began)? {
        counts::request(head.uri.path(), began);
        return Ok(hit);
    }
    let mut flight = None;
    if !UNCACHEABLE.with_borrow(|keys| keys.contains(&key)) {
        if let Some(ended) = FLIGHTS.with_borrow(|flights| flights.get(&key).cloned()) {
            ended.notified().await;
            if let Some(hit) = store::hit(&key, text, Instant::now())? {
                counts::request(head.uri.path(), began);
                return Ok(hit);
            }
        } else {
            FLIGHTS.with_borrow_mut(|flights| flights.insert(key, Arc::default()));
            flight = Some(Flight(key));
        }
    }
    let response = timeout_at((began + TIMEOUT).into(), fetch(upstream, &head, key, began)).await??;
    drop(flight);
    counts::request(head.uri.path(), began);
    Ok(response)
}

async fn fetch(upstream: &Upstream, head: &Parts, key: Key, began: Instant) -> Result<Answer> {
    let (mut response, body) = call(upstream, head).await?.into_parts();
    let arrived = Instant::now();
    counts::call(arrived - began);
    response.headers.remove(header::CONNECTION);
    if response.status != StatusCode::OK || response.headers.keys().any(needs_more_work) {
        return Err("only a plain 200 is served".into());
    }
    let Some(lifetime) = max_age(&response.headers) else {
        UNCACHEABLE.with_borrow_mut(|keys| keys.len() < MAX_UNCACHEABLE && keys.insert(key));
        response
            .headers
            .insert(CACHE_STATUS, HeaderValue::from_static("staleway; fwd=uri-miss; detail=no-store"));
        return Ok(Response::from_parts(response, Either::Left(body)));
    };
    let date = response.headers.get(header::DATE).ok_or("no date")?.to_str()?;
    let age = SystemTime::now().duration_since(httpdate::parse_http_date(date)?).unwrap_or_default();
    let body = body.collect().await?.to_bytes();
    store::put(key, head.uri.path(), &response.headers, &body, arrived - age, lifetime);
    response.headers.insert(CACHE_STATUS, HeaderValue::from_static("staleway; fwd=uri-miss; stored"));
    Ok(Response::from_parts(response, Either::Right(Full::new(body))))
}

/// The request is kept, to be sent again if a kept-alive connection was closing.
async fn call(upstream: &Upstream, head: &Parts) -> Result<Response<Incoming>> {
    match upstream.send(forwarded(upstream, head)).await {
        Ok(response) => Ok(response),
        Err(_) => Box::pin(upstream.send(forwarded(upstream, head))).await,
    }
}

fn forwarded(upstream: &Upstream, head: &Parts) -> Request<Empty<hyper::body::Bytes>> {
    // hyper uses this map again for the response's headers.
    let mut headers = HeaderMap::with_capacity(head.headers.len() + 10);
    for (name, value) in
        head.headers.iter().filter(|(name, _)| *name != header::HOST && *name != header::CONNECTION)
    {
        headers.append(name, value.clone());
    }
    headers.insert(header::HOST, upstream.host.clone());
    for (name, value) in &FORWARDING_HEADERS {
        headers.append(name, value.clone());
    }
    let mut request = Request::new(Empty::new());
    *request.uri_mut() = head.uri.path_and_query().cloned().map(Into::into).unwrap_or_default();
    *request.headers_mut() = headers;
    request
}

/// Whether Staleway would remove, rewrite or act on a response header of this name.
fn needs_more_work(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "keep-alive"
            | "transfer-encoding"
            | "age"
            | "vary"
            | "set-cookie"
            | "link"
            | "location"
            | "x-ratelimit-remaining"
    )
}

/// `None` if the response is not to be stored.
fn max_age(headers: &HeaderMap) -> Option<Duration> {
    let mut seconds = None;
    for directive in headers.get(header::CACHE_CONTROL)?.to_str().ok()?.split(',') {
        match directive.trim().split_once('=') {
            Some(("max-age", number)) => seconds = number.parse().ok(),
            _ => return None,
        }
    }
    seconds.map(Duration::from_secs)
}
