//! What the instances of a fleet agree on: who fetches a key, who patches a list, and how often an upstream is called.
//!
//! [`Coordinator`] is all that the cache knows of other instances. With Redis it is the Redis tier. Without, it is
//! [`LocalCoordinator`], which grants everything at once, since the cache's own locks and limits already cover
//! one process.

use std::future::ready;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Lease;
use crate::model::{CacheKey, CredentialHash, RedisTimeBudget, ResourceId, Timestamp};

/// Leases, rate limits and pauses across instances. An `upstream` is a digest of its name and URL.
pub trait Coordinator: Send + Sync {
    /// Whether there may be other instances.
    fn is_shared(&self) -> bool;

    /// Resolves when a lease of the key is next released, or sooner. Call it before the claim, to miss no release.
    fn released(&self, key: &CacheKey) -> BoxFuture<'_, ()>;

    /// Asks for the lease to fetch a key. Also says whether Redis has something newer under it than memory has.
    fn claim<'a>(
        &'a self,
        request: ClaimRequest<'a>,
        budget: &'a RedisTimeBudget,
    ) -> BoxFuture<'a, (Claim, bool)>;

    /// Takes the lock for patching a list. By then this instance has carried out the purges of its earlier holders.
    fn lock_list<'a>(
        &'a self,
        list: &'a ResourceId,
        budget: &'a RedisTimeBudget,
    ) -> BoxFuture<'a, LockResult>;

    /// Takes an entry's lease, so that whoever misses the entry while it is being replaced waits and does not fetch.
    fn lock_entry<'a>(&'a self, key: &'a CacheKey, budget: &'a RedisTimeBudget) -> BoxFuture<'a, LockResult>;

    /// Counts a call against a `rate` of so many calls in so long, or says how long to wait before asking again.
    fn wait_for_rate<'a>(
        &'a self,
        upstream: u64,
        rate: (usize, Duration),
        budget: &'a RedisTimeBudget,
    ) -> BoxFuture<'a, Option<Duration>>;

    /// Tells the other instances that an upstream has asked a caller to wait.
    fn pause(&self, upstream: u64, caller: CredentialHash, lasts: Duration);

    /// The end of the pause that any instance has announced for a caller.
    fn paused_until(&self, upstream: u64, caller: CredentialHash) -> Option<Timestamp>;
}

/// A request for the lease to fetch a key.
pub struct ClaimRequest<'a> {
    pub key: &'a CacheKey,
    /// A purge of this resource ends the lease early.
    pub resource: &'a ResourceId,
    /// Tells apart the variants of the key that are fetched separately.
    pub variant_lock: u64,
    /// The holder's token from the last [`Claim::Held`], if this request has been waiting.
    pub awaited: Option<&'a str>,
    /// Claim the lease even if Redis has something newer.
    pub insists: bool,
}

/// The answer to a [`ClaimRequest`].
pub enum Claim {
    Won(Lease),
    /// The instance with this token holds the lease.
    Held(String),
    /// The holder that was waited for has finished.
    Done,
    /// No claim was made, since what Redis has may spare the fetch.
    Deferred,
    /// There is nobody to ask, so the caller fetches without a lease.
    Unavailable,
}

/// A lock that was taken. There is no lease where there are no other instances to keep out.
pub type LockResult = Result<Option<Lease>, LockUnavailable>;

/// Another instance held the lock for too long, or Redis did not answer.
pub struct LockUnavailable;

/// The coordinator of an instance that runs alone.
pub struct LocalCoordinator;

impl Coordinator for LocalCoordinator {
    fn is_shared(&self) -> bool {
        false
    }

    fn released(&self, _: &CacheKey) -> BoxFuture<'_, ()> {
        Box::pin(ready(()))
    }

    fn claim<'a>(&'a self, _: ClaimRequest<'a>, _: &'a RedisTimeBudget) -> BoxFuture<'a, (Claim, bool)> {
        Box::pin(ready((Claim::Unavailable, false)))
    }

    fn lock_list<'a>(&'a self, _: &'a ResourceId, _: &'a RedisTimeBudget) -> BoxFuture<'a, LockResult> {
        Box::pin(ready(Ok(None)))
    }

    fn lock_entry<'a>(&'a self, _: &'a CacheKey, _: &'a RedisTimeBudget) -> BoxFuture<'a, LockResult> {
        Box::pin(ready(Ok(None)))
    }

    fn wait_for_rate<'a>(
        &'a self,
        _: u64,
        _: (usize, Duration),
        _: &'a RedisTimeBudget,
    ) -> BoxFuture<'a, Option<Duration>> {
        Box::pin(ready(None))
    }

    fn pause(&self, _: u64, _: CredentialHash, _: Duration) {}

    fn paused_until(&self, _: u64, _: CredentialHash) -> Option<Timestamp> {
        None
    }
}
