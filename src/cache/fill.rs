//! The one path by which a response enters the cache: misses, revalidations and refreshes alike.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, Response, StatusCode};
use parking_lot::Mutex;

use super::collect::Arrival;
use super::flights::Pilot;
use super::limiter::{Permit, Priority};
use super::notes::Hint;
use super::turn::Turn;
use super::verdict::{Answer, Goods};
use super::{Cache, CacheRequest, FillError, FillResult, OriginRequest, Payload, ResponseBody, inspect};
use crate::http::{conditionals, encoding};
use crate::model::{
    BoxBody, Entry, FOREVER, FetchError, FetchErrorKind, Freshness, NoCacheReason, Timestamp, Timing,
};
use crate::rules::freshness::reuse::{OriginFailure, Reuse};
use crate::rules::freshness::storability::StorabilityCheck;
use crate::rules::freshness::{adaptive_ttl, age, reuse, storability};
use crate::rules::key::{key_diff, vary};
use crate::rules::lists::collections;
use crate::rules::{dev_mode, errors, revalidation, stored_head, tags};

pub struct Fill {
    pub pilot: Pilot,
    pub ask: Arc<CacheRequest>,
    /// The entry that the response is to confirm or replace.
    pub old: Option<Arc<Entry>>,
    /// Sends the client's range and conditions on, because the response is not expected to be stored.
    pub verbatim: bool,
    /// For the first call, if that has already queued.
    pub permit: Option<Permit>,
    pub stage: Option<Arc<Stage>>,
}

/// Takes the entry in place of the store, for a walk.
pub struct Stage {
    entry: Mutex<Option<Entry>>,
    /// Whatever the response is, the old entry stays: it is part of a list that must stay whole.
    spares_old: bool,
}

impl Stage {
    pub fn new(spares_old: bool) -> Arc<Self> {
        Arc::new(Self { entry: Mutex::default(), spares_old })
    }

    pub fn take(&self) -> Option<Entry> {
        self.entry.lock().take()
    }
}

/// A response that is here already, with the time at which it was requested.
pub type Received = Box<(Response<BoxBody>, Timestamp)>;

impl Fill {
    pub fn new(pilot: Pilot, ask: Arc<CacheRequest>, old: Option<Arc<Entry>>) -> Self {
        Self { pilot, ask, old, verbatim: false, permit: None, stage: None }
    }

    pub async fn run(mut self, received: Option<Received>) -> FillResult {
        // Boxed, as are the other rare ways, so that the usual fill is small to allocate and to move.
        if self.permit.is_none()
            && self.cache().store.coordinator().is_shared()
            && Box::pin(self.has_landed_elsewhere()).await
        {
            let (upstream_status, goods) = (StatusCode::OK, Goods::Landed);
            return self.conclude(Answer {
                upstream_status,
                is_error: false,
                revalidated: false,
                stored: Ok(()),
                goods,
            });
        }
        let refreshes = self.old.is_some();
        let filled = match received {
            Some(received) => Box::pin(self.receive(received.0, received.1)).await,
            None => self.fetch().await,
        };
        let event = Some((self.cache().clock.now(), filled.clone()));
        self.cache().history.note(&self.ask.resource, |past| {
            if refreshes {
                past.refresh.clone_from(&event);
            }
            past.fetch = event;
        });
        filled
    }

