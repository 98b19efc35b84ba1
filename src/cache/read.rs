//! A read that was no plain hit: serve what is stored, or wait for a flight and see what it brings.

use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode, header};

use super::fill::Fill;
use super::flights::{Boarding, Flight, Lane, Seat};
use super::notes::Hint;
use super::pass::Passed;
use super::pipe::Reader;
use super::verdict::{Answer, Goods};
use super::{Cache, CacheError, CacheRequest, CacheResponse, ResponseBody};
use crate::http::encoding;
use crate::model::{
    BoxBody, Entry, FetchError, FetchErrorKind, ForwardReason, NoCacheReason, Outcome, Timestamp,
};
use crate::rules::freshness::reuse::{OriginFailure, Reuse};
use crate::rules::freshness::{refresh_ahead, reuse};
use crate::rules::key::vary;
use crate::store::PurgeEpoch;

/// After this many flights that were of no use, a request fetches for itself.
const MAX_FLIGHTS: usize = 4;

/// How a request goes about its next fetch.
#[derive(Clone, Copy)]
enum Plan {
    Share(Lane),
    Alone,
    /// Alone, and with the client's own range and conditions.
    Verbatim,
}

/// One request's wait for one flight.
struct Wait<'a> {
    cache: &'a Cache,
    ask: &'a CacheRequest,
    plan: Plan,
    why: ForwardReason,
    leads: bool,
    epoch: PurgeEpoch,
}

enum Step {
    Done(Result<CacheResponse, CacheError>),
    Again(Plan),
}

impl Cache {
    pub async fn read(self: &Arc<Self>, ask: &Arc<CacheRequest>) -> Result<CacheResponse, CacheError> {
        let (mut next_plan, mut flights) = (None, 0);
        loop {
            let epoch = self.store.epoch();
            let (old, now) = (self.find_anywhere(ask, &ask.redis_budget).await, self.clock.now());
            let why = match old.as_ref().map(|entry| self.serve(entry, ask, now)) {
                Some(Ok(reply)) => return Ok(reply),
                Some(Err(why)) => Some(why),
                None => None,
            };
            if ask.cache_control.only_if_cached {
                return Err(CacheError::NotCached);
            }
            let (lane, varies) = self.lane(ask);
            let why = why.unwrap_or(if varies { ForwardReason::VaryMiss } else { ForwardReason::UriMiss });
            let plan = match next_plan {
                Some(Plan::Share(_)) if flights >= MAX_FLIGHTS => Plan::Alone,
                Some(plan) => plan,
                None => self.first_plan(ask, lane, old.is_some(), now),
            };

            let mut received = None;
            if matches!(plan, Plan::Verbatim) && old.is_none() {
                match self.pass(ask, why).await {
                    Passed::Done(result) => return result,
                    Passed::Received(response) => received = Some(response),
                }
            }
            let (seat, pilot) = match plan {
                Plan::Share(lane) => match self.board(lane, ask, old.as_ref(), epoch) {
                    Boarding::Joined(seat) => (seat, None),
                    Boarding::Leading(seat, pilot) => (seat, Some(pilot)),
                    Boarding::Outdated => continue,
                },
                Plan::Alone | Plan::Verbatim => {
                    let (seat, pilot) = self.charter(ask, epoch);
                    (seat, Some(pilot))
                }
            };
            let wait = Wait { cache: self, ask, plan, why, leads: pilot.is_some(), epoch };
            if let Some(pilot) = pilot {
                if why == ForwardReason::UriMiss && flights == 0 {
                    self.note_miss(ask);
                }
                let verbatim = matches!(plan, Plan::Verbatim);
                let fill = Fill { verbatim, ..Fill::new(pilot, Arc::clone(ask), old) };
                // Spawning moves a future several times, and this one is large.
                tokio::spawn(Box::pin(fill.run(received)));
            }
            match wait.on(seat).await {
                Step::Done(result) => return result,
                Step::Again(plan) => (next_plan, flights) = (Some(plan), flights + 1),
            }
        }
    }

