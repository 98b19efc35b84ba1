//! The memory tier: moka decides what to evict, and the budget bounds the process.
//!
//! Callers hold the fence's lock around `insert` and `remove`, so only evictions run beside those.

mod hot_cache;
mod table;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytes::Bytes;
use http::HeaderMap;
use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;

use self::hot_cache::{Found, HotCache};
use self::table::{Slot, Table};
use super::index::{Index, Position};
use crate::model::{Budget, CacheKey, Entry, IndexRange, NoCacheReason, Reservation, Timestamp};

/// Past this, a new variant pushes out the oldest.
const MAX_VARIANTS: usize = 128;
/// No digest is all zeroes.
const BALLAST: [u8; 16] = [0; 16];
/// moka hears of a key's hits once a minute, and again whenever newcomers have taken one part in this many of the cache.
/// With fewer entries than this, it hears of each.
const NEWCOMERS_SHARE: u64 = 64;

fn minute(time: Timestamp) -> u16 {
    (time.0 / 60_000) as u16
}

/// The ways to an entry, which an eviction closes too.
#[derive(Default)]
struct Contents {
    table: Table,
    hot_cache: HotCache,
    index: Mutex<Index<Entry>>,
    evictions: AtomicU64,
}

impl Contents {
    fn change<T>(&self, key: [u8; 16], change: impl FnOnce(&mut Slot) -> T) -> T {
        self.table.change(key, |slot| {
            if std::mem::take(slot.has_copies.get_mut()) {
                slot.variants.iter().for_each(|entry| self.hot_cache.forget(&entry.key));
            }
            change(slot)
        })
    }

    fn evict(&self, key: [u8; 16]) {
        for entry in self.change(key, |slot| std::mem::take(&mut slot.variants)) {
            self.index.lock().remove(&entry);
            self.evictions.fetch_add(1, Relaxed);
        }
    }
}

pub struct Memory {
    /// Each slot's weight, in order of use. Any call may evict, so none is made under a lock of `contents`.
    weights: Cache<[u8; 16], u32, foldhash::quality::RandomState>,
    contents: Arc<Contents>,
    /// All that was ever stored, wrapping.
    stored_kib: AtomicU32,
    pub budget: Arc<Budget>,
    pub max_object: u64,
    capacity: u64,
    making_room: Mutex<()>,
    /// No entry is past keeping before this.
    next_discard: AtomicU64,
}

