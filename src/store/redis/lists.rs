//! What patching a list, and replacing its pages, ask of the fleet.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;

use super::{Claim, Lease, RedisTier};
use crate::model::{CacheKey, Entry, EntryId, IndexRange, RedisTimeBudget, ResourceId};
use crate::store::PurgeEpoch;

/// How long a write waits for other instances' patches of the same list.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);
/// Long enough for a fetch that has ended to be stored. One that holds its lease for longer is in flight.
const RESERVE_TIMEOUT: Duration = Duration::from_millis(200);

impl RedisTier {
    /// With the lock, this instance has also carried out every purge that its earlier holders made.
    pub async fn lock_list(
        self: &Arc<Self>,
        list: &ResourceId,
        redis_budget: &RedisTimeBudget,
    ) -> Option<Lease> {
        let key = CacheKey(blake3::derive_key(
            "staleway list lock 1",
            format!("{}\n{}", list.upstream, list.url).as_bytes(),
        ));
        let lock = self.lock(&key, LOCK_TIMEOUT, redis_budget).await?;
        let reading =
            self.spawn(|tier| async move { tier.read_new_purges(&*tier.client.connections()?).await })?;
        let began = Instant::now();
        let read = tokio::time::timeout(redis_budget.left(), reading).await;
        redis_budget.spend(began.elapsed());
        matches!(read, Ok(Ok(Ok(())))).then_some(lock)
    }

    /// Takes an entry's lease, so that whoever misses it while it is being replaced waits, and does not fetch.
    pub async fn reserve(self: &Arc<Self>, key: &CacheKey, redis_budget: &RedisTimeBudget) -> Option<Lease> {
        self.lock(key, RESERVE_TIMEOUT, redis_budget).await
    }

    async fn lock(
        self: &Arc<Self>,
        key: &CacheKey,
        timeout: Duration,
        redis_budget: &RedisTimeBudget,
    ) -> Option<Lease> {
        // A place that the holder's own purges do not cover, or they would make it give the lease up.
        let (nowhere, deadline) =
            (ResourceId { upstream: "".into(), url: "".into() }, tokio::time::Instant::now() + timeout);
        loop {
            let released = self.released(key);
            match self.claim((key, &nowhere), 0, (None, true), redis_budget).await.0 {
                Claim::Won(lease) => return Some(lease),
                Claim::Taken(_) => tokio::time::timeout_at(deadline, released).await.ok()?,
                Claim::Done | Claim::Deferred | Claim::Unavailable => return None,
            }
        }
    }

    pub async fn tagged(&self, tag: &str, redis_budget: &RedisTimeBudget) -> Vec<EntryId> {
        let members = self.find(&IndexRange::Tag(tag.into()), None, redis_budget).await.unwrap_or_default();
        members.iter().filter_map(|(member, _)| member.id()).collect()
    }

    /// Stops at the first that fails, and then lets the leases go.
    pub fn save_in_order(
        &self,
        entries: Vec<Arc<Entry>>,
        epoch: PurgeEpoch,
        leases: Vec<Lease>,
    ) -> Option<JoinHandle<()>> {
        self.spawn(|tier| async move {
            for entry in &entries {
                if tier.write(entry, epoch, None).await.is_err() {
                    break;
                }
            }
            drop(leases);
        })
    }
}
