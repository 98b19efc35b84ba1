use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::limiter::{Limiter, Permit, Priority};
use super::{Cache, Origin};
use crate::model::{
    CacheKey, CredentialHash, FOREVER, FetchError, FetchErrorKind, RedisTimeBudget, Timestamp,
};
use crate::policy::Upstream;
use crate::store::Coordinator;
use crate::telemetry::UpstreamMetrics;

/// Past this many paused callers, further ones are left to the back-off of their entries.
const MAX_PAUSES: usize = 10_000;
const CLIENTS_FIRST: Duration = Duration::from_millis(50);

/// A configured upstream, the way to reach it, and what it has asked of us.
pub struct Backend {
    pub upstream: Arc<Upstream>,
    pub metrics: Arc<UpstreamMetrics>,
    pub(super) origin: Arc<dyn Origin>,
    /// How many upstreams share the refresh pool with this one.
    pub(super) neighbours: usize,
    limiter: Option<Arc<Limiter>>,
    coordinator: Arc<dyn Coordinator>,
    /// The number that the coordinator knows the upstream by.
    id: u64,
    pauses: Arc<Mutex<HashMap<CredentialHash, Timestamp>>>,
}

impl Backend {
    pub fn new(upstream: Arc<Upstream>, origin: Arc<dyn Origin>, cache: &Cache, neighbours: usize) -> Self {
        let limiter = Limiter::new(upstream.max_concurrency, upstream.rate_limit.as_ref());
        let endpoint = &upstream.endpoint;
        let name = blake3::hash(
            format!("{} {}{}", upstream.name, endpoint.authority, endpoint.base_path).as_bytes(),
        );
        let coordinator = Arc::clone(cache.store.coordinator());
        let id = CacheKey(name.into()).prefix();
        let metrics = cache.telemetry.upstream_metrics(&upstream.name);
        Self { upstream, metrics, origin, neighbours, limiter, coordinator, id, pauses: Arc::default() }
    }

    /// A reload must not forget what the upstream has asked, or how much of its quota is spent.
    pub fn succeed(&mut self, old: &Self) {
        let (ours, theirs) = (&self.upstream, &old.upstream);
        if ours.name == theirs.name && ours.endpoint == theirs.endpoint {
            self.pauses = Arc::clone(&old.pauses);
            if (ours.max_concurrency, ours.rate_limit) == (theirs.max_concurrency, theirs.rate_limit) {
                self.limiter.clone_from(&old.limiter);
            }
        }
    }

    /// Waits for leave to make one call.
    pub(super) async fn admit(
        &self,
        priority: Priority,
        patience: Duration,
        redis_budget: &RedisTimeBudget,
    ) -> Result<Permit, FetchError> {
        match &self.limiter {
            Some(limiter) => Box::pin(self.queue_at(limiter, priority, patience, redis_budget)).await,
            None => Ok(Permit::default()),
        }
    }

    async fn queue_at(
        &self,
        limiter: &Arc<Limiter>,
        priority: Priority,
        patience: Duration,
        redis_budget: &RedisTimeBudget,
    ) -> Result<Permit, FetchError> {
        let throttled = |retry_after| {
            let cause =
                "the upstream's rate_limit or max_concurrency would hold this request past its timeout";
            FetchError::new(FetchErrorKind::Throttled { retry_after }, cause)
        };
        let (deadline, mut has_waited) = (Instant::now() + patience, false);
        loop {
            let permit = limiter.acquire(priority, deadline - Instant::now()).await.map_err(throttled)?;
            let Some(rate) = limiter.rate else {
                return Ok(permit);
            };
            let renewed = RedisTimeBudget::default();
            let redis_budget = if has_waited { &renewed } else { redis_budget };
            let Some(wait) = self.coordinator.wait_for_rate(self.id, rate, redis_budget).await else {
                return Ok(permit);
            };
            permit.refund();
            has_waited = true;
            if Instant::now() + wait > deadline {
                return Err(throttled(wait));
            }
            // A refresh asks a little later, so that the clients of every instance go first.
            tokio::time::sleep(if priority == Priority::Client { wait } else { wait + CLIENTS_FIRST }).await;
        }
    }

    pub(super) async fn admit_client(&self, redis_budget: &RedisTimeBudget) -> Result<Permit, FetchError> {
        self.admit(Priority::Client, self.upstream.timeout, redis_budget).await
    }

    pub(super) async fn admit_background(&self) -> Result<Permit, FetchError> {
        self.admit(Priority::Background, FOREVER, &RedisTimeBudget::default()).await
    }

    pub(super) fn has_limits(&self) -> bool {
        self.limiter.is_some()
    }

    /// Whether a client's call would be refused by the upstream, or have to queue.
    pub(super) fn is_busy(&self, caller: CredentialHash, now: Timestamp) -> bool {
        self.is_paused(caller, now) || self.limiter.as_ref().is_some_and(|limiter| limiter.is_saturated())
    }

    pub(super) fn pause(&self, caller: CredentialHash, until: Timestamp, now: Timestamp) {
        self.coordinator.pause(self.id, caller, until.since(now));
        let mut pauses = self.pauses.lock();
        if pauses.len() == pauses.capacity() {
            pauses.retain(|_, until| now < *until);
        }
        if pauses.len() < MAX_PAUSES || pauses.contains_key(&caller) {
            let pause = pauses.entry(caller).or_default();
            *pause = until.max(*pause);
        }
    }

    pub(super) fn is_paused(&self, caller: CredentialHash, now: Timestamp) -> bool {
        now < self.paused_until(caller)
    }

    pub(super) fn paused_until(&self, caller: CredentialHash) -> Timestamp {
        let in_fleet = self.coordinator.paused_until(self.id, caller);
        self.pauses.lock().get(&caller).copied().max(in_fleet).unwrap_or_default()
    }
}
