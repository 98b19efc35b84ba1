//! Whether an entry may answer a request now.

use std::time::Duration;

use crate::http::directives::RequestCacheControl;
use crate::model::{Entry, ForwardReason, StaleUse, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Fresh,
    StaleWhileRevalidate,
    StaleOnRequest,
    Validate(ForwardReason),
}

pub fn decide(entry: &Entry, cache_control: &RequestCacheControl, now: Timestamp) -> Reuse {
    let freshness = &entry.freshness;
    let fresh = now < freshness.fresh_until;
    let too_old = cache_control
        .max_age
        .is_some_and(|limit| limit.is_zero() || entry.age(now).as_secs() > limit.as_secs());
    let ends_too_soon = cache_control.min_fresh.is_some_and(|needed| now + needed > freshness.fresh_until);
    if cache_control.no_cache || too_old || ends_too_soon {
        return Reuse::Validate(if fresh { ForwardReason::Request } else { ForwardReason::Stale });
    }
    if fresh {
        return Reuse::Fresh;
    }
    // With `max-age` alone a client wants nothing stale (RFC 9111, 5.2.1.1).
    let tolerated = cache_control.max_stale.map(|limit| now.since(freshness.fresh_until) <= limit);
    if now < freshness.swr_until && tolerated.unwrap_or(cache_control.max_age.is_none()) {
        Reuse::StaleWhileRevalidate
    } else if tolerated == Some(true) && freshness.stale_use == StaleUse::OnRequest {
        Reuse::StaleOnRequest
    } else {
        Reuse::Validate(ForwardReason::Stale)
    }
}

/// How a fetch went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OriginFailure {
    /// The upstream could not be reached, or gave no response.
    Unreachable,
    /// It answered with an error, or with a truncated response.
    ErrorResponse,
}

pub fn can_serve_stale_on_error(
    entry: &Entry,
    cache_control: &RequestCacheControl,
    failure: OriginFailure,
    now: Timestamp,
) -> bool {
    let freshness = &entry.freshness;
    let within = |window: Duration| now < freshness.fresh_until + window;
    let stated = freshness.sie_until > freshness.fresh_until && now < freshness.sie_until;
    let client_allows =
        freshness.stale_use == StaleUse::OnRequest && cache_control.stale_if_error.is_some_and(within);
    let disconnected = failure == OriginFailure::Unreachable
        && freshness.stale_if_unreachable
        // Only the assets of `staleway dev` have `InWindows` here, and a hard reload must find them too.
        && (!cache_control.no_cache || freshness.stale_use == StaleUse::InWindows)
        && cache_control.stale_if_error.is_none();
    !freshness.is_error && (stated || client_allows || disconnected)
}