    /// Takes the fleet's lease, or waits for the instance that has it.
    async fn has_landed_elsewhere(&mut self) -> bool {
        let (cache, ask) = (&*self.pilot.cache, &*self.ask);
        let Some(lane) = self.pilot.lane else { return false };
        let is_usable = |entry: Arc<Entry>| {
            !matches!(reuse::decide(&entry, &ask.cache_control, cache.clock.now()), Reuse::Validate(_))
        };
        let lane_before = cache.lane(ask).0;
        // A flight that a purge has overtaken could store nothing, so its requests board a new one.
        let has_landed = || {
            cache.purged_since(&self.pilot.flight, ask)
                || cache.find(ask.lookup()).map_or_else(|| cache.lane(ask).0 != lane_before, is_usable)
        };
        // The holder may be a refresh that is queued behind every client.
        let patience = if ask.backend.has_limits() { ask.backend.upstream.timeout } else { FOREVER };
        let turn = cache.take_turn(ask, lane.number(), (&ask.redis_budget, patience), has_landed).await;
        self.old = cache.find(ask.lookup());
        match turn {
            Turn::Landed => return true,
            Turn::Ours(lease) => self.pilot.lease = lease,
            Turn::Fruitless => {}
        }
        false
    }

    async fn fetch(&mut self) -> FillResult {
        // To a POST, a condition means something else.
        let mut validate = !self.verbatim && self.ask.method != Method::POST;
        loop {
            let mut headers = Cow::Borrowed(&self.ask.headers);
            if !self.verbatim && headers.keys().any(|name| conditionals::ANSWERED_HERE.contains(name)) {
                conditionals::ANSWERED_HERE.iter().for_each(|name| drop(headers.to_mut().remove(name)));
            }
            let validated = self
                .old
                .clone()
                .filter(|old| validate && revalidation::add_conditions(headers.to_mut(), old));
            let permit = self.permit.take();
            let (response, request_time) = match self.send(&headers, permit).await {
                Ok(sent) => sent,
                Err(failure) => {
                    if matches!(failure.kind, FetchErrorKind::Timeout | FetchErrorKind::ConnectTimeout) {
                        self.old.iter().for_each(|old| old.refresh.note_timeout());
                    }
                    self.pilot.fail(failure.clone());
                    return Err(FillError::Failed(failure));
                }
            };
            self.old.iter().for_each(|old| old.refresh.note_answer());
            match (validated, response.status()) {
                (Some(old), StatusCode::NOT_MODIFIED)
                    if revalidation::is_confirmed_by_304(&old, response.headers()) =>
                {
                    return self.renew(&old, response, request_time);
                }
                (Some(_), StatusCode::NOT_MODIFIED) => validate = false,
                _ => return self.receive(response, request_time).await,
            }
        }
    }

    /// The response, and when the call left the queue.
    async fn send(
        &self,
        headers: &HeaderMap,
        permit: Option<Permit>,
    ) -> Result<(Response<BoxBody>, Timestamp), FetchError> {
        let permit = match permit {
            Some(permit) => permit,
            None => {
                let (ask, clock) = (&self.ask, &self.cache().clock);
                // A stale copy is served rather than queued for.
                match self.old.as_ref().is_some_and(|old| {
                    reuse::can_serve_stale_on_error(
                        old,
                        &ask.cache_control,
                        OriginFailure::ErrorResponse,
                        clock.now(),
                    )
                }) {
                    true => ask.backend.admit(Priority::Client, Duration::ZERO, &ask.redis_budget).await?,
                    false => ask.backend.admit_client(&ask.redis_budget).await?,
                }
            }
        };
        let request_time = self.cache().clock.now();
        let call = OriginRequest { headers, ..self.ask.call(Payload::Whole(self.ask.body.clone())) };
        Ok((self.cache().send(&self.ask, self.ask.caller, call, permit).await?, request_time))
    }

    pub(super) fn cache(&self) -> &Cache {
        &self.pilot.cache
    }

