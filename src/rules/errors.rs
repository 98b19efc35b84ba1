//! Which responses are errors, and what an unwelcome response means for the entry that it was to replace.

use std::time::Duration;

use http::{HeaderMap, StatusCode, header};

use crate::http::{dates, fields, quota};
use crate::model::{CredentialHash, Entry, NoCacheReason, Timestamp};
use crate::policy::{ErrorWhen, Policy, Sharing};

/// One wrong header must not stop refreshes for good.
const MAX_PAUSE: Duration = Duration::from_secs(24 * 60 * 60);

/// Whether a response is an error, as far as its head tells.
pub fn is_error(policy: &Policy, status: StatusCode, headers: &HeaderMap) -> bool {
    if policy.relays_errors {
        return false;
    }
    let rate_limited = || {
        headers.contains_key(header::RETRY_AFTER)
            || quota::all(headers, Timestamp::default()).iter().any(|quota| quota.remaining == 0)
    };
    policy.error_statuses.contains(&status)
        || (status == StatusCode::FORBIDDEN && rate_limited())
        || met_by_head(policy, status, headers).is_some()
}

/// The first condition of `error_when` that needs no body and holds, unless the response may be a refusal.
pub fn met_by_head<'a>(policy: &'a Policy, status: StatusCode, headers: &HeaderMap) -> Option<&'a ErrorWhen> {
    let fits = |condition: &&ErrorWhen| condition.fits_head(status, headers);
    let met = policy.error_when.iter().filter(|it| it.body.is_empty() && it.is_outage).find(fits)?;
    let is_refusal = policy.denied_when.iter().filter(fits).any(|condition| condition.body.is_empty());
    if is_refusal { None } else { Some(met) }
}

/// How long an error asks its caller to wait. `configured` is the `pause` of the condition that it meets.
pub fn pause(headers: &HeaderMap, configured: Option<Duration>, wall: Timestamp) -> Option<Duration> {
    // The upstream's own clock is the one that its dates go by.
    let sent = dates::sent_at(headers).unwrap_or(wall);
    let retry_after = headers.get(header::RETRY_AFTER).and_then(|value| {
        let seconds = fields::number(value.as_bytes()).map(Duration::from_secs);
        seconds.or_else(|| Some(dates::parse(value.as_bytes())?.since(sent)))
    });
    let until_reset = || {
        let spent = quota::all(headers, wall).into_iter().filter(|quota| quota.remaining == 0);
        spent.filter_map(|quota| quota.resets_in).max()
    };
    retry_after.or_else(|| until_reset().max(configured)).map(|pause| pause.min(MAX_PAUSE))
}

/// Whether the status of a response that is not an error says that the caller has no access.
pub fn is_refusal(status: StatusCode) -> bool {
    matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
}

/// Whether the entry is this caller's, and not one that it only shares with others.
pub fn is_own(policy: &Policy, entry: &Entry, caller: CredentialHash) -> bool {
    policy.sharing == Sharing::PerCaller || entry.owner == caller
}

/// Whether a response that is not an error removes `old`, even if it cannot replace it. A refusal is judged
/// apart, since it removes more.
pub fn invalidates_entry(
    policy: &Policy,
    old: &Entry,
    caller: CredentialHash,
    status: StatusCode,
    stored: Result<(), NoCacheReason>,
    now: Timestamp,
) -> bool {
    let own = is_own(policy, old, caller);
    match (status.as_u16(), stored) {
        (404 | 410, _) => true,
        (206 | 304 | 400.., _) | (_, Ok(()) | Err(NoCacheReason::OverBudget | NoCacheReason::Head)) => false,
        // What one caller is told says nothing of the copy that others share.
        (_, Err(NoCacheReason::Credentials | NoCacheReason::Private)) if caller.has_credentials() && !own => {
            false
        }
        (_, Err(_)) => now >= old.freshness.fresh_until,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::header_map as headers;

    #[test]
    fn a_pause_in_each_of_its_forms() {
        let seconds = |fields| {
            pause(&headers(fields), None, Timestamp::from_millis(784_111_777_000))
                .map(|pause| pause.as_secs())
        };
        assert_eq!(seconds(&[("retry-after", "7")]), Some(7));
        assert_eq!(seconds(&[("retry-after", "Sun, 06 Nov 1994 08:50:37 GMT")]), Some(60));
        assert_eq!(seconds(&[("retry-after", "99999999999999999999")]), Some(86_400));
        assert_eq!(seconds(&[("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "784111807")]), Some(30));
        assert_eq!(seconds(&[("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "12")]), Some(12));
        assert_eq!(seconds(&[("x-ratelimit-remaining", "9"), ("x-ratelimit-reset", "784111807")]), None);
    }
}
