//! Where entries live: in memory, from which they are served, and in the tiers under it.
//!
//! [`Store`] owns the memory tier and up to two lower [`Tier`]s, disk and Redis. A lookup reads memory alone;
//! `promote` first copies a key up from a lower tier. Every entry enters memory through `commit`, which checks it
//! against the [`Fence`]: work that began before a purge cannot store its result after it. The lower tiers are written
//! in the background. The store's [`Coordinator`] shares leases, rate limits and pauses with other instances.
//!
//! Locks are taken in this order: the fence, memory's, a tier's.

mod commit;
mod coordinator;
mod disk;
mod health;
mod index;
mod lists;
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

use bytes::Bytes;
pub use coordinator::{Claim, ClaimRequest, Coordinator};
pub use disk::{CallLog, Spool};
use http::HeaderMap;
pub use lists::Patch;
use parking_lot::Mutex;
pub use promote::TierKind;
pub use stats::UpstreamEntryStats;
pub use tier::{Metric, TierStats};

use self::coordinator::LocalCoordinator;
use self::disk::DiskTier;
use self::maintenance::MaintenanceState;
use self::memory::Memory;
use self::promote::Loads;
use self::purge::fence::Fence;
pub use self::purge::fence::PurgeEpoch;
pub use self::redis::Lease;
use self::redis::{RedisBuilder, RedisTier};
use self::stats::EntryStats;
use self::tier::Tier;
use crate::config::StoreSettings;
use crate::model::{CacheKey, Clock, Entry, EntryId, Purge, Reservation, ResourceId, Timestamp, Version};

/// How long start-up waits for Redis.
const REDIS_START_TIMEOUT: Duration = Duration::from_secs(1);
/// The same, when the disk holds entries that purges in Redis's log may cover.
const REDIS_REPLAY_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Store {
    clock: Arc<dyn Clock>,
    fence: Fence,
    memory: Arc<Memory>,
    disk: Option<DiskTier>,
    redis: Option<Arc<RedisTier>>,
    coordinator: Arc<dyn Coordinator>,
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
        let disk = match &settings.disk.path {
            Some(path) => {
                Some(DiskTier::open(path, &settings.disk, Arc::clone(&memory), Arc::clone(&clock))?)
            }
            None => None,
        };
        let no_thread = |error| format!("cannot start the thread for Redis: {error}");
        let builder = match settings.redis.topology {
            Some(_) => Some(RedisBuilder::new(&settings.redis).map_err(no_thread)?),
            None => None,
        };
        let store = Arc::new_cyclic(|store| {
            let redis = builder.as_ref().map(|builder| builder.tier(store.clone(), Arc::clone(&clock)));
            let coordinator: Arc<dyn Coordinator> = match &redis {
                Some(redis) => redis.clone(),
                None => Arc::new(LocalCoordinator),
            };
            Self {
                maintenance: Mutex::new(MaintenanceState::new(clock.now())),
                clock,
                fence: Fence::default(),
                memory,
                disk,
                redis,
                coordinator,
                loads: Loads::default(),
                open_bodies: Mutex::default(),
                census: Mutex::default(),
            }
        });
        if let (Some(builder), Some(redis)) = (builder, &store.redis) {
            let mut timeout = REDIS_START_TIMEOUT;
            // Copies on disk must not be served before the purges that they missed have been replayed.
            if let Some(position) = store.disk.as_ref().and_then(DiskTier::log_position) {
                redis.resume_at(position);
                timeout = REDIS_REPLAY_TIMEOUT;
            }
            if let Some(disk) = &store.disk {
                redis.hold_unsent(disk.read_outbox());
            }
            builder.start(redis, timeout).map_err(no_thread)?;
        }
        Ok(store)
    }

    pub fn coordinator(&self) -> &Arc<dyn Coordinator> {
        &self.coordinator
    }

    /// Where the calls of a rate limit outlast a restart, and the times of its latest `calls`. It needs a disk.
    pub fn call_log(&self, id: u64, calls: u32) -> Option<(CallLog, Vec<Timestamp>)> {
        self.disk.as_ref()?.call_log(id, calls)
    }

    /// A file for the body of `entry`, if there is a working disk that takes a body of this `length`.
    pub async fn spool(&self, entry: &Entry, length: Option<u64>) -> Option<Spool> {
        let disk = self.disk.as_ref()?;
        if length.is_some_and(|length| length > disk.max_object()) {
            return None;
        }
        disk.spool(entry.id(), entry.body_id).await.ok()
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
        self.fence.lock().purged_since(epoch, &(resource, tags))
    }

    /// Whether `own`, all begun since `epoch`, are the only purges since then to cover such an entry.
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

    /// Removes an entry from every tier, unless another has replaced it.
    pub fn remove(&self, entry: &Entry) {
        let _log = self.fence.lock();
        self.memory.remove(entry);
        if !self.with_variants(&entry.key, |variants| variants.iter().any(|it| it.id() == entry.id())) {
            self.remove_below(entry);
        }
    }

    /// As `remove`, for an entry that its caller may no longer have. Redis cannot give it back, even if the
    /// removal has to wait.
    pub fn revoke(&self, entry: &Entry) {
        if let Some(redis) = &self.redis {
            redis.revoke(entry);
        }
        self.remove(entry);
    }

    fn remove_below(&self, entry: &Entry) {
        self.loads.invalidate(&entry.key);
        for tier in self.tiers() {
            tier.remove(entry);
        }
    }

    /// Takes `bytes` from the memory budget, evicting entries if that helps.
    pub fn reserve(&self, bytes: u64) -> Option<Reservation> {
        self.memory.reserve(bytes)
    }

    /// As `reserve`, but it waits up to `timeout` for others to give memory back. Waiters are served in order, and
    /// one that could never fit gets `None` at once. Ask for all that a job needs in one call: jobs that each hold a
    /// part can only wait each other out.
    pub async fn wait_for_room(&self, bytes: u64, timeout: Duration) -> Option<Reservation> {
        self.memory.wait_for_room(bytes, timeout).await
    }

    /// Takes `bytes` only if no entry has to go for them.
    pub fn reserve_free(&self, bytes: u64) -> Option<Reservation> {
        self.memory.reserve_free(bytes)
    }

    /// For errors and for requests that wait: takes `bytes` only if no good entry has to go for them.
    pub fn reserve_spare(&self, bytes: u64) -> Option<Reservation> {
        self.memory.reserve_spare(bytes)
    }
}

#[cfg(test)]
mod tests;
