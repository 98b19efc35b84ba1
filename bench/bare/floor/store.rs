//! The entries: in moka by key, and in a sorted index by path, which purges and listings need. The oldest leaves first.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bare::{MAX_ENTRIES, Result};
use http_body_util::{Either, Full};
use hyper::body::Bytes;
use hyper::header::{AGE, HeaderName, HeaderValue};
use hyper::{HeaderMap, Response};
use moka::sync::Cache;

use crate::{Answer, CACHE_STATUS, Key};

struct Entry {
    /// Each name and each value, with a line break after it.
    head: Box<[u8]>,
    body: Bytes,
    age_zero: Instant,
    lifetime: Duration,
}

/// The response of the last hit, which serves again until its `Age` changes.
struct HotCopy {
    text: Vec<u8>,
    until: Instant,
    headers: HeaderMap,
    body: Bytes,
}

struct Store {
    entries: Cache<Key, Arc<Entry>, foldhash::fast::RandomState>,
    by_path: BTreeSet<(Arc<str>, Key)>,
    by_age: VecDeque<(Arc<str>, Key)>,
    hot: Option<HotCopy>,
}

thread_local! {
    static STORE: RefCell<Store> = RefCell::new(Store {
        entries: Cache::builder().build_with_hasher(Default::default()),
        by_path: BTreeSet::new(),
        by_age: VecDeque::new(),
        hot: None,
    });
}

/// It compares the key's text, which saves the digest.
pub fn hot_hit(text: &[u8], now: Instant) -> Option<Answer> {
    STORE.with_borrow(|store| {
        let hot = store.hot.as_ref().filter(|hot| hot.text == text && now < hot.until)?;
        let mut response = Response::new(Either::Right(Full::new(hot.body.clone())));
        *response.headers_mut() = hot.headers.clone();
        Some(response)
    })
}

pub fn hit(key: &Key, text: &[u8], now: Instant) -> Result<Option<Answer>> {
    // moka queues a record of each `get`, but not of `contains_key`.
    let entry = STORE
        .with_borrow(|store| if store.entries.contains_key(key) { store.entries.get(key) } else { None });
    let Some(entry) = entry.filter(|entry| now < entry.age_zero + entry.lifetime) else { return Ok(None) };
    let hot = hot_copy(text, &entry, now)?;
    STORE.with_borrow_mut(|store| store.hot = Some(hot));
    Ok(hot_hit(text, now))
}

/// Staleway keeps common names and values for good, so that copying them counts no references. This leaks them
/// instead, a few bytes a second.
fn hot_copy(text: &[u8], entry: &Entry, now: Instant) -> Result<HotCopy> {
    let mut headers = HeaderMap::new();
    let mut lines = std::str::from_utf8(&entry.head)?.split('\n');
    while let (Some(name), Some(value)) = (lines.next(), lines.next()) {
        let value = match name {
            "server" | "content-type" | "cache-control" | "accept-ranges" => {
                HeaderValue::from_static(value.to_owned().leak())
            }
            _ => value.try_into()?,
        };
        headers.append(HeaderName::from_static(name.to_owned().leak()), value);
    }
    let age = now.duration_since(entry.age_zero).as_secs();
    headers.insert(AGE, age.into());
    headers
        .insert(CACHE_STATUS, format!("staleway; hit; ttl={}", entry.lifetime.as_secs() - age).try_into()?);
    let until = entry.age_zero + Duration::from_secs(age + 1);
    Ok(HotCopy { text: text.into(), until, headers, body: entry.body.clone() })
}

/// It stores copies, since the originals would each keep a whole read buffer alive.
pub fn put(key: Key, path: &str, headers: &HeaderMap, body: &[u8], age_zero: Instant, lifetime: Duration) {
    let mut head = Vec::with_capacity(512);
    for (name, value) in headers {
        for part in [name.as_str().as_bytes(), b"\n", value.as_bytes(), b"\n"] {
            head.extend_from_slice(part);
        }
    }
    let entry = Entry { head: head.into(), body: Bytes::copy_from_slice(body), age_zero, lifetime };
    let place = (Arc::<str>::from(path), key);
    STORE.with_borrow_mut(|store| {
        store.entries.insert(key, Arc::new(entry));
        if store.by_path.insert(place.clone()) {
            store.by_age.push_back(place);
        }
        if store.by_age.len() > MAX_ENTRIES
            && let Some(oldest) = store.by_age.pop_front()
        {
            store.entries.invalidate(&oldest.1);
            store.by_path.remove(&oldest);
        }
    });
}
