//! The memory tier: moka holds the entries, and the budget bounds the process.
//!
//! [`Memory`] keeps a [`Slot`] of variants under each key in moka. Three other structures lead to the same entries:
//! the [`Index`], by URL and tag; the [`EvictionQueues`], which choose what leaves; and each thread's [`HotCache`], which
//! answers the most frequent hits before moka is asked. moka's own policies are not used, since neither knows what a
//! fetch cost or that an entry is an error. Every change is made under one lock, which no lookup by key takes.

mod eviction;
mod hot_cache;
mod slot;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use moka::sync::Cache;
use parking_lot::{Mutex, RwLockWriteGuard};

use self::eviction::EvictionQueues;
use self::hot_cache::{Found, HotCache};
use self::slot::{Displaced, Slot, Variants};
use super::index::{Index, Position};
use crate::model::{Budget, CacheKey, Entry, IndexRange, NoCacheReason, Reservation, Timestamp};

/// Entries that expire one after another must not keep a thread scanning.
const MIN_TIME_BETWEEN_SCANS: Duration = Duration::from_secs(60);

/// Locks are taken in this order: `tables`, a slot's variants, the hot cache.
pub struct Memory {
    slots: Cache<[u8; 16], Arc<Slot>, foldhash::quality::RandomState>,
    hot_cache: HotCache,
    tables: Mutex<Tables>,
    pub budget: Budget,
    pub max_object: u64,
    evictions: AtomicU64,
    /// No entry expires before this.
    next_discard: AtomicU64,
}

#[derive(Default)]
struct Tables {
    index: Index<Entry>,
    queues: EvictionQueues,
    /// Pays for the disk's index, and leaves that much less for entries.
    disk_index_charge: Option<Reservation>,
}

impl Memory {
    pub fn new(limit: u64, max_object: u64) -> Self {
        Self {
            slots: Cache::builder().build_with_hasher(foldhash::quality::RandomState::default()),
            hot_cache: HotCache::default(),
            tables: Mutex::default(),
            budget: Budget::new(limit),
            max_object: max_object.min(Self::max_share(limit)),
            evictions: AtomicU64::new(0),
            next_discard: AtomicU64::new(u64::MAX),
        }
    }

    /// The most that one slot may weigh.
    fn max_share(limit: u64) -> u64 {
        limit / 4 * 3
    }

    /// The most that entries are evicted for, so that slow readers cannot empty the cache.
    fn max_in_transit(&self) -> u64 {
        Self::max_share(self.budget.limit()) + self.budget.limit() / 16
    }

    /// What good entries may weigh. The last eighth of the budget is for errors and for bodies on their way in or out.
    fn capacity(&self, tables: &Tables) -> u64 {
        let disk_index = tables.disk_index_charge.as_ref().map_or(0, Reservation::bytes);
        (self.budget.limit() - self.budget.limit() / 8).saturating_sub(disk_index)
    }

    fn slot(&self, key: &CacheKey) -> Option<Arc<Slot>> {
        self.slots.get(&key.short())
    }

    /// As `slot`, for a key that is often absent. moka queues a record of each `get`, but not of `contains_key`.
    fn unlikely_slot(&self, key: &CacheKey) -> Option<Arc<Slot>> {
        if self.slots.contains_key(&key.short()) { self.slot(key) } else { None }
    }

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

