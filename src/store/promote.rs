//! Bringing entries up into memory, from which alone they are served.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::tier::{LoadRequest, Tier};
use super::{PurgeEpoch, Store};
use crate::model::{CacheKey, Entry, RedisTimeBudget};

/// The keys that are being loaded. Others who want one wait for that load.
#[derive(Default)]
pub struct Loads(Mutex<HashMap<([u8; 16], TierKind), Load>>);

#[derive(Default)]
struct Load {
    done: Arc<SetOnce<()>>,
    /// An entry of the key was removed meanwhile, and the load may have read it.
    is_invalidated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TierKind {
    Disk,
    Redis,
}

struct Loading<'a> {
    loads: &'a Loads,
    name: ([u8; 16], TierKind),
}

impl Loads {
    pub fn invalidate(&self, key: &CacheKey) {
        let mut loads = self.0.lock();
        for kind in [TierKind::Disk, TierKind::Redis] {
            loads.get_mut(&(key.short(), kind)).into_iter().for_each(|load| load.is_invalidated = true);
        }
    }
}

impl Drop for Loading<'_> {
    fn drop(&mut self) {
        if let Some(load) = self.loads.0.lock().remove(&self.name) {
            let _ = load.done.set(());
        }
    }
}

impl Store {
    pub fn has_tier(&self, kind: TierKind) -> bool {
        if kind == TierKind::Disk { self.disk.is_some() } else { self.redis.is_some() }
    }

    /// Copies into memory what a tier has under `key` and memory has not. False if there is surely nothing.
    pub async fn promote(&self, key: &CacheKey, kind: TierKind, redis_budget: &RedisTimeBudget) -> bool {
        let tier: &dyn Tier = match (kind, &self.disk, &self.redis) {
            (TierKind::Disk, Some(disk), _) if disk.may_hold(key) => disk,
            (TierKind::Redis, _, Some(redis)) if redis.is_connected() => &**redis,
            _ => return false,
        };
        let name = (key.short(), kind);
        let mut has_waited = false;
        loop {
            let done = match self.loads.0.lock().entry(name) {
                std::collections::hash_map::Entry::Occupied(load) => Arc::clone(&load.get().done),
                vacant => {
                    vacant.or_default();
                    break;
                }
            };
            // That load may have been cancelled, or have read too early: only the next is as good as our own.
            let began = std::time::Instant::now();
            if kind == TierKind::Redis {
                drop(tokio::time::timeout(redis_budget.left(), done.wait()).await);
                redis_budget.spend(began.elapsed());
            } else {
                done.wait().await;
            }
            if std::mem::replace(&mut has_waited, true) {
                return true;
            }
        }
        let loading = Loading { loads: &self.loads, name };
        let epoch = self.fence.lock().epoch_for_copy();
        for entry in tier.load(&LoadRequest { key, known: self.versions(key), redis_budget }).await {
            self.take_up(entry, epoch, &loading);
        }
        true
    }

    fn take_up(&self, mut entry: Entry, epoch: PurgeEpoch, loading: &Loading<'_>) {
        entry.distrust_future(self.clock.now());
        entry.charge = self.memory.reserve(entry.head_weight());
        let log = self.fence.lock();
        let is_invalidated = self.loads.0.lock().get(&loading.name).is_none_or(|load| load.is_invalidated);
        let is_known = self.with_variants(&entry.key, |variants| {
            variants.iter().any(|known| known.id() == entry.id() && known.version() >= entry.version())
        });
        if entry.charge.is_some() && !is_invalidated && !is_known && log.replay_purges(epoch, &mut entry) {
            let entry = Arc::new(entry);
            if let (Ok(()), TierKind::Redis, Some(disk)) =
                (self.insert(&entry, |_| false), loading.name.1, &self.disk)
            {
                disk.save(&entry, epoch);
            }
        }
    }
}
