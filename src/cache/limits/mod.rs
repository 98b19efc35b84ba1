//! How often and when an upstream may be called.
//!
//! [`Limits`] holds one upstream's `max_concurrency` and `rate_limit`, in a `Limiter`, and the pauses that the
//! upstream has asked of each caller. With Redis, the rate and the pauses hold across instances. The [`Limit`] layer
//! makes every call wait for a [`Permit`].

mod layer;
mod limiter;
pub mod share;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

pub use self::layer::{Admission, Limit};
use self::limiter::Limiter;
pub use self::limiter::{Permit, Priority};
use crate::model::{
    CacheKey, CredentialHash, FOREVER, FetchError, FetchErrorKind, RedisTimeBudget, Timestamp,
};
use crate::policy::Upstream;
use crate::store::Store;

/// Past this many paused callers, further ones are left to the back-off of their entries.
const MAX_PAUSES: usize = 10_000;
/// A refresh asks Redis again this much later than a client, so that the clients of every instance go first.
const BACKGROUND_DELAY: Duration = Duration::from_millis(50);

pub struct Limits {
    upstream: Arc<Upstream>,
    limiter: Option<Arc<Limiter>>,
    /// When each paused caller may call again.
    pauses: Arc<Mutex<HashMap<CredentialHash, Timestamp>>>,
    store: Arc<Store>,
    /// The number by which other instances know this upstream.
    shared_id: u64,
}

impl Limits {
    pub fn new(upstream: &Arc<Upstream>, store: Arc<Store>) -> Self {
        let endpoint = &upstream.endpoint;
        let name = format!("{} {}{}", upstream.name, endpoint.authority, endpoint.base_path);
        Self {
            upstream: Arc::clone(upstream),
            limiter: Limiter::new(upstream.max_concurrency, upstream.rate_limit.as_ref()),
            pauses: Arc::default(),
            store,
            shared_id: CacheKey(blake3::hash(name.as_bytes()).into()).prefix(),
        }
    }

    /// Continues from the limits that the same upstream had before a reload.
    pub fn inherit_state(&mut self, old: &Self) {
        self.pauses = Arc::clone(&old.pauses);
        if self.upstream.max_concurrency == old.upstream.max_concurrency
            && self.upstream.rate_limit == old.upstream.rate_limit
        {
            self.limiter.clone_from(&old.limiter);
        }
    }

    pub fn is_limited(&self) -> bool {
        self.limiter.is_some()
    }

    pub async fn admit_client(&self, redis_budget: &RedisTimeBudget) -> Result<Permit, FetchError> {
        self.admit(Priority::Client, self.upstream.timeout, redis_budget).await
    }

    pub async fn admit_background(&self) -> Result<Permit, FetchError> {
        self.admit(Priority::Background, FOREVER, &RedisTimeBudget::default()).await
    }

    /// Waits for permission to make one call.
    async fn admit(
        &self,
        priority: Priority,
        max_wait: Duration,
        redis_budget: &RedisTimeBudget,
    ) -> Result<Permit, FetchError> {
        match &self.limiter {
            Some(limiter) => Box::pin(self.queue(limiter, priority, max_wait, redis_budget)).await,
            None => Ok(Permit::default()),
        }
    }

    /// Waits first for this instance's limits, and then for the rate that all instances share.
    async fn queue(
        &self,
        limiter: &Arc<Limiter>,
        priority: Priority,
        max_wait: Duration,
        redis_budget: &RedisTimeBudget,
    ) -> Result<Permit, FetchError> {
        let deadline = Instant::now() + max_wait;
        let mut has_waited = false;
        loop {
            let permit = limiter.acquire(priority, deadline - Instant::now()).await.map_err(throttled)?;
            let Some(rate) = limiter.rate else { return Ok(permit) };
            // A wait for the rate is not Redis's doing, so the next question has a time budget of its own.
            let renewed = RedisTimeBudget::default();
            let redis_budget = if has_waited { &renewed } else { redis_budget };
            let Some(wait) = self.store.coordinator().wait_for_rate(self.shared_id, rate, redis_budget).await
            else {
                return Ok(permit);
            };
            permit.refund();
            has_waited = true;
            if Instant::now() + wait > deadline {
                return Err(throttled(wait));
            }
            tokio::time::sleep(if priority == Priority::Client { wait } else { wait + BACKGROUND_DELAY })
                .await;
        }
    }

    /// Whether a client's call would be refused by the upstream, or would have to queue.
    pub fn is_busy(&self, caller: CredentialHash, now: Timestamp) -> bool {
        self.is_paused(caller, now) || self.limiter.as_ref().is_some_and(|limiter| limiter.is_saturated())
    }

    pub fn pause(&self, caller: CredentialHash, until: Timestamp, now: Timestamp) {
        self.store.coordinator().pause(self.shared_id, caller, until.since(now));
        let mut pauses = self.pauses.lock();
        if pauses.len() == pauses.capacity() {
            pauses.retain(|_, until| now < *until);
        }
        if pauses.len() < MAX_PAUSES || pauses.contains_key(&caller) {
            let pause = pauses.entry(caller).or_default();
            *pause = until.max(*pause);
        }
    }

    pub fn is_paused(&self, caller: CredentialHash, now: Timestamp) -> bool {
        now < self.paused_until(caller)
    }

    pub fn paused_until(&self, caller: CredentialHash) -> Timestamp {
        let elsewhere = self.store.coordinator().paused_until(self.shared_id, caller);
        let here = self.pauses.lock().get(&caller).copied();
        here.max(elsewhere).unwrap_or_default()
    }
}

fn throttled(retry_after: Duration) -> FetchError {
    let cause = "the upstream's rate_limit or max_concurrency would hold this request past its timeout";
    FetchError::new(FetchErrorKind::Throttled { retry_after }, cause)
}
