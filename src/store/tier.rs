//! What the store asks of a tier under memory.
//!
//! The disk and Redis each implement [`Tier`]: they load a key's variants for a [`LoadRequest`], take writes in the
//! background, carry out purges, and report their health as [`TierStats`].

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use futures_util::future::BoxFuture;

use super::PurgeEpoch;
use crate::model::{CacheKey, Entry, EntryId, Purge, RedisTimeBudget, Version};
use crate::telemetry::Distribution;

pub trait Tier: Send + Sync {
    /// The variants under a key, but for those of which memory has the same version or a newer one.
    /// A tier that is in trouble has none.
    fn load<'a>(&'a self, wanted: &'a LoadRequest<'a>) -> BoxFuture<'a, Vec<Entry>>;

    /// Queues an entry that no purge before `epoch` covers. It is called under the fence's lock.
    fn save(&self, entry: &Arc<Entry>, epoch: PurgeEpoch);

    /// Queues the removal of an entry. It is called under the fence's lock.
    fn remove(&self, entry: &Entry);

    /// Resolves once the purges would outlast a crash, or it is clear that they cannot yet.
    fn purge<'a>(
        &'a self,
        purges: &'a [Purge],
        redis_budget: &'a RedisTimeBudget,
    ) -> BoxFuture<'a, TierPurge>;

    fn report(&self) -> TierStats;

    /// Blocks until what is queued is written, or cannot be. The tier takes no more after that.
    fn close(&self);
}

pub struct LoadRequest<'a> {
    pub key: &'a CacheKey,
    pub known: Vec<(EntryId, Version)>,
    pub redis_budget: &'a RedisTimeBudget,
    /// Only a part of the body is wanted, so a large one is better left in its file.
    pub is_for_range: bool,
    /// Set by a tier that has answered, and is now sending a large body. Those who wait for the load then wait on.
    pub is_transferring: &'a AtomicBool,
}

#[derive(Default)]
pub struct TierPurge {
    pub ids: Vec<EntryId>,
    /// Why the purge has not reached the tier yet.
    pub warning: Option<String>,
}

/// A tier's health, for the dashboard and the metrics.
pub struct TierStats {
    pub name: &'static str,
    pub problem: Option<String>,
    pub figures: Vec<Metric>,
    /// The time that its commands take, and that metric's name.
    pub latency: Option<(&'static str, Distribution)>,
}

pub struct Metric {
    /// The metric's name after `staleway_`, which also gives its type and unit.
    pub metric: &'static str,
    pub label: &'static str,
    pub value: f64,
}

impl Metric {
    pub fn count(metric: &'static str, label: &'static str, value: u64) -> Self {
        Self { metric, label, value: value as f64 }
    }
}
