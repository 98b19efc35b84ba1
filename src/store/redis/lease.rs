//! One fetch for the whole fleet: a lease with an owner's token, which lapses unless it is renewed.
//!
//! A [`Lease`] is the holder's handle, renewed in the background until it is released or dropped. [`Leases`] lists
//! those that this instance holds, and wakes the requests that wait for another instance's. Redis expires a lease by
//! its own clock, so that instances need not agree on the time.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::task::JoinHandle;

use super::RedisTier;
use super::client::RedisOutcome;
use super::script::{CLAIM, RELEASE, RENEW, WAKE};
use crate::model::{CacheKey, Purge, RedisTimeBudget, ResourceId};
use crate::store::{Claim, ClaimRequest};

const LIFETIME_MILLIS: u64 = 3000;
const RENEW_EVERY: Duration = Duration::from_secs(1);
/// Waiters are woken in groups, by their key. A needless waking costs one command.
const GROUPS: usize = 256;
const MAX_ABANDONED: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct LeaseId {
    pub key: [u8; 16],
    pub variant_lock: u64,
    token: u64,
}

impl LeaseId {
    pub fn token(self) -> String {
        self.token.to_string()
    }
}

struct HeldLease {
    held: LeaseId,
    resource: ResourceId,
    renewing: JoinHandle<()>,
}

pub struct Leases {
    held: Mutex<HashMap<[u8; 16], Vec<HeldLease>>>,
    /// Those that Redis may still count as ours, and that others would wait out.
    abandoned: Mutex<Vec<LeaseId>>,
    waiters: [Notify; GROUPS],
}

/// Dropping it passes it on to a waiter, after whatever was queued under its key has had time to be stored.
pub struct Lease {
    tier: Arc<RedisTier>,
    held: LeaseId,
    has_finished: bool,
}

impl Default for Leases {
    fn default() -> Self {
        Self {
            held: Mutex::default(),
            abandoned: Mutex::default(),
            waiters: std::array::from_fn(|_| Notify::new()),
        }
    }
}

impl Leases {
    /// Resolves when a lease in the key's group is next released.
    #[expect(clippy::indexing_slicing, reason = "there is a group for each value of a byte")]
    pub fn released(&self, key: &CacheKey) -> Notified<'_> {
        self.waiters[usize::from(key.0[0])].notified()
    }

    /// The lease that this instance holds for a key, if it holds exactly one.
    pub fn held_for(&self, key: &CacheKey) -> Option<LeaseId> {
        match self.held.lock().get(&key.short())?.as_slice() {
            [only] => Some(only.held),
            _ => None,
        }
    }

    pub fn abandon(&self, held: LeaseId) {
        let mut abandoned = self.abandoned.lock();
        if abandoned.len() < MAX_ABANDONED {
            abandoned.push(held);
        }
    }

    pub fn wake(&self, group: &[u8]) {
        let group = crate::http::fields::number(group).and_then(|group| self.waiters.get(group as usize));
        if let Some(group) = group {
            group.notify_waiters();
        }
    }

    pub fn wake_all(&self) {
        self.waiters.iter().for_each(Notify::notify_waiters);
    }
}

