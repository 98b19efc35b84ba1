//! How often and when an upstream may be called.
//!
//! [`Limits`] holds our own limits on one upstream, as a `Throttle` for it and for each route that has any. It also
//! holds the upstream's limits on each caller, in `Accounts`: pauses and quotas. With Redis, the rates and the pauses
//! hold across instances. The [`Limit`] layer makes every call wait for a [`Permit`].

mod accounts;
mod layer;
mod limiter;
pub mod share;
mod throttle;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use http::{Response, StatusCode};
use parking_lot::Mutex;
use tokio::time::Instant;

use self::accounts::{Account, Accounts};
pub use self::layer::{Admission, Limit};
use self::limiter::{Priority, Slot};
use self::throttle::Throttle;
use super::{CacheRequest, UpstreamRequest};
use crate::http::{paths, quota};
use crate::model::{CacheKey, Clock, CredentialHash, FOREVER, FetchError, RedisTimeBudget, Timestamp};
use crate::policy::{LimitScope, Policy, Upstream};
use crate::rules;
use crate::rules::key::query;
use crate::rules::quota::QuotaPacer;
use crate::store::Store;

pub struct Limits {
    /// The upstream's name and URL, from which each id derives.
    name: String,
    /// The number by which other instances know this upstream.
    shared_id: u64,
    own: Option<Arc<Throttle>>,
    /// By `RouteLimits::owner`.
    routes: HashMap<String, Arc<Throttle>>,
    accounts: Arc<Mutex<Accounts>>,
    store: Arc<Store>,
    clock: Arc<dyn Clock>,
}

/// Permission to make one call. It counts as running until this is dropped.
#[derive(Default)]
pub struct Permit {
    slots: Vec<(Arc<Throttle>, Slot)>,
    /// Its holder has counted the call against the quota, which is to be refunded if the call is never sent.
    pub has_spent_quota: bool,
}

impl Permit {
    /// Counts the call against the rates. A permit that is dropped before this has cost nothing.
    fn count_call(&mut self, now: Timestamp) {
        for (throttle, slot) in &mut self.slots {
            throttle.count_call(slot, now);
        }
    }
}

fn digest(name: &str) -> u64 {
    CacheKey(blake3::hash(name.as_bytes()).into()).prefix()
}

impl Limits {
    pub fn new(upstream: &Upstream, store: Arc<Store>, clock: Arc<dyn Clock>) -> Self {
        let endpoint = &upstream.endpoint;
        let name = format!("{} {}{}", upstream.name, endpoint.authority, endpoint.base_path);
        let shared_id = digest(&name);
        let now = clock.now();
        let mut routes = HashMap::new();
        for route in upstream.policies().map(|policy| &policy.route_limits) {
            let id = digest(&format!("{name}\nlimits {}", route.owner));
            if !routes.contains_key(&route.owner)
                && let Some(throttle) =
                    Throttle::new(id, route.max_concurrency, route.rate_limit, &store, now)
            {
                routes.insert(route.owner.clone(), throttle);
            }
        }
        let own = Throttle::new(shared_id, upstream.max_concurrency, upstream.rate_limit, &store, now);
        Self { name, shared_id, own, routes, accounts: Arc::default(), store, clock }
    }

    /// Continues from the limits that the same upstream had before a reload.
    pub fn inherit_state(&mut self, old: &Self) {
        self.accounts = Arc::clone(&old.accounts);
        for throttle in self.own.iter_mut().chain(self.routes.values_mut()) {
            let mut earlier = old.own.iter().chain(old.routes.values());
            let Some(old) = earlier.find(|old| old.id == throttle.id) else { continue };
            if old.settings == throttle.settings {
                *throttle = Arc::clone(old);
            } else {
                throttle.limiter.continue_from(&old.limiter);
            }
        }
    }

    /// The route's comes first, so that a call that waits for its route holds no place at the upstream.
    fn throttles(&self, policy: &Policy) -> impl Iterator<Item = &Arc<Throttle>> {
        self.routes.get(&policy.route_limits.owner).into_iter().chain(&self.own)
    }

    pub fn is_limited(&self, policy: &Policy) -> bool {
        self.throttles(policy).next().is_some()
    }

    pub async fn admit_client(&self, request: &UpstreamRequest) -> Result<Permit, FetchError> {
        self.admit(&request.policy, Priority::Client, request.timeout(), &request.redis_budget).await
    }

    pub async fn admit_background(&self, policy: &Policy) -> Result<Permit, FetchError> {
        self.admit(policy, Priority::Background, FOREVER, &RedisTimeBudget::default()).await
    }

    /// Waits for permission to make one call.
    async fn admit(
        &self,
        policy: &Policy,
        priority: Priority,
        max_wait: Duration,
        redis_budget: &RedisTimeBudget,
    ) -> Result<Permit, FetchError> {
        let deadline = Instant::now() + max_wait;
        let mut permit = Permit::default();
        for throttle in self.throttles(policy) {
            let slot = Box::pin(throttle.acquire(&self.store, priority, deadline, redis_budget)).await?;
            permit.slots.push((Arc::clone(throttle), slot));
        }
        Ok(permit)
    }

    /// How many of the refresh pool's `workers` the refreshes under this policy may take.
    pub fn max_refreshes(&self, policy: &Policy, workers: usize) -> usize {
        let mut most = workers;
        for throttle in self.throttles(policy) {
            let (concurrency, rate) = throttle.settings;
            if let Some(concurrency) = concurrency {
                most = most.min(concurrency);
            }
            // At a rate below one call a second, a refresh that waits for its turn holds a worker for a long time.
            let is_slow = rate.is_some_and(|rate| rate.per > Duration::from_secs(rate.calls.into()));
            if is_slow {
                most = most.min(workers.div_ceil(4));
            }
        }
        most
    }

