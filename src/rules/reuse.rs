//! Whether an entry may answer a request now.

use std::time::Duration;

use crate::http::directives::Wishes;
use crate::model::{Entry, Forward, StaleUse, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Fresh,
    StaleWhileRevalidate,
    StaleOnRequest,
    Validate(Forward),
}

pub fn decide(entry: &Entry, wishes: &Wishes, now: Timestamp) -> Reuse {
    let terms = &entry.terms;
    let fresh = now < terms.fresh_until;
    let too_old =
        wishes.max_age.is_some_and(|limit| limit.is_zero() || entry.age(now).as_secs() > limit.as_secs());
    let ends_too_soon = wishes.min_fresh.is_some_and(|needed| now + needed > terms.fresh_until);
    if wishes.no_cache || too_old || ends_too_soon {
        return Reuse::Validate(if fresh { Forward::Request } else { Forward::Stale });
    }
    if fresh {
        return Reuse::Fresh;
    }
    // With `max-age` alone a client wants nothing stale (RFC 9111, 5.2.1.1).
    let tolerated = wishes.max_stale.map(|limit| now.since(terms.fresh_until) <= limit);
    if now < terms.refresh_until && tolerated.unwrap_or(wishes.max_age.is_none()) {
        Reuse::StaleWhileRevalidate
    } else if tolerated == Some(true) && terms.stale_use == StaleUse::OnRequest {
        Reuse::StaleOnRequest
    } else {
        Reuse::Validate(Forward::Stale)
    }
}

/// How a fetch went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    /// The upstream could not be reached, or gave no response.
    Silence,
    /// It answered with an error, or cut its answer short.
    Error,
}

pub fn may_stand_in(entry: &Entry, wishes: &Wishes, mishap: Mishap, now: Timestamp) -> bool {
    let terms = &entry.terms;
    let within = |window: Duration| now < terms.fresh_until + window;
    let stated = terms.error_until > terms.fresh_until && now < terms.error_until;
    let requested = terms.stale_use == StaleUse::OnRequest && wishes.stale_if_error.is_some_and(within);
    let disconnected = mishap == Mishap::Silence
        && terms.covers_silence
        && !wishes.no_cache
        && wishes.stale_if_error.is_none();
    !terms.is_error && (stated || requested || disconnected)
}
