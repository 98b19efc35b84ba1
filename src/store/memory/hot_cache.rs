//! Each thread's own copies of the entries that it serves over and over.
//!
//! A hit through moka counts references that every worker shares, and builds its headers. A hit here counts
//! on this thread's alone. Whatever changes a key's variants takes their copies away first.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use crate::model::{CACHE_STATUS, CacheKey, Entry, StoredBody, Timestamp};

const HOT_SLOTS: usize = 512;
/// A key gets a copy once it has come to its slot this many times in a row.
const STREAK: u8 = 4;
/// Copies are outside the memory budget, so they are small.
const MAX_HEADERS_WEIGHT: u64 = 2048;

#[derive(Default)]
pub struct HotCache(ThreadLocal<Box<[Mutex<HotSlot>]>>);

#[derive(Default)]
struct HotSlot {
    last_key: u64,
    streak: u8,
    copy: Option<Box<HotEntry>>,
}

pub struct HotEntry {
    pub entry: Arc<Entry>,
    /// With `Age`, and an empty `Cache-Status` to be filled in: a clone has no room for one more line.
    pub headers: HeaderMap,
    pub body: Bytes,
    /// When that `Age` is out of date.
    until: Timestamp,
}

/// What the hot cache has for a key.
pub enum Found<T> {
    /// What was read from the copy.
    Copy(T),
    /// The key should have a copy.
    Due,
    Nothing,
}

impl HotCache {
    fn own_slot(&self, key: &CacheKey) -> Option<&Mutex<HotSlot>> {
        slot(self.0.get_or(|| (0..HOT_SLOTS).map(|_| Mutex::default()).collect()), key)
    }

    pub fn read<T>(&self, key: &CacheKey, now: Timestamp, read: impl FnOnce(&HotEntry) -> T) -> Found<T> {
        let Some(mut slot) = self.own_slot(key).map(Mutex::lock) else { return Found::Nothing };
        if let Some(copy) = slot.copy.as_deref().filter(|copy| copy.entry.key == *key) {
            return if now < copy.until { Found::Copy(read(copy)) } else { Found::Due };
        }
        let is_same = std::mem::replace(&mut slot.last_key, key.prefix()) == key.prefix();
        slot.streak = if is_same { slot.streak.saturating_add(1) } else { 1 };
        if slot.streak >= STREAK { Found::Due } else { Found::Nothing }
    }

    /// Says whether it made one. To be called under the lock of the entry's slot.
    pub fn copy(&self, entry: &Arc<Entry>, now: Timestamp) -> bool {
        let (StoredBody::Contiguous(body), Some(slot)) = (&entry.content, self.own_slot(&entry.key)) else {
            return false;
        };
        if entry.headers.weight() > MAX_HEADERS_WEIGHT {
            return false;
        }
        let mut headers = entry.with_age(entry.headers.to_map(), now);
        headers.append(CACHE_STATUS, HeaderValue::from_static(""));
        let until = entry.timing.age_zero + Duration::from_secs(entry.age(now).as_secs() + 1);
        // A new owner gives the body a reference count that only this thread touches.
        let body = Bytes::from_owner(body.clone());
        slot.lock().copy = Some(Box::new(HotEntry { entry: Arc::clone(entry), headers, body, until }));
        true
    }

    /// Drops every thread's copy of a key.
    pub fn forget(&self, key: &CacheKey) {
        for slot in self.0.iter().filter_map(|slots| slot(slots, key)) {
            let mut slot = slot.lock();
            slot.streak = 0;
            slot.copy.take_if(|copy| copy.entry.key == *key);
        }
    }
}

fn slot<'a>(slots: &'a [Mutex<HotSlot>], key: &CacheKey) -> Option<&'a Mutex<HotSlot>> {
    slots.get(key.prefix() as usize % HOT_SLOTS)
}
