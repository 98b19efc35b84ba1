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
    key: Key,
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

pub fn hit(key: &Key, now: Instant) -> Result<Option<Answer>> {
    STORE.with_borrow_mut(|store| {
        let hot = match &store.hot {
            Some(hot) if hot.key == *key && now < hot.until => hot,
            // moka queues a record of each `get`, but not of `contains_key`.
            _ if !store.entries.contains_key(key) => return Ok(None),
            _ => match store.entries.get(key).filter(|entry| now < entry.age_zero + entry.lifetime) {
                Some(entry) => store.hot.insert(hot_copy(*key, &entry, now)?),
                None => return Ok(None),
            },
        };
        let mut response = Response::new(Either::Right(Full::new(hot.body.clone())));
        *response.headers_mut() = hot.headers.clone();
        Ok(Some(response))
    })
}

fn hot_copy(key: Key, entry: &Entry, now: Instant) -> Result<HotCopy> {
    let mut headers = HeaderMap::new();
    let mut lines = entry.head.split(|byte| *byte == b'\n');
    while let (Some(name), Some(value)) = (lines.next(), lines.next()) {
        headers.append(HeaderName::from_bytes(name)?, HeaderValue::from_bytes(value)?);
    }
    let age = now.duration_since(entry.age_zero).as_secs();
    headers.insert(AGE, age.into());
    headers
        .insert(CACHE_STATUS, format!("staleway; hit; ttl={}", entry.lifetime.as_secs() - age).try_into()?);
    Ok(HotCopy {
        key,
        until: entry.age_zero + Duration::from_secs(age + 1),
        headers,
        body: entry.body.clone(),
    })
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
