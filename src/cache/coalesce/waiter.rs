//! One request's [`Wait`] for one flight. The same cache key does not mean that a response can be shared, so each
//! waiter is checked when the head arrives, and may have to fetch again in another [`FetchMode`].

use std::time::Duration;

use http::{StatusCode, header};
use http_body::Body;

use super::shared_body::BodyReader;
use super::{FetchedHead, Flight, FlightKey, ResponseSharing, Waiter};
use crate::cache::{Cache, CacheError, CacheRequest, CacheResponse, ResponseBody};
use crate::http::fields;
use crate::model::{BoxBody, FetchError, FetchErrorKind, ForwardReason, NoCacheReason, Outcome};
use crate::rules::freshness::reuse::OriginFailure;
use crate::rules::key::vary;
use crate::store::PurgeEpoch;

/// After this long, a request for a range of a body of unknown length gets the whole body, which may never end.
const MAX_WAIT_FOR_LENGTH: Duration = Duration::from_secs(1);

/// How a request goes about its next fetch.
#[derive(Clone, Copy)]
pub enum FetchMode {
    Coalesced(FlightKey),
    Uncoalesced,
    /// Uncoalesced, and with the client's own range and conditions.
    PassThrough,
}

pub struct Wait<'a> {
    pub cache: &'a Cache,
    pub request: &'a CacheRequest,
    pub mode: FetchMode,
    pub why: ForwardReason,
    /// This request is the one that was sent.
    pub is_leader: bool,
    /// The purge epoch from before the request was looked up.
    pub epoch: PurgeEpoch,
}

pub enum WaitResult {
    Done(Result<CacheResponse, CacheError>),
    /// The flight was of no use. The request is looked up again, and then fetched in this mode.
    Retry(FetchMode),
}