    /// Answers from `entry` if that needs no fetch, and else says why it does.
    fn serve(
        self: &Arc<Self>,
        entry: &Arc<Entry>,
        ask: &CacheRequest,
        now: Timestamp,
    ) -> Result<CacheResponse, ForwardReason> {
        let ttl = entry.ttl(now);
        let stands_in = |mishap| reuse::can_serve_stale_on_error(entry, &ask.cache_control, mishap, now);
        let outcome = match reuse::decide(entry, &ask.cache_control, now) {
            Reuse::Fresh => {
                if refresh_ahead::is_due(&ask.policy, entry, now) {
                    self.schedule_refresh(entry, ask, now);
                }
                Outcome::Fresh { ttl }
            }
            Reuse::StaleOnRequest => Outcome::StaleOnRequest { ttl },
            Reuse::StaleWhileRevalidate => {
                tracing::debug!(url = &*ask.resource.url, ttl, "serving stale");
                self.schedule_refresh(entry, ask, now);
                Outcome::StaleWhileRevalidate { ttl }
            }
            // Rather than queue, or ask an upstream that has already shown what it would do.
            Reuse::Validate(_)
                if (stands_in(OriginFailure::ErrorResponse) && ask.backend.is_busy(ask.caller, now))
                    || (stands_in(OriginFailure::Unreachable) && entry.refresh.upstream_hangs()) =>
            {
                self.schedule_refresh(entry, ask, now);
                Outcome::StaleIfError { ttl, upstream_status: None }
            }
            Reuse::Validate(why) => return Err(why),
        };
        Ok(CacheResponse::of(entry, outcome, now))
    }

    /// The request's lane, and whether its key is known to have variants.
    pub(super) fn lane(&self, ask: &CacheRequest) -> (Lane, bool) {
        self.store.with_variants(&ask.key, |variants| {
            let sample = variants.iter().find_map(|entry| entry.variant.as_deref());
            (Lane::of(ask, sample), sample.is_some())
        })
    }

    fn first_plan(&self, ask: &CacheRequest, lane: Lane, has_entry: bool, now: Timestamp) -> Plan {
        let alone = if has_entry { Plan::Alone } else { Plan::Verbatim };
        match self.notes.get(ask, now) {
            _ if ask.method == Method::HEAD => alone,
            Some(Hint::Unshared) => alone,
            Some(Hint::TooLarge) if wants_range(ask) => Plan::Verbatim,
            _ => Plan::Share(lane),
        }
    }
}

fn wants_range(ask: &CacheRequest) -> bool {
    ask.method == Method::GET && ask.headers.contains_key(header::RANGE)
}

