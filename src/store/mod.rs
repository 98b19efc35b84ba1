//! Where entries live: in memory, from which they are served, and in the tiers under it.
//!
//! Locks are taken in this order: the fence, a shard of the table, the index, a tier's. A hit takes only its shard's, to read.

mod batch;
mod disk;
mod health;
mod index;
mod maintenance;
mod memory;
mod promote;
mod purge;
pub mod record;
mod redis;
mod stats;
mod tier;

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

pub use batch::Patch;
use bytes::Bytes;
pub use disk::Spool;
use http::HeaderMap;
use parking_lot::Mutex;
pub use promote::TierKind;
pub use stats::UpstreamEntryStats;
pub use tier::{Metric, TierStats};

use self::disk::DiskTier;
use self::maintenance::MaintenanceState;
use self::memory::Memory;
use self::promote::Loads;
use self::purge::fence::Fence;
pub use self::purge::fence::PurgeEpoch;
use self::redis::RedisBuilder;
pub use self::redis::{Claim, Lease, RedisTier};
use self::stats::EntryStats;
use self::tier::Tier;
use crate::config::StoreSettings;
use crate::model::{
    CacheKey, Clock, Entry, EntryId, NoCacheReason, Purge, Reservation, ResourceId, Timestamp, Version,
};

/// Each entry in memory whose body is on disk holds a descriptor.
const MAX_OPEN_BODIES: usize = 128;

pub struct Store {
    clock: Arc<dyn Clock>,
    fence: Fence,
    memory: Arc<Memory>,
    pub disk: Option<DiskTier>,
    pub redis: Option<Arc<RedisTier>>,
    loads: Loads,
    /// The entries in memory whose bodies are on disk, oldest first.
    open_bodies: Mutex<VecDeque<Weak<Entry>>>,
    maintenance: Mutex<MaintenanceState>,
    /// The last count of a large cache, and until when it will do.
    census: Mutex<Option<(Instant, EntryStats)>>,
}

impl Store {
    pub fn open(settings: &StoreSettings, clock: Arc<dyn Clock>) -> Result<Arc<Self>, String> {
        let memory = Arc::new(Memory::new(settings.memory, settings.max_object));
        let disk = settings.disk.path.as_ref();
        let disk =
            disk.map(|path| DiskTier::open(path, &settings.disk, Arc::clone(&memory), Arc::clone(&clock)));
        let disk = disk.transpose()?;
        let no_thread = |error| format!("cannot start the thread for Redis: {error}");
        let builder = settings
            .redis
            .topology
            .as_ref()
            .map(|_| RedisBuilder::new(&settings.redis))
            .transpose()
            .map_err(no_thread)?;
        let store = Arc::new_cyclic(|store| Self {
            redis: builder.as_ref().map(|builder| builder.tier(store.clone(), Arc::clone(&clock))),
            maintenance: Mutex::new(MaintenanceState::new(clock.now())),
            clock,
            fence: Fence::default(),
            memory,
            disk,
            loads: Loads::default(),
            open_bodies: Mutex::default(),
            census: Mutex::default(),
        });
        if let Some((builder, redis)) = builder.zip(store.redis.as_ref()) {
            // Copies on disk must not be served before the purges that they missed have been replayed.
            let position =
                store.disk.as_ref().and_then(DiskTier::log_position).inspect(|at| redis.resume_at(*at));
            let timeout = Duration::from_millis(if position.is_some() { 10_000 } else { 1000 });
            builder.start(redis, timeout).map_err(no_thread)?;
        }
        Ok(store)
    }

    fn tiers(&self) -> impl Iterator<Item = &dyn Tier> {
        let disk = self.disk.iter().map(|disk| disk as &dyn Tier);
        disk.chain(self.redis.iter().map(|redis| &**redis as &dyn Tier))
    }

    fn versions(&self, key: &CacheKey) -> Vec<(EntryId, Version)> {
        self.with_variants(key, |variants| variants.iter().map(|it| (it.id(), it.version())).collect())
    }

    /// The largest body that memory takes.
    pub fn max_object(&self) -> u64 {
        self.memory.max_object
    }

    /// The largest body that any tier takes.
    pub fn max_object_in_any_tier(&self) -> u64 {
        self.max_object().max(self.disk.as_ref().map_or(0, DiskTier::max_object))
    }

    /// Shows `read` the variants under `key`, newest first.
    pub fn with_variants<T>(&self, key: &CacheKey, read: impl FnOnce(&[Arc<Entry>]) -> T) -> T {
        self.memory.with_variants(key, read)
    }

