//! The memory tier: moka holds the entries and decides what to evict, and the budget bounds the process.
//!
//! [`Memory`] keeps a [`Slot`] of variants under each key in moka. Two other structures lead to the same entries: the
//! [`Index`], by URL and tag, and each thread's [`HotCache`], which answers the most frequent hits before moka is asked.
//! Both are updated under the slot's lock, whether a caller changes the slot or moka evicts it.
//!
//! Callers hold the fence's lock around `insert` and `remove`, so only evictions run beside those.

mod hot_cache;
mod slot;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::{Mutex, RwLockWriteGuard};

use self::hot_cache::{Found, HotCache};
use self::slot::{Displaced, Slot, Variants, WeighedSlot};
use super::index::{Index, Position};
use crate::model::{Budget, CacheKey, Entry, IndexRange, NoCacheReason, Reservation, Timestamp};

/// The key of an empty slot whose weight makes moka evict. No digest is all zeroes.
const BALLAST: [u8; 16] = [0; 16];
/// Entries that expire one after another must not keep a thread scanning.
const MIN_TIME_BETWEEN_SCANS: Duration = Duration::from_secs(60);

/// What moka's eviction listener shares with [`Memory`].
#[derive(Default)]
struct Shared {
    hot_cache: HotCache,
    index: Mutex<Index<Entry>>,
    evictions: AtomicU64,
}

impl Shared {
    /// Locks a slot in order to change it, and drops the hot copies of its entry.
    fn lock_for_change<'a>(&self, slot: &'a Slot) -> RwLockWriteGuard<'a, Variants> {
        let variants = slot.variants.write();
        if slot.has_copies.swap(false, Relaxed) {
            for entry in variants.iter() {
                self.hot_cache.forget(&entry.key);
            }
        }
        variants
    }

    /// moka calls this under its lock for the key, so an insert of the same key returns only afterwards.
    fn evict(&self, slot: &Slot) {
        let mut variants = self.lock_for_change(slot);
        for entry in variants.drain(..) {
            self.index.lock().remove(&entry);
            self.evictions.fetch_add(1, Relaxed);
        }
    }
}

pub struct Memory {
    /// Any call may evict, so none is made under the lock of a slot, the index or the hot cache.
    slots: Cache<[u8; 16], WeighedSlot, foldhash::quality::RandomState>,
    shared: Arc<Shared>,
    /// How many entries have been inserted, wrapping.
    inserts: AtomicU32,
    pub budget: Arc<Budget>,
    pub max_object: u64,
    capacity: u64,
    making_room: Mutex<()>,
    /// No entry expires before this.
    next_discard: AtomicU64,
}