    /// Shows `read` the variants under `key`, newest first. It must not call back into memory.
    pub fn with_variants<T>(&self, key: &CacheKey, read: impl FnOnce(&[Arc<Entry>]) -> T) -> T {
        match self.unlikely_slot(key) {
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
        let found = self.hot_cache.read(key, now, |copy| {
            read(std::slice::from_ref(&copy.entry), Some((&copy.headers, &copy.body)))
        });
        let slot = match found {
            Found::Copy(answer) => return answer,
            // A key that keeps coming and has no copy is mostly one that cannot be stored.
            Found::Due => self.unlikely_slot(key),
            Found::Nothing => self.slot(key),
        };
        let Some(slot) = slot else { return read(&[], None) };
        let variants = slot.variants.read();
        if matches!(found, Found::Due)
            && let [entry] = variants.as_slice()
            && self.hot_cache.copy(entry, now)
        {
            slot.has_copies.store(true, Relaxed);
        }
        read(&variants, None)
    }

    /// Stores an entry, and gives the other variants that it has made obsolete.
    pub fn insert(
        &self,
        entry: &Arc<Entry>,
        supersedes: impl Fn(&Entry) -> bool,
    ) -> Result<Vec<Arc<Entry>>, NoCacheReason> {
        let tables = &mut *self.tables.lock();
        let known = self.unlikely_slot(&entry.key);
        let is_new_key = known.is_none();
        let slot = known.unwrap_or_default();
        let old_weight = slot.weight();
        let max_weight = Self::max_share(self.budget.limit());
        let Displaced { mut replaced, evicted } =
            slot::add_variant(&mut self.lock_for_change(&slot), entry, supersedes, max_weight)?;
        for old in replaced.iter().chain(&evicted) {
            tables.index.remove(old);
            entry.note_hits(old.take_hits());
        }
        tables.index.add(entry);

        // A key that is fetched again was asked for again.
        let is_new_response = replaced.iter().all(|old| old.timing.request_time != entry.timing.request_time);
        let is_repeat =
            if is_new_key { tables.queues.was_evicted_lately(&entry.key) } else { is_new_response };
        entry.note_hits(is_repeat.into());
        tables.queues.update(&slot, old_weight, is_new_response);
        if is_new_key {
            self.slots.insert(entry.key.short(), slot);
        }
        self.evict_to_capacity(tables, entry.weight());

        self.next_discard.fetch_min(entry.freshness.discard_at.millis(), Relaxed);
        replaced.retain(|old| old.id() != entry.id());
        Ok(replaced)
    }

    /// Removes this very entry, and says whether it was stored.
    pub fn remove(&self, entry: &Entry) -> bool {
        let tables = &mut *self.tables.lock();
        let Some(slot) = self.slot(&entry.key) else { return false };
        let old_weight = slot.weight();
        let mut variants = self.lock_for_change(&slot);
        let Some(at) = variants.iter().position(|stored| std::ptr::eq(&**stored, entry)) else {
            return false;
        };
        tables.index.remove(entry);
        variants.remove(at);
        let is_empty = variants.is_empty();
        drop(variants);
        tables.queues.update(&slot, old_weight, false);
        if is_empty {
            self.slots.invalidate(&entry.key.short());
        }
        true
    }

    /// Errors may fill what good entries leave of the capacity, and a little beyond it. `newest` is the weight of the
    /// entry that has just come in, which stays.
    fn evict_to_capacity(&self, tables: &mut Tables, newest: u64) {
        let capacity = self.capacity(tables);
        self.evict_good(tables, capacity.max(newest));
        let for_errors = capacity.saturating_sub(tables.queues.good_weight()) + self.budget.limit() / 32;
        self.evict_errors(tables, for_errors);
    }

    fn evict_good(&self, tables: &mut Tables, to_keep: u64) {
        while tables.queues.good_weight() > to_keep
            && let Some(slot) = tables.queues.pop_good(to_keep)
        {
            self.evict(tables, &slot);
        }
    }

    fn evict_errors(&self, tables: &mut Tables, to_keep: u64) {
        while tables.queues.error_weight() > to_keep
            && let Some(slot) = tables.queues.pop_error()
        {
            self.evict(tables, &slot);
        }
    }

    fn evict(&self, tables: &mut Tables, slot: &Slot) {
        let Some(key) = slot.key() else { return };
        for entry in self.lock_for_change(slot).drain(..) {
            tables.index.remove(&entry);
            self.evictions.fetch_add(1, Relaxed);
        }
        self.slots.invalidate(&key.short());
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
        self.tables.lock().index.find(range, after, limit)
    }

    /// Lends the index for a step of a purge. `work` must not call back into memory.
    pub fn with_index<T>(&self, work: impl FnOnce(&mut Index<Entry>) -> T) -> T {
        work(&mut self.tables.lock().index)
    }

    pub fn last_use(&self, position: Position<'_>) -> Option<Timestamp> {
        self.tables.lock().index.get(position).map(Entry::last_use)
    }

    /// Shows `visit` every entry, with no lock held.
    pub fn visit(&self, mut visit: impl FnMut(&Arc<Entry>)) {
        for (_, slot) in &self.slots {
            let variants = slot.variants.read().clone();
            variants.iter().for_each(&mut visit);
        }
    }

    pub fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }

