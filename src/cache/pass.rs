//! A read whose response is not expected to be stored. It needs no flight, unless it turns out storable after all.

use std::time::Duration;

use http::Method;

use super::fill::Received;
use super::notes::Hint;
use super::{Cache, CacheError, CacheRequest, CacheResponse, FillError, Payload, ResponseBody};
use crate::http::encoding;
use crate::model::{FetchError, ForwardReason, Outcome, Timing};
use crate::rules::errors;
use crate::rules::freshness::age;
use crate::rules::freshness::storability::StorabilityCheck;

pub enum Passed {
    Done(Result<CacheResponse, CacheError>),
    /// For the fill path to judge.
    Received(Received),
}

impl Cache {
    /// Ends with its client.
    pub(super) async fn pass(&self, ask: &CacheRequest, why: ForwardReason) -> Passed {
        let _counted = (self.fetches.enter(), self.waiters.enter());
        let sent = async {
            let permit = ask.backend.admit_client(&ask.redis_budget).await?;
            let (call, request_time) = (ask.call(Payload::Whole(ask.body.clone())), self.clock.now());
            Ok((self.send(ask, ask.caller, call, permit).await?, request_time))
        };
        let sent: Result<_, FetchError> = sent.await;
        let now = self.clock.now();
        let note =
            |unfilled| self.history.note(&ask.resource, |past| past.fetch = Some((now, Err(unfilled))));
        let (response, request_time) = match sent {
            Ok(sent) => sent,
            Err(failure) => {
                note(FillError::Failed(failure.clone()));
                return Passed::Done(Err(CacheError::Failed(failure, why)));
            }
        };
        let (status, headers, policy) = (response.status(), response.headers(), &*ask.policy);
        let timing = Timing { request_time, response_time: now, age_zero: now, revision: 0 };
        let candidate =
            StorabilityCheck { policy, caller: ask.caller, status, headers, timing, is_error: false };
        let is_plain =
            status.is_success() && ask.method != Method::HEAD && !errors::is_error(policy, status, headers);
        let Some(reason) = is_plain.then(|| candidate.evaluate().err()).flatten() else {
            return Passed::Received(Box::new((response, request_time)));
        };
        note(FillError::Refused(status, reason));
        if status != http::StatusCode::PARTIAL_CONTENT {
            self.notes.set(ask, Hint::Unshared, now);
        }
        let (mut head, body) = response.into_parts();
        if !head.headers.contains_key(http::header::DATE) {
            age::ensure_date(&mut head.headers, self.clock.wall());
        }
        Passed::Done(Ok(CacheResponse {
            status,
            coding: encoding::undoable(&head.headers),
            headers: head.headers,
            body: ResponseBody::Streaming(body),
            outcome: Outcome::Fetched { why, upstream_status: status, stored: Err(reason), collapsed: false },
            cost: Duration::ZERO,
        }))
    }
}
