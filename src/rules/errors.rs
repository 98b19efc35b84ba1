//! Which responses are errors, and what an unwelcome response means for the entry that it was to replace.

use std::time::Duration;

use http::{HeaderMap, StatusCode, header};

use crate::http::{dates, fields};
use crate::model::{CredentialHash, Entry, NoCacheReason, Timestamp};
use crate::policy::{Policy, Sharing};

/// One wrong header must not stop refreshes for good.
const MAX_PAUSE: Duration = Duration::from_secs(24 * 60 * 60);

pub fn is_error(policy: &Policy, status: StatusCode, headers: &HeaderMap) -> bool {
    let rate_limited = || headers.contains_key(header::RETRY_AFTER) || quota_is_spent(headers);
    policy.error_statuses.contains(&status) || (status == StatusCode::FORBIDDEN && rate_limited())
}

fn quota_is_spent(headers: &HeaderMap) -> bool {
    headers.get("x-ratelimit-remaining").is_some_and(|left| left == "0")
}

/// How long an error asks its caller to wait.
pub fn pause(headers: &HeaderMap, wall: Timestamp) -> Option<Duration> {
    // The upstream's own clock is the one that its dates go by.
    let sent = dates::from_headers(headers, header::DATE).unwrap_or(wall);
    let retry_after = headers.get(header::RETRY_AFTER).and_then(|value| {
        let seconds = fields::number(value.as_bytes()).map(Duration::from_secs);
        seconds.or_else(|| Some(dates::parse(value.as_bytes())?.since(sent)))
    });
    let reset = || {
        if !quota_is_spent(headers) {
            return None;
        }
        let reset = headers.get("x-ratelimit-reset")?;
        let seconds = Duration::from_secs(fields::number(reset.as_bytes())?);
        // GitHub gives a moment; others give the same header a number of seconds.
        Some(if seconds > MAX_PAUSE * 365 { (Timestamp(0) + seconds).since(sent) } else { seconds })
    };
    retry_after.or_else(reset).map(|pause| pause.min(MAX_PAUSE))
}

/// Whether a response that is not an error removes `old`, even if it cannot replace it.
pub fn invalidates_entry(
    policy: &Policy,
    old: &Entry,
    caller: CredentialHash,
    status: StatusCode,
    stored: Result<(), NoCacheReason>,
    now: Timestamp,
) -> bool {
    let own = policy.sharing == Sharing::PerCaller || old.owner == caller;
    match (status.as_u16(), stored) {
        (404 | 410, _) => true,
        (401 | 403, _) => own,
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
        let seconds =
            |fields| pause(&headers(fields), Timestamp(784_111_777_000)).map(|pause| pause.as_secs());
        assert_eq!(seconds(&[("retry-after", "7")]), Some(7));
        assert_eq!(seconds(&[("retry-after", "Sun, 06 Nov 1994 08:50:37 GMT")]), Some(60));
        assert_eq!(seconds(&[("retry-after", "99999999999999999999")]), Some(86_400));
        assert_eq!(seconds(&[("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "784111807")]), Some(30));
        assert_eq!(seconds(&[("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "12")]), Some(12));
        assert_eq!(seconds(&[("x-ratelimit-remaining", "9"), ("x-ratelimit-reset", "784111807")]), None);
    }
}
