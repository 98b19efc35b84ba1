//! What patching a list, and replacing its pages, ask of the fleet.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;

use super::{Lease, RedisTier};
use crate::model::{CacheKey, Entry, EntryId, IndexRange, RedisTimeBudget, ResourceId};
use crate::store::{Claim, ClaimRequest, PurgeEpoch};

/// How long a write waits for other instances' patches of the same list.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

impl RedisTier {
    /// With the lock, this instance has also carried out every purge that its earlier holders made.
    pub(super) async fn take_list_lock(
        &self,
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

    /// Waits for the lease of `key`, for `timeout` at most.
    pub(super) async fn lock(
        &self,
        key: &CacheKey,
        timeout: Duration,
        redis_budget: &RedisTimeBudget,
    ) -> Option<Lease> {
        // The holder's own purges must not cover this resource, or they would make it give the lease up.
        let resource = &ResourceId { upstream: "".into(), url: "".into() };
        let deadline = tokio::time::Instant::now() + timeout;
        loop {
            let released = self.leases.released(key);
            let request = ClaimRequest { key, resource, variant_lock: 0, awaited: None, insists: true };
            match self.claim_lease(request, redis_budget).await.0 {
                Claim::Won(lease) => return Some(lease),
                Claim::Held(_) => tokio::time::timeout_at(deadline, released).await.ok()?,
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