    /// How long this instance's rates would keep a client's call waiting.
    pub fn rate_delay(&self, policy: &Policy) -> Duration {
        self.throttles(policy).map(|throttle| throttle.limiter.rate_delay()).max().unwrap_or_default()
    }

    /// Whether a client's call would have to queue.
    pub fn is_saturated(&self, policy: &Policy) -> bool {
        self.throttles(policy).any(|throttle| throttle.limiter.is_saturated())
    }

    /// Whether a call that a stale response could cover is better not made now.
    pub fn is_busy(&self, request: &CacheRequest, now: Timestamp) -> bool {
        self.is_paused(request, now) || self.is_saturated(&request.policy) || !self.has_quota(request, now)
    }

    fn account(&self, request: &UpstreamRequest, caller: CredentialHash) -> Account {
        let scope = match request.policy.outages.limit_scope {
            LimitScope::Upstream => self.shared_id,
            LimitScope::Route => digest(&format!("{}\nroute {}", self.name, request.policy.route)),
            LimitScope::Path => {
                digest(&format!("{}\npath {}", self.name, paths::normalise(query::split(&request.target).0)))
            }
        };
        Account { scope, caller }
    }

    /// Pauses a caller's refreshes within the `limit_scope` of this request.
    pub fn pause(&self, request: &UpstreamRequest, caller: CredentialHash, lasts: Duration, now: Timestamp) {
        let account = self.account(request, caller);
        self.store.coordinator().pause(account.scope, caller, lasts);
        self.accounts.lock().pause(account, now + lasts, now);
    }

    pub fn is_paused(&self, request: &CacheRequest, now: Timestamp) -> bool {
        now < self.paused_until(request, request.caller)
    }

    pub fn paused_until(&self, request: &UpstreamRequest, caller: CredentialHash) -> Timestamp {
        let until = |account: Account| {
            let elsewhere = self.store.coordinator().paused_until(account.scope, account.caller);
            self.accounts.lock().paused_until(account).max(elsewhere).unwrap_or_default()
        };
        let own = self.account(request, caller);
        // Another route may have paused the whole upstream.
        until(own).max(until(Account { scope: self.shared_id, ..own }))
    }

    /// Notes what a response says of its caller's quota.
    pub fn observe<B>(&self, request: &UpstreamRequest, caller: CredentialHash, response: &Response<B>) {
        let reserve = request.policy.outages.quota_reserve;
        let mut stated = None;
        if quota::may_be_stated(response.headers()) {
            stated = rules::quota::tightest(&quota::all(response.headers(), self.clock.wall()), reserve);
        }
        if stated.is_none() && reserve == 0.0 {
            return;
        }
        let account = self.account(request, caller);
        let now = self.clock.now();
        let mut accounts = self.accounts.lock();
        if let Some(pacer) = accounts.quota(account) {
            pacer.observe(stated, response.status() == StatusCode::NOT_MODIFIED, reserve, now);
        } else if let Some(quota) = stated {
            accounts.add_quota(account, quota, now);
        }
    }

    /// Notes a call that got no response, and so is no longer pending.
    pub fn observe_failure(&self, request: &UpstreamRequest, caller: CredentialHash) {
        let account = self.account(request, caller);
        if let Some(pacer) = self.accounts.lock().quota(account) {
            pacer.observe(None, false, request.policy.outages.quota_reserve, self.clock.now());
        }
    }

    /// Whether `quota_reserve` allows a call that a stale response could cover.
    pub fn has_quota(&self, request: &CacheRequest, now: Timestamp) -> bool {
        self.ask_pacer(request, request.caller, |pacer, reserve| pacer.allows(reserve, now))
    }

    /// As `has_quota`, and it counts the call if that is allowed.
    pub fn spend_quota(&self, request: &UpstreamRequest, caller: CredentialHash, now: Timestamp) -> bool {
        self.ask_pacer(request, caller, |pacer, reserve| {
            pacer.allows(reserve, now) && pacer.spend(reserve, now)
        })
    }

    /// Undoes `spend_quota`, for a call that was never sent.
    pub fn refund_quota(&self, request: &CacheRequest) {
        if let Some(pacer) = self.accounts.lock().quota(self.account(request, request.caller)) {
            pacer.refund();
        }
    }

    /// As `spend_quota`, for a list's later page. That is not paced, since a list is refreshed whole or not at all.
    pub fn spend_quota_unpaced(&self, request: &CacheRequest, now: Timestamp) -> bool {
        self.ask_pacer(request, request.caller, |pacer, reserve| pacer.spend(reserve, now))
    }

    /// True where there is no reserve, or no known quota.
    fn ask_pacer(
        &self,
        request: &UpstreamRequest,
        caller: CredentialHash,
        ask: impl FnOnce(&mut QuotaPacer, f64) -> bool,
    ) -> bool {
        let reserve = request.policy.outages.quota_reserve;
        if reserve == 0.0 {
            return true;
        }
        let account = self.account(request, caller);
        self.accounts.lock().quota(account).is_none_or(|pacer| ask(pacer, reserve))
    }

    /// The lowest share that any caller has left of its quota.
    pub fn lowest_quota_ratio(&self) -> Option<f64> {
        self.accounts.lock().lowest_quota_ratio(self.clock.now())
    }
}