impl Memory {
    pub fn new(limit: u64, max_object: u64) -> Self {
        // The rest is for bodies on their way in or out.
        let capacity = limit - limit / 8;
        let contents = Arc::<Contents>::default();
        let evicting = Arc::clone(&contents);
        let weights = Cache::builder()
            .max_capacity(capacity)
            // The default policy would turn away a response that a client has just waited for.
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, weight| *weight)
            .eviction_listener(move |key, _, cause| {
                if cause == RemovalCause::Size {
                    evicting.evict(*key);
                }
            })
            .build_with_hasher(foldhash::quality::RandomState::default());
        Self {
            weights,
            contents,
            stored_kib: AtomicU32::new(0),
            budget: Budget::new(limit),
            max_object: max_object.min(Self::max_share(limit)),
            capacity,
            making_room: Mutex::new(()),
            next_discard: AtomicU64::new(u64::MAX),
        }
    }

    /// The most that one slot may weigh, or that bodies in transit may claim by evicting: slow readers cannot empty the cache.
    fn max_share(limit: u64) -> u64 {
        limit / 4 * 3
    }

    pub fn with_variants<T>(&self, key: &CacheKey, read: impl FnOnce(&[Arc<Entry>]) -> T) -> T {
        let (read, is_used) = self
            .contents
            .table
            .read(key.short(), |slot| (read(slot.map_or(&[], |slot| &slot.variants)), slot.is_some()));
        is_used.then(|| self.weights.get(&key.short()));
        read
    }

    pub fn with_hit<T>(
        &self,
        key: &CacheKey,
        now: Timestamp,
        read: impl Fn(&[Arc<Entry>], Option<(&HeaderMap, &Bytes)>) -> T,
    ) -> T {
        let (Contents { table, hot_cache, .. }, stored_kib) =
            (&*self.contents, self.stored_kib.load(Relaxed));
        let found = hot_cache.read(key, now, |copy| {
            // The order of use matters only when newcomers may push entries out.
            let is_news = std::mem::replace(&mut copy.reported_at, stored_kib) != stored_kib;
            (read(std::slice::from_ref(&copy.entry), Some((&copy.headers, &copy.body))), is_news)
        });
        let (read, is_news) = match found {
            Found::Copy(found) => found,
            found => table.read(key.short(), |slot| {
                let Some(slot) = slot else { return (read(&[], None), false) };
                let is_copied = match (found, slot.variants.as_slice()) {
                    (Found::Due, [only]) => hot_cache.copy(only, now, stored_kib),
                    _ => false,
                };
                if is_copied {
                    slot.has_copies.store(true, Relaxed);
                }
                // A copy lasts a second at most, so the hottest keys are reported that often.
                let is_news = is_copied || self.claim_report(slot, now, stored_kib);
                (read(&slot.variants, None), is_news)
            }),
        };
        is_news.then(|| self.weights.get(&key.short()));
        read
    }

    /// Whether moka is to hear of this hit.
    fn claim_report(&self, slot: &Slot, now: Timestamp, stored_kib: u32) -> bool {
        let newcomers = u64::from(stored_kib.wrapping_sub(slot.reported_at.load(Relaxed))) * 1024;
        let is_due = newcomers >= self.capacity / NEWCOMERS_SHARE
            || slot.reported_minute.load(Relaxed) != minute(now)
            || self.weights.entry_count() < NEWCOMERS_SHARE;
        if is_due {
            slot.reported_at.store(stored_kib, Relaxed);
            slot.reported_minute.store(minute(now), Relaxed);
        }
        is_due
    }

    /// Gives the other variants that it has ended.
    pub fn insert(
        &self,
        entry: &Arc<Entry>,
        supersedes: impl Fn(&Entry) -> bool,
    ) -> Result<Vec<Arc<Entry>>, NoCacheReason> {
        let key = entry.key.short();
        let (weight, ended) = self.contents.change(key, |slot| self.add_variant(slot, entry, supersedes))?;
        self.weigh(key, weight);
        self.next_discard.fetch_min(entry.freshness.discard_at.0, Relaxed);
        Ok(ended)
    }

    /// Gives the slot's new weight too.
    fn add_variant(
        &self,
        Slot { variants, reported_at, reported_minute, .. }: &mut Slot,
        entry: &Arc<Entry>,
        supersedes: impl Fn(&Entry) -> bool,
    ) -> Result<(u64, Vec<Arc<Entry>>), NoCacheReason> {
        let is_replaced = |old: &Entry| old.id() == entry.id() || supersedes(old);
        for old in variants.iter().filter(|old| is_replaced(old)) {
            if entry.freshness.is_error
                && !old.freshness.is_error
                && entry.timing.response_time < old.freshness.discard_at
            {
                return Err(NoCacheReason::Error);
            }
            if old.version() > entry.version() {
                return Err(NoCacheReason::Superseded);
            }
        }
        let mut index = self.contents.index.lock();
        let (mut count, mut weight, mut ended) = (1, entry.weight(), Vec::new());
        variants.retain(|old| {
            let is_ended = is_replaced(old) || count >= MAX_VARIANTS;
            // A slot heavier than the cache would be evicted whole, the new entry with it.
            let stays = !is_ended && weight + old.weight() <= Self::max_share(self.budget.limit());
            if stays {
                (count, weight) = (count + 1, weight + old.weight());
            } else {
                index.remove(old);
                ended.extend((is_ended && old.id() != entry.id()).then(|| Arc::clone(old)));
            }
            stays
        });
        let newer = variants.partition_point(|old| old.version() > entry.version());
        variants.insert(newer, Arc::clone(entry));
        index.add(entry);
        *reported_at.get_mut() = self.stored_kib.fetch_add(entry.weight().div_ceil(1024) as u32, Relaxed);
        *reported_minute.get_mut() = minute(entry.last_use());
        Ok((weight, ended))
    }

    pub fn remove(&self, entry: &Entry) -> bool {
        let key = entry.key.short();
        let weight_left = self.contents.change(key, |Slot { variants, .. }| {
            let at = variants.iter().position(|stored| std::ptr::eq(&**stored, entry))?;
            self.contents.index.lock().remove(&variants.remove(at));
            Some(variants.iter().map(|entry| entry.weight()).sum())
        });
        weight_left.map(|weight| self.weigh(key, weight)).is_some()
    }

    fn weigh(&self, key: [u8; 16], weight: u64) {
        match weight {
            0 => self.weights.invalidate(&key),
            _ => self.weights.insert(key, u32::try_from(weight).unwrap_or(u32::MAX)),
        }
    }

    pub fn holds(&self, entry: &Entry) -> bool {
        self.with_variants(&entry.key, |variants| {
            variants.iter().any(|stored| std::ptr::eq(&**stored, entry))
        })
    }

    /// Whether it holds this version of the entry, or a newer one.
    pub fn holds_as_new_as(&self, entry: &Entry) -> bool {
        self.with_variants(&entry.key, |variants| {
            variants.iter().any(|stored| stored.id() == entry.id() && stored.version() >= entry.version())
        })
    }

    pub fn find(&self, range: &IndexRange, after: Option<Position<'_>>, limit: usize) -> Vec<Arc<Entry>> {
        self.contents.index.lock().find(range, after, limit)
    }

    /// Unlike a lookup by key, this does not count as a use.
    pub fn last_use(&self, position: Position<'_>) -> Option<Timestamp> {
        self.contents.index.lock().get(position).map(Entry::last_use)
    }

    pub fn visit(&self, mut visit: impl FnMut(&Arc<Entry>)) {
        self.contents.table.entries().for_each(|entry| visit(&entry));
    }

    pub fn evictions(&self) -> u64 {
        self.contents.evictions.load(Relaxed)
    }

    pub fn reserve(&self, bytes: u64) -> Option<Reservation> {
        self.budget.reserve(bytes).or_else(|| self.make_room(bytes))
    }

    /// moka cannot be told to evict, but it does so for a heavy newcomer.
    fn make_room(&self, bytes: u64) -> Option<Reservation> {
        let _alone = self.making_room.lock();
        self.settle();
        if let Some(reservation) = self.budget.reserve(bytes) {
            return Some(reservation);
        }
        let in_transit =
            self.budget.used().saturating_sub(self.weights.weighted_size()).saturating_add(bytes);
        if in_transit > Self::max_share(self.budget.limit()) + self.budget.limit() / 16 {
            return None;
        }
        // Evicting a little more spares the next chunk of the same body another round.
        let to_keep = self.budget.limit().saturating_sub(in_transit + self.budget.limit() / 64);
        self.weigh(BALLAST, self.capacity.saturating_sub(to_keep));
        self.settle();
        self.weights.invalidate(&BALLAST);
        self.settle();
        self.budget.reserve(bytes)
    }

    /// Carries out the evictions that moka has put off.
    pub fn settle(&self) {
        self.weights.run_pending_tasks();
    }

    pub fn expired(&self, now: Timestamp) -> Vec<Arc<Entry>> {
        /// Entries that run out one after another must not keep a thread scanning.
        const BETWEEN_SCANS: std::time::Duration = std::time::Duration::from_secs(60);
        if self.next_discard.fetch_update(Relaxed, Relaxed, |due| (due <= now.0).then_some(u64::MAX)).is_err()
        {
            return Vec::new();
        }
        let mut past = Vec::new();
        self.visit(|entry| {
            if entry.freshness.discard_at <= now {
                past.push(Arc::clone(entry));
            } else {
                self.next_discard.fetch_min(entry.freshness.discard_at.max(now + BETWEEN_SCANS).0, Relaxed);
            }
        });
        past
    }
}
