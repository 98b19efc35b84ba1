//! Each thread's own copies of the entries that it serves over and over.
//!
//! A hit through the table counts references that every worker shares, and builds its headers. A hit here counts
//! on this thread's alone. Whatever changes a slot of the table takes that slot's copies away first.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use crate::model::{CACHE_STATUS, CacheKey, Entry, StoredBody, Timestamp};

const PLACES: usize = 512;
/// A key gets a copy once it has come to its place this many times in a row.
const STREAK: u8 = 4;
/// Copies are outside the memory budget, so they are small.
const HEAVIEST_HEADERS: u64 = 2048;

#[derive(Default)]
pub struct Front(ThreadLocal<Box<[Mutex<Place>]>>);

#[derive(Default)]
struct Place {
    last_key: u64,
    streak: u8,
    copy: Option<Box<Copy>>,
}

pub struct Copy {
    pub entry: Arc<Entry>,
    /// With `Age`, and an empty `Cache-Status` to be filled in: a clone has no room for one more line.
    pub headers: HeaderMap,
    pub body: Bytes,
    /// When that `Age` is out of date.
    until: Timestamp,
    /// How many KiB had been stored when moka last learnt that this one is in use.
    pub reported_at: u32,
}

pub enum Found<T> {
    Copy(T),
    /// The key should have a copy.
    Due,
    Nothing,
}

impl Front {
    fn own_place(&self, key: &CacheKey) -> Option<&Mutex<Place>> {
        place(self.0.get_or(|| (0..PLACES).map(|_| Mutex::default()).collect()), key)
    }

    pub fn read<T>(&self, key: &CacheKey, now: Timestamp, read: impl FnOnce(&mut Copy) -> T) -> Found<T> {
        let Some(mut place) = self.own_place(key).map(Mutex::lock) else { return Found::Nothing };
        if let Some(copy) = place.copy.as_deref_mut().filter(|copy| copy.entry.key == *key) {
            return if now < copy.until { Found::Copy(read(copy)) } else { Found::Due };
        }
        let is_same = std::mem::replace(&mut place.last_key, key.prefix()) == key.prefix();
        place.streak = if is_same { place.streak.saturating_add(1) } else { 1 };
        if place.streak >= STREAK { Found::Due } else { Found::Nothing }
    }

    /// Says whether it made one. To be called under the lock of the entry's slot.
    pub fn copy(&self, entry: &Arc<Entry>, now: Timestamp, reported_at: u32) -> bool {
        let (StoredBody::Contiguous(body), Some(place)) = (&entry.content, self.own_place(&entry.key)) else {
            return false;
        };
        let is_light = entry.headers.weight() <= HEAVIEST_HEADERS;
        if is_light {
            let mut headers = entry.with_age(entry.headers.to_map(), now);
            headers.append(CACHE_STATUS, HeaderValue::from_static(""));
            let until = entry.timing.age_zero + Duration::from_secs(entry.age(now).as_secs() + 1);
            let (entry, body) = (Arc::clone(entry), Bytes::from_owner(body.clone()));
            place.lock().copy = Some(Box::new(Copy { entry, headers, body, until, reported_at }));
        }
        is_light
    }

    pub fn forget(&self, key: &CacheKey) {
        for place in self.0.iter().filter_map(|places| place(places, key)) {
            let mut place = place.lock();
            place.streak = 0;
            place.copy.take_if(|copy| copy.entry.key == *key);
        }
    }
}

fn place<'a>(places: &'a [Mutex<Place>], key: &CacheKey) -> Option<&'a Mutex<Place>> {
    places.get(key.prefix() as usize % PLACES)
}
