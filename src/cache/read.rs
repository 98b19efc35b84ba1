//! A read that the quick path could not answer. It is served from any tier if it can be, and else waits for a
//! fetch. A fetch that turns out to be of no use to it sends it round again.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use http::{Method, StatusCode};
use tokio::time::{Instant, sleep_until};

use super::coalesce::waiter::{FetchMode, Wait, WaitResult};
use super::coalesce::{ClientFetch, FlightKey, Hint, JoinResult, Leader, lead};
use super::fetch::{Conditions, Fill};
use super::lookup::{Lookup, lookup};
use super::{Cache, CacheError, CacheRequest, CacheResponse, FillError, explain, refresh};
use crate::http::fields;
use crate::model::{Entry, ForwardReason, Outcome, Timestamp};
use crate::rules::freshness::reuse::{self, OriginFailure};
use crate::store::PurgeEpoch;

/// After this many flights that were of no use, a request fetches for itself.
const MAX_FLIGHTS: usize = 4;

pub async fn read(cache: &Arc<Cache>, request: &Arc<CacheRequest>) -> Result<CacheResponse, CacheError> {
    let stale_at = request.policy.outages.max_wait.and_then(|max_wait| Instant::now().checked_add(max_wait));
    let mut next_mode = None;
    let mut flights = 0;
    loop {
        let epoch = cache.store.epoch();
        let old = cache.entries.find_in_tiers(request, &request.redis_budget).await;
        let now = cache.now();
        let why = match lookup(old.as_ref(), &request.policy, &request.cache_control, now) {
            Lookup::Hit(hit) | Lookup::StaleHit(hit) => {
                hit.log();
                if hit.entry.route.get().is_none() {
                    hit.entry.route.set(request.backend.metrics.routes.id_of(&request.target));
                }
                // The response comes first, since it says how the last refresh ended.
                let response = CacheResponse::from_entry(hit.entry, hit.outcome, now);
                let is_refreshing = hit.needs_refresh && refresh::schedule(cache, hit.entry, request, now);
                return Ok(response.with_own_call(is_refreshing));
            }
            Lookup::Revalidate(entry, _) if should_serve_stale_at_once(entry, request, now) => {
                let is_refreshing = refresh::schedule(cache, entry, request, now);
                let outcome = Outcome::StaleIfError { ttl: entry.ttl(now), upstream_status: None };
                return Ok(CacheResponse::from_entry(entry, outcome, now).with_own_call(is_refreshing));
            }
            Lookup::Revalidate(_, why) => Some(why),
            Lookup::Miss => None,
        };
        if old.is_none()
            && let Some(former) = request.under_former_key()
            && let Some(response) = Box::pin(fresh_hit(cache, &former)).await
        {
            return Ok(response);
        }
        if request.cache_control.only_if_cached {
            return Err(CacheError::NotCached);
        }
        let key = FlightKey::current(&cache.store, request);
        let miss = if key.has_variant() { ForwardReason::VaryMiss } else { ForwardReason::UriMiss };
        let why = why.unwrap_or(miss);
        explain::note_unusable(cache, request, why, old.as_deref());
        let mode = match next_mode {
            Some(FetchMode::Coalesced(_)) if flights >= MAX_FLIGHTS => FetchMode::Uncoalesced,
            Some(mode) => mode,
            None => first_mode(cache, request, key, old.is_some(), now),
        };
        let is_first_miss = why == ForwardReason::UriMiss && flights == 0;
        let attempt =
            Attempt { cache, request, mode, why, epoch, now, is_first_miss, has_called: false.into() };
        let result = match stale_at {
            Some(stale_at) => Box::pin(attempt.fetch_or_serve_stale(old, stale_at)).await,
            None => attempt.fetch(old).await,
        };
        match result {
            Some(WaitResult::Done(Ok(part)))
                if part.status == StatusCode::PARTIAL_CONTENT && request.wants_range() =>
            {
                if flights > 0 || !needs_whole(request, &part) {
                    refresh::whole::schedule(cache, request, &part.headers);
                    return Ok(part);
                }
                next_mode = Some(FetchMode::Coalesced(key));
                flights += 1;
            }
            Some(WaitResult::Done(result)) => return result,
            Some(WaitResult::Retry(mode)) => {
                next_mode = Some(mode);
                flights += 1;
            }
            None => {}
        }
    }
}

/// The request's response within stale-if-error, once `time` has come. It never resolves if there is none then.
async fn stale_from(time: Instant, cache: &Cache, request: &CacheRequest) -> CacheResponse {
    sleep_until(time).await;
    let Some(entry) = cache.entries.find_stale_for(request, OriginFailure::ErrorResponse) else {
        return std::future::pending().await;
    };
    let now = cache.now();
    CacheResponse::from_entry(&entry, Outcome::StaleAfterMaxWait { ttl: entry.ttl(now) }, now)
}

/// Nothing refreshes an entry under a former key, so it answers only while it is fresh.
async fn fresh_hit(cache: &Cache, request: &CacheRequest) -> Option<CacheResponse> {
    let entry = cache.entries.find_in_tiers(request, &request.redis_budget).await;
    let now = cache.now();
    let Lookup::Hit(hit) = lookup(entry.as_ref(), &request.policy, &request.cache_control, now) else {
        return None;
    };
    Some(CacheResponse::from_entry(hit.entry, hit.outcome, now))
}

/// A range of the upstream's JSON would not fit the rewritten body that other requests get.
fn needs_whole(request: &CacheRequest, part: &CacheResponse) -> bool {
    request.backend.upstream.rewrite_body_urls && fields::is_json_text(&part.headers) && !request.is_signed()
}