impl Wait<'_> {
    pub async fn run(&self, Waiter { flight, reader }: Waiter) -> WaitResult {
        // The leader's connection is counted with its call.
        let _descriptor = match (!self.is_leader)
            .then(|| self.request.backend.share.take_for_client())
            .transpose()
        {
            Ok(descriptor) => descriptor,
            Err(refusal) => return self.after_failure(&flight, &refusal, OriginFailure::Unreachable, None),
        };
        let result = {
            let _waiting = self.cache.tasks.waiting.enter();
            flight.result.wait().await
        };
        let has_failed = result.as_ref().map_or(true, |head| head.is_error);
        if has_failed && self.why == ForwardReason::Stale {
            // The stale response may have left memory during the wait.
            Box::pin(self.cache.entries.find_in_tiers(self.request, &self.request.redis_budget)).await;
        }
        match result {
            Ok(head) => self.receive(&flight, head, reader).await,
            Err(failure) => {
                let kind = match failure.kind {
                    FetchErrorKind::Incomplete | FetchErrorKind::Throttled { .. } => {
                        OriginFailure::ErrorResponse
                    }
                    _ => OriginFailure::Unreachable,
                };
                self.after_failure(&flight, failure, kind, None)
            }
        }
    }

    async fn receive(&self, flight: &Flight, head: &FetchedHead, reader: BodyReader) -> WaitResult {
        if matches!(head.sharing, ResponseSharing::StoredElsewhere) {
            return WaitResult::Retry(FetchMode::Coalesced(FlightKey::current(
                &self.cache.store,
                self.request,
            )));
        }
        let status = Some(head.upstream_status);
        if head.is_error
            && let Some(stale) = self.serve_stale(OriginFailure::ErrorResponse, status)
        {
            return WaitResult::Done(Ok(stale));
        }
        if let Err(mode) = self.check_shareable(flight, head) {
            return WaitResult::Retry(mode);
        }
        if let ResponseSharing::Shared { is_streamed: true, received, .. } = &head.sharing
            && !fields::is_json_sequence(received)
            && let Err(failure) = self.hold_back(&reader).await
        {
            return self.after_failure(flight, &failure, OriginFailure::ErrorResponse, status);
        }
        let Some(mut response) = self.response(head, reader) else {
            return WaitResult::Retry(FetchMode::Uncoalesced);
        };
        response.extensions = head.extensions.clone();
        WaitResult::Done(Ok(response))
    }

    fn after_failure(
        &self,
        flight: &Flight,
        failure: &FetchError,
        kind: OriginFailure,
        status: Option<StatusCode>,
    ) -> WaitResult {
        if let Some(stale) = self.serve_stale(kind, status) {
            return WaitResult::Done(Ok(stale));
        }
        // An upstream that is down is down for everyone. Any other failure may be due to the leader's request or quota.
        let is_shared = flight.caller == self.request.caller
            || (!failure.kind.may_have_arrived()
                && !matches!(failure.kind, FetchErrorKind::Throttled { .. }))
            || failure.kind == FetchErrorKind::Timeout;
        if is_shared {
            WaitResult::Done(Err(CacheError::Failed(failure.clone(), self.why)))
        } else {
            WaitResult::Retry(self.among_same_caller())
        }
    }

    /// A stale response within stale-if-error. It is looked up anew, since it may have been purged meanwhile.
    fn serve_stale(&self, kind: OriginFailure, upstream_status: Option<StatusCode>) -> Option<CacheResponse> {
        let now = self.cache.now();
        let entry = self.cache.entries.find_stale_for(self.request, kind)?;
        tracing::debug!(url = &*self.request.resource.url, "serving stale, since the upstream failed");
        let outcome = Outcome::StaleIfError { ttl: entry.ttl(now), upstream_status };
        Some(CacheResponse::from_entry(&entry, outcome, now).with_own_call(self.is_leader))
    }

    /// Waits for the whole body where the client needs that. A client with a stale response to fall back on must not
    /// be sent a body that may yet be truncated, and a range needs the length.
    async fn hold_back(&self, reader: &BodyReader) -> Result<(), FetchError> {
        if matches!(self.why, ForwardReason::Stale | ForwardReason::Request)
            && self.cache.entries.find_stale_for(self.request, OriginFailure::ErrorResponse).is_some()
        {
            return reader.wait_until_settled().await;
        }
        if self.request.wants_range() && reader.size_hint().exact().is_none() {
            let settled = tokio::time::timeout(MAX_WAIT_FOR_LENGTH, reader.wait_until_settled()).await;
            return settled.unwrap_or(Ok(()));
        }
        Ok(())
    }

    /// Checks that this waiter may have the leader's response. If not, it says how to fetch instead.
    fn check_shareable(&self, flight: &Flight, head: &FetchedHead) -> Result<(), FetchMode> {
        let FetchMode::Coalesced(key) = self.mode else { return Ok(()) };
        if self.is_leader {
            return Ok(());
        }
        let request = self.request;
        // The refusal of one token says nothing of another with the same claims.
        let is_refusal =
            head.upstream_status == StatusCode::UNAUTHORIZED || head.stored == Err(NoCacheReason::Denied);
        if is_refusal && request.client_token.is_some() {
            return Err(FetchMode::Uncoalesced);
        }
        let is_same_caller = flight.caller == request.caller;
        let has_credentials = request.caller.has_credentials();
        if head.is_error {
            let audience = request.view().error_audience();
            if audience != flight.request.view().error_audience() {
                return Err(FetchMode::Coalesced(key.for_caller(Some(audience))));
            }
        }
        let ResponseSharing::Shared { entry, .. } = &head.sharing else {
            // A response that was withheld for the leader's credentials may be shared among requests with none.
            let depends_on_caller =
                matches!(head.stored, Err(NoCacheReason::Credentials | NoCacheReason::Private));
            if depends_on_caller && !is_same_caller && !has_credentials {
                return Err(self.among_same_caller());
            }
            return Err(FetchMode::Uncoalesced);
        };
        if self.epoch != flight.epoch && flight.was_purged(&self.cache.store, request) {
            return Err(FetchMode::Coalesced(key));
        }
        if !self.cache.entries.is_open_to(request.lookup(), entry) {
            return Err(FetchMode::Uncoalesced);
        }
        let is_allowed = entry.freshness.for_waiters
            && head.stored != Err(NoCacheReason::Encoding)
            && (entry.freshness.for_credentials || !has_credentials);
        if !is_allowed && !head.is_error {
            return Err(FetchMode::Uncoalesced);
        }
        if !vary::VaryMatcher::new(&request.policy, &request.headers).fits(entry) {
            let own_variant = FlightKey::new(request, entry.labels.variant());
            return Err(FetchMode::Coalesced(own_variant.for_caller(key.caller)));
        }
        Ok(())
    }

    /// The same mode, but coalesced only with this caller's own requests.
    fn among_same_caller(&self) -> FetchMode {
        match self.mode {
            FetchMode::Coalesced(key) => FetchMode::Coalesced(key.for_caller(Some(self.request.caller))),
            mode => mode,
        }
    }

    fn response(&self, head: &FetchedHead, reader: BodyReader) -> Option<CacheResponse> {
        let outcome = self.outcome(head);
        let (entry, received, is_streamed) = match &head.sharing {
            ResponseSharing::Shared { entry, received, is_streamed } => (entry, received, *is_streamed),
            ResponseSharing::LeaderOnly(response) => {
                let response = response.lock().take()?;
                return Some(CacheResponse::unstored(
                    &self.request.headers,
                    response.status,
                    response.headers,
                    response.body,
                    outcome,
                ));
            }
            ResponseSharing::StoredElsewhere => return None,
        };
        let now = self.cache.now();
        let mut response = if self.is_leader {
            let mut headers = received.clone();
            // On a new response, an Age of our own would say that it is not first-hand (RFC 9111, 5.1).
            if head.revalidated && !headers.contains_key(header::AGE) {
                headers = entry.with_age(headers, now);
            }
            CacheResponse::from_parts(entry, headers, entry.content.clone(), outcome, now)
        } else {
            CacheResponse::from_entry(entry, outcome, now)
        };
        if is_streamed {
            response.body = ResponseBody::Streaming(BoxBody::new(reader));
        }
        if !self.is_leader && entry.owner == self.request.caller {
            // Volatile headers are never stored, but they are as current for a waiter as for the leader.
            let volatile = &self.request.policy.volatile_headers;
            let current = received.iter().filter(|(name, _)| volatile.contains(name.as_str()));
            response.headers.extend(current.map(|(name, value)| (name.clone(), value.clone())));
        }
        Some(response)
    }

    fn outcome(&self, head: &FetchedHead) -> Outcome {
        let why = self.why;
        let upstream_status = head.upstream_status;
        let collapsed = !self.is_leader;
        if head.revalidated {
            Outcome::Revalidated { why, upstream_status, collapsed }
        } else {
            Outcome::Fetched { why, upstream_status, stored: head.stored, collapsed }
        }
    }
}
