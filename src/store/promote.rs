//! Copies entries from a lower tier into memory, from which they are served.
//!
//! [`Loads`] lets one request at a time load a key from a tier, and the others wait for it. A small record in the page
//! cache is served without a place in memory, until it is read again soon.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::Store;
use super::commit::{Put, Source};
use super::disk::CachedRecord;
use super::tier::{LoadRequest, Tier};
use crate::model::{CacheKey, Entry, RedisTimeBudget, Timestamp};

/// The keys that are being loaded. Others who want one wait for that load.
#[derive(Default)]
pub struct Loads(Mutex<HashMap<([u8; 16], TierKind), Load>>);

#[derive(Default)]
struct Load {
    progress: Arc<LoadProgress>,
    /// An entry of the key was removed meanwhile, and the load may have read it.
    is_invalidated: bool,
}

#[derive(Default)]
struct LoadProgress {
    done: SetOnce<()>,
    is_transferring: AtomicBool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TierKind {
    Disk,
    Redis,
}

/// A load in progress. Dropping it wakes those who wait for it.
pub(super) struct Loading<'a> {
    loads: &'a Loads,
    key: [u8; 16],
    pub kind: TierKind,
    progress: Arc<LoadProgress>,
}

impl Loads {
    /// Marks the loads of a key, so that they store nothing.
    pub fn invalidate(&self, key: &CacheKey) {
        let mut loads = self.0.lock();
        for kind in [TierKind::Disk, TierKind::Redis] {
            if let Some(load) = loads.get_mut(&(key.short(), kind)) {
                load.is_invalidated = true;
            }
        }
    }

    /// Begins a load, or gives the progress of the one under way.
    fn begin(&self, key: [u8; 16], kind: TierKind) -> Result<Loading<'_>, Arc<LoadProgress>> {
        let mut loads = self.0.lock();
        if let Some(load) = loads.get(&(key, kind)) {
            return Err(Arc::clone(&load.progress));
        }
        let progress = Arc::clone(&loads.entry((key, kind)).or_default().progress);
        Ok(Loading { loads: self, key, kind, progress })
    }
}

impl Loading<'_> {
    pub fn is_invalidated(&self) -> bool {
        self.loads.0.lock().get(&(self.key, self.kind)).is_none_or(|load| load.is_invalidated)
    }
}

impl Drop for Loading<'_> {
    fn drop(&mut self) {
        if let Some(load) = self.loads.0.lock().remove(&(self.key, self.kind)) {
            let _ = load.progress.done.set(());
        }
    }
}

impl Store {
    pub fn has_tier(&self, kind: TierKind) -> bool {
        if kind == TierKind::Disk { self.disk.is_some() } else { self.redis.is_some() }
    }

    /// Shows `read` the key's entry on disk, if it has only one and that can be read without waiting.
    pub fn with_disk_hit<T>(
        &self,
        key: &CacheKey,
        now: Timestamp,
        read: impl FnOnce(&[Arc<Entry>]) -> Option<T>,
    ) -> Option<T> {
        let disk = self.disk.as_ref()?;
        let item = disk.find_small(key)?;
        let loading = self.loads.begin(key.short(), TierKind::Disk).ok()?;
        let epoch = self.epoch_for_copy();
        let CachedRecord { mut entry, is_repeat } = disk.read_cached(&item, now)?;
        entry.distrust_future(now);
        if is_repeat {
            let (entry, stored) = self.commit_one(Put { entry, source: Source::Tier(&loading) }, epoch);
            stored.ok()?;
            disk.count_hit();
            return read(&[entry]);
        }
        if !self.fence.lock().replay_purges(epoch, &mut entry) {
            return None;
        }
        read(&[Arc::new(entry)]).inspect(|_| disk.count_hit())
    }

    /// Copies into memory what a tier has under `key` and memory has not. False if there is surely nothing.
    pub async fn promote(&self, key: &CacheKey, kind: TierKind, redis_budget: &RedisTimeBudget) -> bool {
        self.promote_for(key, kind, redis_budget, false).await
    }

    /// As `promote`. For a range, a large body on disk is not read into memory.
    pub async fn promote_for(
        &self,
        key: &CacheKey,
        kind: TierKind,
        redis_budget: &RedisTimeBudget,
        is_for_range: bool,
    ) -> bool {
        let tier: &dyn Tier = match (kind, &self.disk, &self.redis) {
            (TierKind::Disk, Some(disk), _) if disk.may_hold(key) => disk,
            (TierKind::Redis, _, Some(redis)) if redis.is_connected() => &**redis,
            _ => return false,
        };
        let mut has_waited = false;
        let loading = loop {
            let progress = match self.loads.begin(key.short(), kind) {
                Ok(loading) => break loading,
                Err(progress) => progress,
            };
            if kind == TierKind::Redis {
                let began = Instant::now();
                drop(tokio::time::timeout(redis_budget.left(), progress.done.wait()).await);
                redis_budget.spend(began.elapsed());
            }
            // These have deadlines of their own.
            if kind == TierKind::Disk || progress.is_transferring.load(Relaxed) {
                progress.done.wait().await;
            }
            // The first load may have been cancelled, or have read too early. Only the next is as good as our own.
            if has_waited {
                return true;
            }
            has_waited = true;
        };
        let epoch = self.epoch_for_copy();
        let is_transferring = &loading.progress.is_transferring;
        let wanted =
            LoadRequest { key, known: self.versions(key), redis_budget, is_for_range, is_transferring };
        for mut entry in tier.load(&wanted).await {
            entry.distrust_future(self.clock.now());
            entry.hits = (-1).into();
            drop(self.commit_one(Put { entry, source: Source::Tier(&loading) }, epoch));
        }
        true
    }
}