    /// Takes in a response that carries its own body.
    async fn receive(&mut self, mut response: Response<BoxBody>, request_time: Timestamp) -> FillResult {
        let status = response.status();
        if let Some(old) =
            self.old.clone().filter(|_| self.ask.method == Method::HEAD && status == StatusCode::OK)
        {
            if revalidation::is_confirmed_by_head(&old, response.headers()) {
                return self.renew(&old, response, request_time);
            }
            // It is out of date, so it must not go on being served as fresh (RFC 9111, 4.3.5).
            if self.cache().clock.now() < old.freshness.fresh_until {
                self.cache().store.remove(&old);
            }
        }
        let mut timing = self.time(response.headers_mut(), request_time);
        let mut is_error = errors::is_error(&self.ask.policy, status, response.headers());
        let mut freshness = self.admit(status, response.headers(), timing, is_error);

        let matters = freshness.is_ok() || (self.old.is_some() && self.ask.method != Method::HEAD);
        let finding = if matters && inspect::applies(&self.ask.policy, status, response.headers()) {
            match Box::pin(self.pilot.cache.inspect(&self.ask.policy, &mut response)).await {
                Ok(finding) => Some(finding),
                Err(failure) => return self.cut(failure),
            }
        } else {
            None
        };
        if let Some(Err(reason @ (NoCacheReason::Error | NoCacheReason::Denied))) = finding {
            (is_error, freshness) = (true, Err(reason));
            self.cache().heed_error(&self.ask.backend, self.ask.caller, &response);
            if reason == NoCacheReason::Denied {
                self.learn(StatusCode::UNAUTHORIZED, Err(reason));
            }
        } else if finding.is_some() {
            timing.response_time = self.cache().clock.now();
            freshness = self.admit(status, response.headers(), timing, is_error);
        }

        let (head, body) = response.into_parts();
        // An error is shared among the requests of one caller even where it is not stored.
        let shared_terms = if is_error && self.ask.method != Method::HEAD {
            Ok(freshness.unwrap_or_default())
        } else {
            freshness
        };
        let draft = shared_terms.and_then(|freshness| self.draft(status, &head.headers, timing, freshness));
        let stored =
            draft.as_ref().map_err(|reason| *reason).and(freshness.map(drop)).and(finding.unwrap_or(Ok(())));
        if !is_error {
            self.learn(status, stored);
        }
        match draft {
            Ok(entry) => {
                let arrival =
                    Arrival { headers: head.headers, body, is_error, stored, is_paid: finding.is_some() };
                self.collect(entry, arrival).await
            }
            Err(_) => {
                let goods = Goods::exclusive(status, head.headers, ResponseBody::Streaming(body));
                self.conclude(Answer { upstream_status: status, is_error, revalidated: false, stored, goods })
            }
        }
    }

    /// Gives `old` a new head and a new life, and keeps its body.
    fn renew(&mut self, old: &Entry, mut response: Response<BoxBody>, request_time: Timestamp) -> FillResult {
        let timing = self.time(response.headers_mut(), request_time);
        let headers = revalidation::updated_headers(old, response.headers());
        let candidate = self.candidate(old.status, &headers, timing, old.freshness.is_error);
        let (stored, goods) = match candidate
            .evaluate()
            .and_then(|freshness| self.draft(old.status, &headers, timing, freshness))
        {
            Ok(entry) => {
                self.note_sharing(entry.freshness.for_waiters);
                let (entry, stored) =
                    self.commit(Entry { content: old.content.clone(), body_id: old.body_id, ..entry });
                (stored, Goods::Shared { entry, received: headers, piped: false })
            }
            Err(reason) => {
                self.learn(old.status, Err(reason));
                (
                    Err(reason),
                    Goods::exclusive(old.status, headers, ResponseBody::Cached(old.content.clone())),
                )
            }
        };
        self.conclude(Answer {
            upstream_status: response.status(),
            is_error: false,
            revalidated: true,
            stored,
            goods,
        })
    }

    /// Ends a flight that has no body to pipe.
    pub(super) fn conclude(&mut self, answer: Answer) -> FillResult {
        let stored = answer.stored.map_err(|reason| FillError::Refused(answer.upstream_status, reason));
        self.pilot.close();
        self.pilot.announce(Ok(answer));
        stored
    }