impl Wait<'_> {
    async fn on(&self, Seat { flight, reader }: Seat) -> Step {
        let verdict = {
            let _waiting = self.cache.waiters.enter();
            flight.verdict.wait().await
        };
        if self.why == ForwardReason::Stale && verdict.as_ref().map_or(true, |answer| answer.is_error) {
            // The copy that is to stand in may have left memory during the wait.
            Box::pin(self.cache.find_anywhere(self.ask, &self.ask.redis_budget)).await;
        }
        let answer = match verdict {
            Ok(answer) => answer,
            Err(failure) => {
                let answered =
                    matches!(failure.kind, FetchErrorKind::Incomplete | FetchErrorKind::Throttled { .. });
                return self.failed(
                    failure,
                    if answered { OriginFailure::ErrorResponse } else { OriginFailure::Unreachable },
                    None,
                    &flight,
                );
            }
        };
        if matches!(answer.goods, Goods::Landed) {
            return Step::Again(Plan::Share(self.cache.lane(self.ask).0));
        }
        if answer.is_error
            && let Some(reply) = self.stand_in(OriginFailure::ErrorResponse, Some(answer.upstream_status))
        {
            return Step::Done(Ok(reply));
        }
        if let Some(plan) = self.objection(&flight, answer) {
            return Step::Again(plan);
        }
        if matches!(answer.goods, Goods::Shared { piped: true, .. })
            && self.must_hold(&reader)
            && let Err(failure) = reader.settled().await
        {
            return self.failed(
                &failure,
                OriginFailure::ErrorResponse,
                Some(answer.upstream_status),
                &flight,
            );
        }
        let Some(reply) = self.reply(answer, reader) else { return Step::Again(Plan::Alone) };
        let can_cut =
            reply.body.length().is_some_and(|length| length <= self.cache.store.max_object_in_any_tier());
        if wants_range(self.ask)
            && reply.status == StatusCode::OK
            && !can_cut
            && !matches!(self.plan, Plan::Verbatim)
        {
            return Step::Again(Plan::Verbatim);
        }
        Step::Done(Ok(reply))
    }

    fn failed(
        &self,
        failure: &FetchError,
        mishap: OriginFailure,
        status: Option<StatusCode>,
        flight: &Flight,
    ) -> Step {
        if let Some(reply) = self.stand_in(mishap, status) {
            return Step::Done(Ok(reply));
        }
        // A dead upstream is dead for everyone, but what befell one caller's request need not befall another's.
        let is_shared = flight.leader == self.ask.caller
            || !failure.kind.may_have_arrived()
            || failure.kind == FetchErrorKind::Timeout;
        if is_shared {
            Step::Done(Err(CacheError::Failed(failure.clone(), self.why)))
        } else {
            Step::Again(self.own_lane())
        }
    }

    /// Looks again rather than trusting what the request found at first, which may have been purged since.
    fn stand_in(&self, mishap: OriginFailure, upstream_status: Option<StatusCode>) -> Option<CacheResponse> {
        let now = self.cache.clock.now();
        let entry = self
            .cache
            .find(self.ask.lookup())
            .filter(|entry| reuse::can_serve_stale_on_error(entry, &self.ask.cache_control, mishap, now))?;
        tracing::debug!(url = &*self.ask.resource.url, "serving stale, since the upstream failed");
        Some(CacheResponse::of(&entry, Outcome::StaleIfError { ttl: entry.ttl(now), upstream_status }, now))
    }

    /// A client with a stale copy to fall back on gets nothing until the body is whole; a range needs its length.
    fn must_hold(&self, reader: &Reader) -> bool {
        let now = self.cache.clock.now();
        let can_fall_back = |entry: Arc<Entry>| {
            reuse::can_serve_stale_on_error(
                &entry,
                &self.ask.cache_control,
                OriginFailure::ErrorResponse,
                now,
            )
        };
        (wants_range(self.ask) && http_body::Body::size_hint(reader).exact().is_none())
            || (matches!(self.why, ForwardReason::Stale | ForwardReason::Request)
                && self.cache.find(self.ask.lookup()).is_some_and(can_fall_back))
    }

    /// The same key does not mean shareable: says what to do instead, unless this waiter may have the answer.
    fn objection(&self, flight: &Flight, answer: &Answer) -> Option<Plan> {
        let (Plan::Share(lane), false) = (self.plan, self.leads) else { return None };
        let (ask, same_caller) = (self.ask, flight.leader == self.ask.caller);
        let Goods::Shared { entry, .. } = &answer.goods else {
            let for_leader_only = answer.is_error
                || matches!(answer.stored, Err(NoCacheReason::Credentials | NoCacheReason::Private));
            let may_differ = for_leader_only && !same_caller && !ask.caller.has_credentials();
            return Some(if may_differ { self.own_lane() } else { Plan::Alone });
        };
        if self.epoch != flight.epoch && self.cache.purged_since(flight, ask) {
            return Some(Plan::Share(lane));
        }
        if answer.is_error && !same_caller {
            return Some(self.own_lane());
        }
        let allowed = entry.freshness.for_waiters
            && answer.stored != Err(NoCacheReason::Encoding)
            && (entry.freshness.for_credentials || !ask.caller.has_credentials());
        if !allowed && !answer.is_error {
            return Some(Plan::Alone);
        }
        let own_variant = || Plan::Share(Lane::of(ask, entry.variant.as_deref()).for_caller(lane.caller));
        (!vary::VaryMatcher::new(&ask.policy, &ask.headers).fits(entry)).then(own_variant)
    }

    fn own_lane(&self) -> Plan {
        match self.plan {
            Plan::Share(lane) => Plan::Share(lane.for_caller(Some(self.ask.caller))),
            plan => plan,
        }
    }

    fn reply(&self, answer: &Answer, reader: Reader) -> Option<CacheResponse> {
        let (why, upstream_status, collapsed) = (self.why, answer.upstream_status, !self.leads);
        let outcome = if answer.revalidated {
            Outcome::Revalidated { why, upstream_status, collapsed }
        } else {
            Outcome::Fetched { why, upstream_status, stored: answer.stored, collapsed }
        };
        match &answer.goods {
            Goods::Landed => None,
            Goods::Exclusive(response) => {
                let response = response.lock().take()?;
                let coding = encoding::undoable(&response.headers);
                Some(CacheResponse {
                    status: response.status,
                    headers: response.headers,
                    body: response.body,
                    coding,
                    cost: Duration::ZERO,
                    outcome,
                })
            }
            Goods::Shared { entry, received, piped } => {
                let now = self.cache.clock.now();
                let mut reply = if self.leads {
                    // An Age of our own would say that the response is not first-hand (RFC 9111, 5.1).
                    let needs_age = answer.revalidated && !received.contains_key(header::AGE);
                    let headers =
                        if needs_age { entry.with_age(received.clone(), now) } else { received.clone() };
                    CacheResponse::made_of(entry, headers, entry.content.clone(), outcome, now)
                } else {
                    CacheResponse::of(entry, outcome, now)
                };
                if *piped {
                    reply.body = ResponseBody::Streaming(BoxBody::new(reader));
                }
                if !self.leads && entry.owner == self.ask.caller {
                    // These are as current for a waiter as for the leader.
                    let current = received
                        .iter()
                        .filter(|(name, _)| self.ask.policy.volatile_headers.contains(name.as_str()));
                    reply.headers.extend(current.map(|(name, value)| (name.clone(), value.clone())));
                }
                Some(reply)
            }
        }
    }
}