    /// As `with_variants`. Where a key is asked for over and over, its one entry comes with headers and a body
    /// that this thread has to itself.
    pub fn with_hit<T>(
        &self,
        key: &CacheKey,
        now: Timestamp,
        read: impl Fn(&[Arc<Entry>], Option<(&HeaderMap, &Bytes)>) -> T,
    ) -> T {
        self.memory.with_hit(key, now, read)
    }

    /// To be taken before reading or fetching anything that may later be committed.
    pub fn epoch(&self) -> PurgeEpoch {
        self.fence.epoch()
    }

    /// Whether a purge since `epoch` covers such an entry.
    pub fn purged_since(&self, epoch: PurgeEpoch, resource: &ResourceId, tags: &[Box<str>]) -> bool {
        self.fence.lock().overtakes(epoch, &(resource, tags))
    }

    /// Whether `own`, all raised since `epoch`, are the only purges since then to cover such an entry.
    pub fn purged_since_only_by(
        &self,
        own: &[Purge],
        epoch: PurgeEpoch,
        resource: &ResourceId,
        tags: &[Box<str>],
    ) -> bool {
        let own = own.iter().filter(|purge| purge.covers(&(resource, tags))).count();
        self.fence.lock().covering(epoch, &(resource, tags)) == Some(own)
    }

    /// Stores `entry` in place of the variants that it `supersedes`. It is handed back either way.
    pub fn commit(
        &self,
        mut entry: Entry,
        epoch: PurgeEpoch,
        supersedes: impl Fn(&Entry) -> bool,
    ) -> (Arc<Entry>, Result<(), NoCacheReason>) {
        entry.charge = self.memory.reserve(entry.head_weight());
        let entry = Arc::new(entry);
        let log = self.fence.lock();
        let stored = if entry.charge.is_none() {
            Err(NoCacheReason::OverBudget)
        } else if log.overtakes(epoch, &*entry) {
            Err(NoCacheReason::Purged)
        } else {
            self.insert(&entry, supersedes).map(|()| self.tiers().for_each(|tier| tier.save(&entry, epoch)))
        };
        drop(log);
        (entry, stored)
    }

    /// Puts an entry into memory, under the fence's lock.
    fn insert(&self, entry: &Arc<Entry>, supersedes: impl Fn(&Entry) -> bool) -> Result<(), NoCacheReason> {
        for displaced in self.memory.insert(entry, supersedes)? {
            self.remove_below(&displaced);
        }
        if entry.content.pieces().is_none() {
            let mut open_bodies = self.open_bodies.lock();
            open_bodies.retain(|entry| entry.strong_count() > 0);
            open_bodies.push_back(Arc::downgrade(entry));
            if let Some(oldest) =
                (open_bodies.len() > MAX_OPEN_BODIES).then(|| open_bodies.pop_front()?.upgrade()).flatten()
            {
                self.memory.remove(&oldest);
            }
        }
        Ok(())
    }

    /// Puts a copy with other terms in the place of `old`, if that is still there and no purge is after it.
    pub fn revise(&self, old: &Entry, mut copy: Entry) -> Option<Arc<Entry>> {
        copy.charge = Some(self.memory.reserve(copy.head_weight())?);
        let log = self.fence.lock();
        let epoch = log.epoch_for_copy();
        log.replay_purges(epoch, &mut copy).then_some(())?;
        let copy = Arc::new(copy);
        self.memory.holds(old).then(|| self.insert(&copy, |_| false).ok())??;
        // The disk lets an entry go by the deadlines that it was told. A purge's mark reaches it by itself.
        if let Some(disk) =
            self.disk.as_ref().filter(|_| copy.freshness.policy_hash != old.freshness.policy_hash)
        {
            disk.save(&copy, epoch);
        }
        Some(copy)
    }

    /// Removes an entry from every tier, unless another has replaced it.
    pub fn remove(&self, entry: &Entry) {
        let _log = self.fence.lock();
        self.memory.remove(entry);
        if !self.with_variants(&entry.key, |variants| variants.iter().any(|it| it.id() == entry.id())) {
            self.remove_below(entry);
        }
    }

    fn remove_below(&self, entry: &Entry) {
        self.loads.invalidate(&entry.key);
        self.tiers().for_each(|tier| tier.remove(entry));
    }

    /// Takes `bytes` from the memory budget, evicting entries if that helps.
    pub fn reserve(&self, bytes: u64) -> Option<Reservation> {
        self.memory.reserve(bytes)
    }

    /// Takes `bytes` only if no entry has to go for them.
    pub fn reserve_spare(&self, bytes: u64) -> Option<Reservation> {
        self.memory.budget.reserve(bytes)
    }
}

#[cfg(test)]
mod tests;
