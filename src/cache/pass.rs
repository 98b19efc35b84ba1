//! A read whose response is not expected to be stored. It needs no flight, unless it turns out storable after all.

use std::time::Duration;

use http::Method;

use super::fill::Received;
use super::notes::Hint;
use super::{Ask, Engine, Payload, Reply, Supply, Unanswered, Unfilled};
use crate::http::encoding;
use crate::model::{Failure, Forward, Outcome, Timing};
use crate::rules::storability::Candidate;
use crate::rules::{age, errors};

pub enum Passed {
    Done(Result<Reply, Unanswered>),
    /// For the fill path to judge.
    Received(Received),
}

impl Engine {
    /// Ends with its client.
    pub(super) async fn pass(&self, ask: &Ask, why: Forward) -> Passed {
        let _counted = (self.fetches.enter(), self.waiters.enter());
        let sent = async {
            let permit = ask.backend.admit_client(&ask.allowance).await?;
            let (call, requested) = (ask.call(Payload::Whole(ask.body.clone())), self.clock.now());
            Ok((self.send(ask, ask.caller, call, permit).await?, requested))
        };
        let sent: Result<_, Failure> = sent.await;
        let now = self.clock.now();
        let note = |unfilled| self.history.note(&ask.place, |past| past.fetch = Some((now, Err(unfilled))));
        let (response, requested) = match sent {
            Ok(sent) => sent,
            Err(failure) => {
                note(Unfilled::Failed(failure.clone()));
                return Passed::Done(Err(Unanswered::Failed(failure, why)));
            }
        };
        let (status, headers, policy) = (response.status(), response.headers(), &*ask.policy);
        let timing = Timing { requested, arrived: now, born: now, revision: 0 };
        let candidate = Candidate { policy, caller: ask.caller, status, headers, timing, is_error: false };
        let is_plain =
            status.is_success() && ask.method != Method::HEAD && !errors::is_error(policy, status, headers);
        let Some(reason) = is_plain.then(|| candidate.admit().err()).flatten() else {
            return Passed::Received(Box::new((response, requested)));
        };
        note(Unfilled::Refused(status, reason));
        if status != http::StatusCode::PARTIAL_CONTENT {
            self.notes.set(ask, Hint::Unshared, now);
        }
        let (mut head, body) = response.into_parts();
        if !head.headers.contains_key(http::header::DATE) {
            age::ensure_date(&mut head.headers, self.clock.wall());
        }
        Passed::Done(Ok(Reply {
            status,
            coding: encoding::undoable(&head.headers),
            headers: head.headers,
            body: Supply::Arriving(body),
            outcome: Outcome::Fetched { why, upstream_status: status, stored: Err(reason), collapsed: false },
            cost: Duration::ZERO,
        }))
    }
}