impl RedisTier {
    pub(super) async fn claim_lease(
        &self,
        request: ClaimRequest<'_>,
        redis_budget: &RedisTimeBudget,
    ) -> (Claim, bool) {
        let ClaimRequest { key, resource, variant_lock, awaited, insists } = request;
        let (Some(tier), true) = (self.this.upgrade(), self.is_connected()) else {
            return (Claim::Unavailable, false);
        };
        let held = LeaseId { key: key.short(), variant_lock, token: fastrand::u64(..) };
        let versions = self.store.upgrade().map(|store| store.versions(key)).unwrap_or_default();
        let command = CLAIM.with(
            &[&self.names.entry(held.key), &self.names.lease(held.key, variant_lock)],
            (held.token, LIFETIME_MILLIS, self.known_text(&versions), awaited.unwrap_or_default(), insists),
        );
        let Ok((state, holder, newer)) =
            self.client.call_with_budget::<(String, String, u64)>(command, redis_budget).await
        else {
            // A claim that got no answer may yet be carried out.
            self.leases.abandon(held);
            return (Claim::Unavailable, false);
        };
        let claim = match state.as_str() {
            "won" => {
                self.counts.lease_wins.fetch_add(1, Relaxed);
                self.counts.lease_takeovers.fetch_add(awaited.is_some().into(), Relaxed);
                Claim::Won(tier.hold(held, resource.clone()))
            }
            "held" => {
                self.counts.lease_waits.fetch_add(awaited.is_none().into(), Relaxed);
                Claim::Held(holder)
            }
            "newer" => Claim::Deferred,
            _ => Claim::Done,
        };
        (claim, newer > 0)
    }

    fn hold(self: &Arc<Self>, held: LeaseId, resource: ResourceId) -> Lease {
        let tier = Arc::clone(self);
        let renewing = self.runtime.spawn(async move {
            loop {
                tokio::time::sleep(RENEW_EVERY).await;
                let command = RENEW
                    .with(&[&tier.names.lease(held.key, held.variant_lock)], (held.token, LIFETIME_MILLIS));
                let _: RedisOutcome<()> = tier.client.call_background(command).await;
            }
        });
        self.leases.held.lock().entry(held.key).or_default().push(HeldLease { held, resource, renewing });
        Lease { tier: Arc::clone(self), held, has_finished: false }
    }

    /// Nobody is to wait for a fetch that a purge has overtaken.
    pub fn give_up_leases(&self, purges: &[Purge]) {
        let is_covered =
            |holding: &HeldLease| purges.iter().any(|purge| purge.covers(&(&holding.resource, &[][..])));
        self.leases.held.lock().retain(|_, of_key| {
            self.release_matching(of_key, is_covered, false);
            !of_key.is_empty()
        });
    }

    /// Stops renewing some of a key's leases, and queues their release.
    fn release_matching(
        &self,
        of_key: &mut Vec<HeldLease>,
        which: impl Fn(&HeldLease) -> bool,
        has_finished: bool,
    ) {
        for HeldLease { held, renewing, .. } in of_key.extract_if(.., |holding| which(holding)) {
            renewing.abort();
            self.queue_release(held, has_finished);
        }
    }

    pub(super) fn release_abandoned(&self) {
        let abandoned = std::mem::take(&mut *self.leases.abandoned.lock());
        for held in abandoned {
            self.queue_release(held, false);
        }
    }

    pub(super) async fn release(&self, held: LeaseId, has_finished: bool) -> RedisOutcome<()> {
        let command = RELEASE.with(
            &[&self.names.lease(held.key, held.variant_lock)],
            (held.token, LIFETIME_MILLIS, has_finished),
        );
        if self.client.call_background(command).await.inspect_err(|_| self.release_later(held))? {
            self.client
                .call_background::<()>(WAKE.with(&[&self.names.signals], u16::from(held.key[0])))
                .await?;
        }
        Ok(())
    }

    /// Unless Redis has refused, as it would again.
    fn release_later(&self, held: LeaseId) {
        if !self.is_connected() {
            self.leases.abandon(held);
        }
    }
}

impl Lease {
    /// Ends the lease after a fetch that has stored all it is going to. Unlike after a drop, no waiter inherits the
    /// lease: those that find nothing fetch for themselves, all at once.
    pub fn release(mut self) {
        self.has_finished = true;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut all = self.tier.leases.held.lock();
        let Some(of_key) = all.get_mut(&self.held.key) else { return };
        self.tier.release_matching(of_key, |holding| holding.held == self.held, self.has_finished);
        if of_key.is_empty() {
            all.remove(&self.held.key);
        }
    }
}