/// Within stale-if-error, a client neither queues for the upstream nor waits for one that is down or known to hang.
fn should_serve_stale_at_once(entry: &Entry, request: &CacheRequest, now: Timestamp) -> bool {
    let covers = |failure| reuse::can_serve_stale_on_error(entry, &request.cache_control, failure, now);
    let backend = &request.backend;
    (covers(OriginFailure::ErrorResponse)
        && (backend.health.is_all_down() || backend.limits.is_busy(request, now)))
        || (covers(OriginFailure::Unreachable) && entry.refresh.upstream_hangs())
}

fn first_mode(
    cache: &Cache,
    request: &CacheRequest,
    key: FlightKey,
    has_entry: bool,
    now: Timestamp,
) -> FetchMode {
    if request.wants_part() || request.is_signed_for_part() {
        return FetchMode::PassThrough;
    }
    let alone = if has_entry { FetchMode::Uncoalesced } else { FetchMode::PassThrough };
    if request.method == Method::HEAD {
        return alone;
    }
    match cache.entries.hit_for_miss.get(request, now) {
        Some(Hint::Uncacheable) => alone,
        Some(Hint::TooLarge) if request.wants_range() => FetchMode::PassThrough,
        Some(Hint::TooLarge | Hint::WholeQueued) | None => FetchMode::Coalesced(key),
    }
}

/// One attempt to get a response from the upstream.
struct Attempt<'a> {
    cache: &'a Arc<Cache>,
    request: &'a Arc<CacheRequest>,
    mode: FetchMode,
    why: ForwardReason,
    /// The purge epoch from before the request was looked up.
    epoch: PurgeEpoch,
    now: Timestamp,
    is_first_miss: bool,
    /// It has started a fetch, and not joined one.
    has_called: AtomicBool,
}

impl Attempt<'_> {
    /// As `fetch`, under `max_wait`. A fetch that has an entry to replace is a `ClientFetch`, so it
    /// goes on when the client stops waiting.
    async fn fetch_or_serve_stale(&self, old: Option<Arc<Entry>>, stale_at: Instant) -> Option<WaitResult> {
        tokio::select! {
            biased;
            result = self.fetch(old) => result,
            stale = stale_from(stale_at, self.cache, self.request) => {
                Some(WaitResult::Done(Ok(stale.with_own_call(self.has_called.load(Relaxed)))))
            }
        }
    }

    /// `None` if the entry has changed since the lookup, which must then be repeated.
    async fn fetch(&self, old: Option<Arc<Entry>>) -> Option<WaitResult> {
        let Self { cache, request, epoch, .. } = *self;
        let (waiter, leader) = match self.mode {
            FetchMode::PassThrough if old.is_none() => return Some(self.pass().await),
            FetchMode::Coalesced(key) => {
                match cache.coalescer.join_or_lead(cache, key, request, old.as_ref(), epoch) {
                    JoinResult::Joined(waiter) => return Some(self.wait(false).run(waiter).await),
                    JoinResult::Leading(waiter, leader) => (waiter, leader),
                    JoinResult::Outdated => return None,
                }
            }
            FetchMode::Uncoalesced | FetchMode::PassThrough => {
                let leader = Leader::private(cache, request, epoch);
                (leader.flight().join(), leader)
            }
        };
        self.has_called.store(true, Relaxed);
        self.record_miss();
        let conditions = match self.mode {
            FetchMode::PassThrough => Conditions::Clients,
            FetchMode::Coalesced(_) | FetchMode::Uncoalesced => Conditions::Ours,
        };
        ClientFetch::new(cache, request, leader, old, conditions).run_until_head().await;
        Some(self.wait(true).run(waiter).await)
    }

    /// Fetches a response that is not expected to be stored. That needs no task, so it ends with its client.
    async fn pass(&self) -> WaitResult {
        let Self { cache, request, why, .. } = *self;
        self.has_called.store(true, Relaxed);
        let fill = Fill::new(cache, request, None);
        let judged = {
            let _fetch = cache.tasks.fetches.enter();
            let _waiting = cache.tasks.waiting.enter();
            fill.fetch_and_judge(Conditions::Clients, None).await
        };
        let judged = match judged {
            Ok(judged) => judged,
            Err(failure) => {
                fill.record(&Err(FillError::Failed(failure.clone())));
                return WaitResult::Done(Err(CacheError::Failed(failure, why)));
            }
        };
        if let Err(reason) = judged.stored
            && judged.entry.is_none()
            && !judged.is_error
            && request.method != Method::HEAD
        {
            let status = judged.status;
            fill.record(&Err(FillError::Refused(status, reason)));
            let outcome =
                Outcome::Fetched { why, upstream_status: status, stored: Err(reason), collapsed: false };
            let response = CacheResponse::unstored(
                &request.headers,
                status,
                judged.headers,
                judged.body.into(),
                outcome,
            );
            return WaitResult::Done(Ok(CacheResponse { extensions: judged.extensions, ..response }));
        }
        // It can be stored after all, or a stale response may have to replace it.
        self.record_miss();
        let leader = Leader::private(cache, request, self.epoch);
        let waiter = leader.flight().join();
        cache.tasks.spawn(lead::store_judged(leader, Arc::clone(request), judged));
        self.wait(true).run(waiter).await
    }

    fn record_miss(&self) {
        if self.is_first_miss {
            explain::record_miss(self.cache, self.request, self.now);
        }
    }

    fn wait(&self, is_leader: bool) -> Wait<'_> {
        Wait {
            cache: self.cache,
            request: self.request,
            mode: self.mode,
            why: self.why,
            is_leader,
            epoch: self.epoch,
        }
    }
}
