use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::limiter::{Limiter, Permit, Priority};
use super::{Engine, Origin};
use crate::model::{Allowance, Caller, FOREVER, Failure, FailureKind, Key, Timestamp};
use crate::policy::Upstream;
use crate::store::Fleet;
use crate::telemetry::Tally;

/// Past this many paused callers, further ones are left to the back-off of their entries.
const MOST_PAUSES: usize = 10_000;
const CLIENTS_FIRST: Duration = Duration::from_millis(50);

/// A configured upstream, the way to reach it, and what it has asked of us.
pub struct Backend {
    pub upstream: Arc<Upstream>,
    pub tally: Arc<Tally>,
    pub(super) origin: Arc<dyn Origin>,
    /// How many upstreams share the refresh pool with this one.
    pub(super) neighbours: usize,
    limiter: Option<Arc<Limiter>>,
    /// With the number that the upstream is known by there.
    fleet: Option<(Arc<Fleet>, u64)>,
    pauses: Arc<Mutex<HashMap<Caller, Timestamp>>>,
}

impl Backend {
    pub fn new(upstream: Arc<Upstream>, origin: Arc<dyn Origin>, engine: &Engine, neighbours: usize) -> Self {
        let limiter = Limiter::new(upstream.max_concurrency, upstream.rate_limit.as_ref());
        let endpoint = &upstream.endpoint;
        let name = blake3::hash(
            format!("{} {}{}", upstream.name, endpoint.authority, endpoint.base_path).as_bytes(),
        );
        let fleet = engine.store.fleet.clone().map(|fleet| (fleet, Key(name.into()).prefix()));
        let tally = engine.telemetry.tally(&upstream.name);
        Self { upstream, tally, origin, neighbours, limiter, fleet, pauses: Arc::default() }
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
        allowance: &Allowance,
    ) -> Result<Permit, Failure> {
        match &self.limiter {
            Some(limiter) => Box::pin(self.queue_at(limiter, priority, patience, allowance)).await,
            None => Ok(Permit::default()),
        }
    }

    async fn queue_at(
        &self,
        limiter: &Arc<Limiter>,
        priority: Priority,
        patience: Duration,
        allowance: &Allowance,
    ) -> Result<Permit, Failure> {
        let throttled = |retry_after| {
            let cause =
                "the upstream's rate_limit or max_concurrency would hold this request past its timeout";
            Failure::new(FailureKind::Throttled { retry_after }, cause)
        };
        let (deadline, mut has_waited) = (Instant::now() + patience, false);
        loop {
            let permit = limiter.acquire(priority, deadline - Instant::now()).await.map_err(throttled)?;
            let Some(((fleet, name), rate)) = self.fleet.as_ref().zip(limiter.rate) else {
                return Ok(permit);
            };
            let renewed = Allowance::default();
            let allowance = if has_waited { &renewed } else { allowance };
            let Some(wait) = fleet.wait_for_rate(*name, rate, allowance).await else { return Ok(permit) };
            permit.refund();
            has_waited = true;
            if Instant::now() + wait > deadline {
                return Err(throttled(wait));
            }
            // A refresh asks a little later, so that the clients of every instance go first.
            tokio::time::sleep(if priority == Priority::Client { wait } else { wait + CLIENTS_FIRST }).await;
        }
    }

    pub(super) async fn admit_client(&self, allowance: &Allowance) -> Result<Permit, Failure> {
        self.admit(Priority::Client, self.upstream.timeout, allowance).await
    }

    pub(super) async fn admit_background(&self) -> Result<Permit, Failure> {
        self.admit(Priority::Background, FOREVER, &Allowance::default()).await
    }

    pub(super) fn has_limits(&self) -> bool {
        self.limiter.is_some()
    }

    /// Whether a client's call would be refused by the upstream, or have to queue.
    pub(super) fn is_busy(&self, caller: Caller, now: Timestamp) -> bool {
        self.is_paused(caller, now) || self.limiter.as_ref().is_some_and(|limiter| limiter.is_saturated())
    }

    pub(super) fn pause(&self, caller: Caller, until: Timestamp, now: Timestamp) {
        self.fleet.iter().for_each(|(fleet, name)| fleet.pause(*name, caller, until.since(now)));
        let mut pauses = self.pauses.lock();
        if pauses.len() == pauses.capacity() {
            pauses.retain(|_, until| now < *until);
        }
        if pauses.len() < MOST_PAUSES || pauses.contains_key(&caller) {
            let pause = pauses.entry(caller).or_default();
            *pause = until.max(*pause);
        }
    }

    pub(super) fn is_paused(&self, caller: Caller, now: Timestamp) -> bool {
        now < self.paused_until(caller)
    }

    pub(super) fn paused_until(&self, caller: Caller) -> Timestamp {
        let in_fleet = self.fleet.as_ref().and_then(|(fleet, name)| fleet.paused_until(*name, caller));
        self.pauses.lock().get(&caller).copied().max(in_fleet).unwrap_or_default()
    }
}