    pub fn reserve(&self, bytes: u64) -> Option<Reservation> {
        self.reserve_free(bytes).or_else(|| self.make_room(&mut self.tables.lock(), bytes))
    }

    /// Takes `bytes` if no entry has to go for them.
    pub fn reserve_free(&self, bytes: u64) -> Option<Reservation> {
        let wanted = self.budget.used().saturating_add(bytes).saturating_add(self.kept_spare());
        if wanted <= self.budget.limit() { self.budget.reserve(bytes) } else { None }
    }

    /// What others leave free, so that `reserve_spare` finds some room however busy the cache is.
    fn kept_spare(&self) -> u64 {
        (self.budget.limit() / 16).saturating_sub(self.budget.spare_used())
    }

    /// Takes `bytes` if only errors have to go for them, and some room is left for responses that are arriving.
    pub fn reserve_spare(&self, bytes: u64) -> Option<Reservation> {
        let limit = self.budget.limit();
        let shortfall = || self.budget.used().saturating_add(bytes).saturating_sub(limit - limit / 32);
        if shortfall() > 0 {
            let tables = &mut *self.tables.lock();
            let to_keep = tables.queues.error_weight().checked_sub(shortfall())?;
            self.evict_errors(tables, to_keep);
        }
        self.budget.reserve_spare(bytes)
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

    fn make_room(&self, tables: &mut Tables, bytes: u64) -> Option<Reservation> {
        if let Some(reservation) = self.reserve_free(bytes) {
            return Some(reservation);
        }
        let stored = tables.queues.good_weight() + tables.queues.error_weight();
        let in_transit = self.budget.used().saturating_sub(stored).saturating_add(bytes);
        if in_transit > self.max_in_transit() {
            return None;
        }
        // Evicting a little more spares the next chunk of the same body another round.
        let to_free = in_transit + self.kept_spare() + self.budget.limit() / 64;
        let to_keep = self.budget.limit().saturating_sub(to_free);
        self.evict_errors(tables, to_keep.saturating_sub(tables.queues.good_weight()));
        self.evict_good(tables, to_keep);
        self.budget.reserve(bytes)
    }

    /// Counts `bytes` of the disk's index against the budget, in place of the last amount.
    pub fn charge_disk_index(&self, bytes: u64) {
        let tables = &mut *self.tables.lock();
        tables.disk_index_charge = None;
        tables.disk_index_charge = self.make_room(tables, bytes);
        self.evict_to_capacity(tables, 0);
    }

    /// Lets moka free what has been removed from it.
    pub fn settle(&self) {
        self.slots.run_pending_tasks();
    }

    /// The entries that need not be kept any longer. It scans only when one may be due.
    pub fn expired(&self, now: Timestamp) -> Vec<Arc<Entry>> {
        let take_if_due = |due| (due <= now.millis()).then_some(u64::MAX);
        if self.next_discard.fetch_update(Relaxed, Relaxed, take_if_due).is_err() {
            return Vec::new();
        }
        let mut past = Vec::new();
        self.visit(|entry| {
            if entry.freshness.discard_at <= now {
                past.push(Arc::clone(entry));
            } else {
                self.next_discard.fetch_min(
                    entry.freshness.discard_at.max(now + MIN_TIME_BETWEEN_SCANS).millis(),
                    Relaxed,
                );
            }
        });
        past
    }
}