    fn time(&self, headers: &mut HeaderMap, request_time: Timestamp) -> Timing {
        let clock = &self.cache().clock;
        let timing = age::timing(headers, request_time, clock.now(), clock.wall());
        age::ensure_date(headers, clock.wall());
        timing
    }

    fn candidate<'a>(
        &'a self,
        status: StatusCode,
        headers: &'a HeaderMap,
        timing: Timing,
        is_error: bool,
    ) -> StorabilityCheck<'a> {
        StorabilityCheck {
            policy: &self.ask.policy,
            caller: self.ask.caller,
            status,
            headers,
            timing,
            is_error,
        }
    }

    fn admit(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        timing: Timing,
        is_error: bool,
    ) -> Result<Freshness, NoCacheReason> {
        if self.ask.method == Method::HEAD {
            return Err(NoCacheReason::Head);
        }
        if is_error && self.old.as_ref().is_some_and(|old| !old.freshness.is_error) {
            return Err(NoCacheReason::Error);
        }
        self.candidate(status, headers, timing, is_error).evaluate()
    }

    /// The response's head in the form in which it is stored and shared.
    fn draft(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        timing: Timing,
        mut freshness: Freshness,
    ) -> Result<Entry, NoCacheReason> {
        dev_mode::refetch_if_login(
            &self.ask.policy,
            &self.ask.headers,
            headers,
            &mut freshness,
            timing.response_time,
        );
        let for_one_caller = storability::is_for_one_caller(&self.ask.policy, &freshness);
        let mut entry = Entry {
            variant: vary::variant_of(&self.ask.policy, &self.ask.headers, headers, for_one_caller)?,
            owner: self.ask.caller,
            fingerprint: Some(key_diff::fingerprint(&self.ask.request())),
            tags: tags::from_headers(headers)?,
            status,
            headers: stored_head::headers_to_store(&self.ask.policy, &self.ask.target, headers),
            coding: encoding::undoable(headers),
            timing,
            freshness,
            ..Entry::new(self.ask.key, self.ask.resource.clone())
        };
        collections::label(&self.ask.backend.upstream, self.ask.request(), &mut entry);
        Ok(entry)
    }

    pub(super) fn commit(&self, mut entry: Entry) -> (Arc<Entry>, Result<(), NoCacheReason>) {
        adaptive_ttl::adapt(&self.ask.policy, &mut entry, self.old.as_deref());
        if let Some(stage) = &self.stage {
            *stage.entry.lock() = Some(entry.clone_for_update());
            return (Arc::new(entry), Ok(()));
        }
        let request = vary::VaryMatcher::new(&self.ask.policy, &self.ask.headers);
        self.cache().store.put(entry, self.pilot.flight.epoch, |old| request.fits(old))
    }

    /// Draws the consequences of a response that is no error, for the old entry and for later requests.
    pub(super) fn learn(&self, status: StatusCode, stored: Result<(), NoCacheReason>) {
        let (cache, ask) = (self.cache(), &*self.ask);
        let now = cache.clock.now();
        if let Some(old) = self
            .old
            .as_ref()
            .filter(|_| !self.stage.as_ref().is_some_and(|stage| stage.spares_old))
            .filter(|old| errors::invalidates_entry(&ask.policy, old, ask.caller, status, stored, now))
        {
            cache.store.remove(old);
        }
        match stored {
            Err(NoCacheReason::TooLarge) => cache.notes.set(ask, Hint::TooLarge, now),
            Ok(()) | Err(NoCacheReason::Head | NoCacheReason::OverBudget) => {}
            Err(_) if matches!(status.as_u16(), 206 | 304 | 400..) => {}
            Err(_) => self.note_sharing(false),
        }
    }

    pub(super) fn note_sharing(&self, shared: bool) {
        let cache = self.cache();
        if shared {
            cache.notes.clear(&self.ask)
        } else {
            cache.notes.set(&self.ask, Hint::Unshared, cache.clock.now())
        }
    }
}