impl Memory {
    pub fn new(limit: u64, max_object: u64) -> Self {
        // The rest is for bodies on their way in or out.
        let capacity = limit - limit / 8;
        let shared = Arc::<Shared>::default();
        let listener = Arc::clone(&shared);
        let slots = Cache::builder()
            .max_capacity(capacity)
            // The default policy would turn away a response that a client has just waited for.
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, value: &WeighedSlot| value.weight)
            .eviction_listener(move |_, value, cause| {
                if cause == RemovalCause::Size {
                    listener.evict(&value.slot);
                }
            })
            .build_with_hasher(foldhash::quality::RandomState::default());
        Self {
            slots,
            shared,
            inserts: AtomicU32::new(0),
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

    /// Counts as a use of the key.
    fn slot(&self, key: &CacheKey) -> Option<Arc<Slot>> {
        self.slots.get(&key.short()).map(|value| value.slot)
    }

    /// Shows `read` the variants under `key`, newest first. It must not call back into memory.
    pub fn with_variants<T>(&self, key: &CacheKey, read: impl FnOnce(&[Arc<Entry>]) -> T) -> T {
        match self.slot(key) {
            Some(slot) => read(&slot.variants.read()),
            None => read(&[]),
        }
    }

    /// As `with_variants`, but from this thread's hot copy if there is one, with its headers and body.
    pub fn with_hit<T>(
        &self,
        key: &CacheKey,
        now: Timestamp,
        read: impl Fn(&[Arc<Entry>], Option<(&HeaderMap, &Bytes)>) -> T,
    ) -> T {
        let inserts = self.inserts.load(Relaxed);
        let found = self.shared.hot_cache.read(key, now, |copy| {
            // The order of use matters only when new entries may push others out.
            let must_report = copy.reported_at != inserts;
            copy.reported_at = inserts;
            (read(std::slice::from_ref(&copy.entry), Some((&copy.headers, &copy.body))), must_report)
        });
        match found {
            Found::Copy((answer, must_report)) => {
                if must_report {
                    self.slot(key);
                }
                answer
            }
            Found::Due => {
                self.make_hot_copy(key, now, inserts);
                self.with_variants(key, |variants| read(variants, None))
            }
            Found::Nothing => self.with_variants(key, |variants| read(variants, None)),
        }
    }

    /// Gives this thread a copy of the key's entry, if the key has only one.
    fn make_hot_copy(&self, key: &CacheKey, now: Timestamp, inserts: u32) {
        let Some(slot) = self.slot(key) else { return };
        {
            let variants = slot.variants.read();
            let [entry] = variants.as_slice() else { return };
            if !self.shared.hot_cache.copy(entry, now, inserts) {
                return;
            }
            slot.has_copies.store(true, Relaxed);
        }
        // If moka has dropped the slot meanwhile, a purge can no longer reach the copy through it.
        if !self.slot(key).is_some_and(|current| Arc::ptr_eq(&current, &slot)) {
            self.shared.hot_cache.forget(key);
        }
    }

    /// Stores an entry, and gives the other variants that it has made obsolete.
    pub fn insert(
        &self,
        entry: &Arc<Entry>,
        supersedes: impl Fn(&Entry) -> bool,
    ) -> Result<Vec<Arc<Entry>>, NoCacheReason> {
        let slot = self.slot(&entry.key).unwrap_or_default();
        let mut variants = self.shared.lock_for_change(&slot);
        // A slot heavier than the cache would be evicted whole, the new entry with it.
        let max_weight = Self::max_share(self.budget.limit());
        let Displaced { mut replaced, evicted } =
            slot::add_variant(&mut variants, entry, supersedes, max_weight)?;
        let mut index = self.shared.index.lock();
        for old in replaced.iter().chain(&evicted) {
            index.remove(old);
        }
        index.add(entry);
        drop(index);
        let weight = slot::weight(&variants);
        drop(variants);

        self.store_slot(entry.key.short(), slot, weight);
        self.inserts.fetch_add(1, Relaxed);
        self.next_discard.fetch_min(entry.freshness.discard_at.0, Relaxed);
        replaced.retain(|old| old.id() != entry.id());
        Ok(replaced)
    }

    /// Removes this very entry, and says whether it was stored.
    pub fn remove(&self, entry: &Entry) -> bool {
        let Some(slot) = self.slot(&entry.key) else {
            // An eviction may be under way that has yet to reach the hot copies.
            self.shared.hot_cache.forget(&entry.key);
            return false;
        };
        let mut variants = self.shared.lock_for_change(&slot);
        let Some(at) = variants.iter().position(|stored| std::ptr::eq(&**stored, entry)) else {
            return false;
        };
        self.shared.index.lock().remove(entry);
        variants.remove(at);
        let weight = slot::weight(&variants);
        drop(variants);
        self.store_slot(entry.key.short(), slot, weight);
        true
    }

    /// Gives moka a slot with its new weight, or removes one that weighs nothing.
    fn store_slot(&self, key: [u8; 16], slot: Arc<Slot>, weight: u64) {
        if weight == 0 {
            self.slots.invalidate(&key);
        } else {
            self.slots.insert(key, WeighedSlot { slot, weight: u32::try_from(weight).unwrap_or(u32::MAX) });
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
        self.shared.index.lock().find(range, after, limit)
    }

    /// Unlike a lookup by key, this does not count as a use.
    pub fn last_use(&self, position: Position<'_>) -> Option<Timestamp> {
        self.shared.index.lock().get(position).map(Entry::last_use)
    }

    /// Shows `visit` every entry, with no lock held. This does not count as a use.
    pub fn visit(&self, mut visit: impl FnMut(&Arc<Entry>)) {
        for (_, value) in &self.slots {
            let variants = value.slot.variants.read().clone();
            variants.iter().for_each(&mut visit);
        }
    }

    pub fn evictions(&self) -> u64 {
        self.shared.evictions.load(Relaxed)
    }

    pub fn reserve(&self, bytes: u64) -> Option<Reservation> {
        self.budget.reserve(bytes).or_else(|| self.make_room(bytes))
    }

    /// As `reserve`, but it waits up to `timeout` for others to give memory back.
    pub async fn wait_for_room(&self, bytes: u64, timeout: Duration) -> Option<Reservation> {
        if let Some(reservation) = self.reserve(bytes) {
            return Some(reservation);
        }
        if bytes > self.max_in_transit() {
            return None;
        }
        tokio::time::timeout(timeout, self.budget.wait_until(|| self.reserve(bytes))).await.ok()
    }

    /// The most that entries are evicted for.
    fn max_in_transit(&self) -> u64 {
        Self::max_share(self.budget.limit()) + self.budget.limit() / 16
    }

    /// moka cannot be told to evict, but it does so for a heavy newcomer.
    fn make_room(&self, bytes: u64) -> Option<Reservation> {
        let _alone = self.making_room.lock();
        self.settle();
        if let Some(reservation) = self.budget.reserve(bytes) {
            return Some(reservation);
        }
        let in_transit = self.budget.used().saturating_sub(self.slots.weighted_size()).saturating_add(bytes);
        if in_transit > self.max_in_transit() {
            return None;
        }
        // Evicting a little more spares the next chunk of the same body another round.
        let to_keep = self.budget.limit().saturating_sub(in_transit + self.budget.limit() / 64);
        self.store_slot(BALLAST, Arc::default(), self.capacity.saturating_sub(to_keep));
        self.settle();
        self.slots.invalidate(&BALLAST);
        self.settle();
        self.budget.reserve(bytes)
    }

    /// Carries out the evictions that moka has put off.
    pub fn settle(&self) {
        self.slots.run_pending_tasks();
    }

    /// The entries that need not be kept any longer. It scans only when one may be due.
    pub fn expired(&self, now: Timestamp) -> Vec<Arc<Entry>> {
        let take_if_due = |due| (due <= now.0).then_some(u64::MAX);
        if self.next_discard.fetch_update(Relaxed, Relaxed, take_if_due).is_err() {
            return Vec::new();
        }
        let mut past = Vec::new();
        self.visit(|entry| {
            if entry.freshness.discard_at <= now {
                past.push(Arc::clone(entry));
            } else {
                self.next_discard
                    .fetch_min(entry.freshness.discard_at.max(now + MIN_TIME_BETWEEN_SCANS).0, Relaxed);
            }
        });
        past
    }
}
