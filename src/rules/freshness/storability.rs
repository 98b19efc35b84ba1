//! Whether a response may be stored, and for how long (RFC 9111, 3 and 4.2; RFC 5861).
//!
//! A [`StorabilityCheck`] evaluates to the response's [`Freshness`], or to the reason why it is not stored.

use std::time::Duration;

use http::{HeaderMap, StatusCode, header};

use super::lifetime;
use super::lifetime::Lifetime;
use crate::http::directives::Directives;
use crate::http::{cookies, fields};
use crate::model::{CredentialHash, Freshness, NoCacheReason, StaleUse, Timing};
use crate::policy::{Policy, SetCookie, Sharing};
use crate::rules::dev_mode;

/// A response, and what matters of the request that fetched it.
pub struct StorabilityCheck<'a> {
    pub policy: &'a Policy,
    pub caller: CredentialHash,
    /// The request has a secret parameter, such as a signature, that may stop working at any time.
    pub has_secret: bool,
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    pub timing: Timing,
    pub is_error: bool,
}

impl StorabilityCheck<'_> {
    pub fn evaluate(&self) -> Result<Freshness, NoCacheReason> {
        self.judge().map_err(|reason| if self.is_error { NoCacheReason::Error } else { reason })
    }

    fn judge(&self) -> Result<Freshness, NoCacheReason> {
        let directives = Directives::from_headers(self.headers);
        self.check_kind(&directives)?;
        self.judge_reuse(directives).or_else(|reason| dev_mode::offline_freshness(self).ok_or(reason))
    }

    fn judge_reuse(&self, directives: Directives) -> Result<Freshness, NoCacheReason> {
        let overridden = self.is_overridden();
        if directives.no_store && !directives.must_understand && !overridden {
            return Err(NoCacheReason::NoStore);
        }
        let lifetime = lifetime::lifetime(self.status, self.headers, &directives, self.timing.response_time);
        self.check_audience(&directives, lifetime)?;
        let freshness = self.freshness(&directives, lifetime.ok_or(NoCacheReason::Status)?, overridden)?;
        let is_personal = is_for_one_caller(self.policy, &freshness)
            && !directives.public
            && cookies::are_set(self.headers, &self.policy.ignore_cookies);
        if is_personal { Err(NoCacheReason::SetCookie) } else { Ok(freshness) }
    }

    fn check_kind(&self, directives: &Directives) -> Result<(), NoCacheReason> {
        // These answer a request's range or condition, not its URL.
        let answers_request = matches!(self.status.as_u16(), 100..=199 | 206 | 304 | 412 | 416);
        if answers_request || (directives.must_understand && self.status.canonical_reason().is_none()) {
            return Err(NoCacheReason::Status);
        }
        if fields::is_endless(self.headers)
            && !(self.policy.cache_streams && fields::is_event_stream(self.headers))
        {
            return Err(NoCacheReason::Stream);
        }
        // With no stated type, the body decides.
        let has_type = self.headers.contains_key(http::header::CONTENT_TYPE);
        if self.policy.graphql && has_type && !fields::is_json(self.headers) {
            return Err(NoCacheReason::NotJson);
        }
        Ok(())
    }

    fn check_audience(
        &self,
        directives: &Directives,
        lifetime: Option<Lifetime>,
    ) -> Result<(), NoCacheReason> {
        let has_credentials = self.caller.has_credentials();
        let sets_cookie = || cookies::are_set(self.headers, &self.policy.ignore_cookies);
        // A developer's proxy has one user, whom `private` does not exclude.
        let has_one_user = || self.policy.single_user && self.is_overridden();
        match self.policy.sharing {
            _ if self.policy.set_cookie == SetCookie::Bypass && sets_cookie() => {
                Err(NoCacheReason::SetCookie)
            }
            Sharing::PerCaller if has_credentials => Ok(()),
            Sharing::PerCaller if has_one_user() && !sets_cookie() => Ok(()),
            Sharing::Everyone if self.is_overridden() => Ok(()),
            _ if directives.private => Err(NoCacheReason::Private),
            Sharing::Origin if has_credentials && !allows_credentials(directives) => {
                Err(NoCacheReason::Credentials)
            }
            Sharing::PerCaller if sets_cookie() => {
                let stated = matches!(lifetime, Some(Lifetime::Stated(lifetime)) if !lifetime.is_zero());
                let shareable = (stated || directives.public) && !directives.no_store && !directives.no_cache;
                if shareable { Ok(()) } else { Err(NoCacheReason::SetCookie) }
            }
            _ => Ok(()),
        }
    }

    fn is_success(&self) -> bool {
        !self.is_error && matches!(self.status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308)
    }

    fn configured_ttl(&self) -> Option<Duration> {
        let config = &self.policy.lifetimes;
        let is_absent = !self.is_error && matches!(self.status.as_u16(), 404 | 410);
        if is_absent {
            config.negative_ttl
        } else if self.is_success() {
            config.ttl
        } else {
            None
        }
    }

    /// `override_origin` applies only where the config gives a lifetime for this response.
    fn is_overridden(&self) -> bool {
        let config = &self.policy.lifetimes;
        let has_window = config.stale_while_revalidate.or(config.stale_if_error).is_some();
        config.override_origin && (self.configured_ttl().is_some() || (has_window && self.is_success()))
    }

    fn freshness(
        &self,
        directives: &Directives,
        lifetime: Lifetime,
        overridden: bool,
    ) -> Result<Freshness, NoCacheReason> {
        let config = &self.policy.lifetimes;
        let (fresh_for, configured) = match (lifetime, self.configured_ttl()) {
            (_, Some(ttl)) if overridden => (ttl, true),
            _ if directives.no_cache => (Duration::ZERO, false),
            (Lifetime::Stated(lifetime), _) => (lifetime, false),
            (Lifetime::Heuristic(_), Some(ttl)) => (ttl, true),
            (Lifetime::Heuristic(_), None) if self.is_error || self.has_secret => (Duration::ZERO, false),
            (Lifetime::Heuristic(lifetime), None) => (lifetime, false),
        };

        let forbidden = directives.must_revalidate || directives.proxy_revalidate || directives.no_cache;
        let stale_use = if self.is_error || (forbidden && !overridden) {
            StaleUse::Never
        } else if forbidden || directives.s_maxage.is_some() {
            StaleUse::InWindows
        } else {
            StaleUse::OnRequest
        };
        let window = |origin: Option<Duration>, config: Option<Duration>| match stale_use {
            StaleUse::Never => None,
            _ if overridden && forbidden => config,
            _ if overridden => config.or(origin),
            _ => origin.or(config),
        };
        let refresh_for =
            window(directives.stale_while_revalidate, config.stale_while_revalidate).unwrap_or_default();
        let error_window = window(directives.stale_if_error, config.stale_if_error);
        let error_for = error_window.unwrap_or_default();

        let has_validator =
            self.headers.contains_key(header::ETAG) || self.headers.contains_key(header::LAST_MODIFIED);
        let useful_stale = has_validator || !refresh_for.is_zero() || !error_for.is_zero();
        if fresh_for.is_zero() && !(useful_stale && self.is_success()) {
            return Err(NoCacheReason::NoFreshness);
        }

        // A response that was never fresh has its windows from arrival, however slow that was.
        let unstated = fresh_for.is_zero() && matches!(lifetime, Lifetime::Heuristic(_));
        let from_arrival = configured || unstated;
        let fresh_from = if from_arrival { self.timing.response_time } else { self.timing.age_zero };
        let fresh_until = fresh_from + fresh_for;
        let last_window = fresh_until + refresh_for.max(error_for);
        Ok(Freshness {
            fresh_until,
            swr_until: fresh_until + refresh_for,
            sie_until: fresh_until + error_for,
            discard_at: last_window.max(self.timing.response_time) + config.keep,
            stale_use,
            stale_if_unreachable: error_window.is_none() && stale_use == StaleUse::OnRequest,
            for_credentials: self.policy.sharing != Sharing::Origin || allows_credentials(directives),
            for_waiters: !fresh_for.is_zero() || !refresh_for.is_zero(),
            ttl_from_config: from_arrival,
            is_error: self.is_error,
            policy_hash: self.policy.hash,
            soft_purge: None,
        })
    }
}

/// Whether the config alone makes a response reusable, where nobody has said that callers may share that.
pub fn is_for_one_caller(policy: &Policy, freshness: &Freshness) -> bool {
    let config = &policy.lifetimes;
    let lifetimes = [config.stale_while_revalidate, config.stale_if_error, config.negative_ttl];
    policy.sharing == Sharing::Origin
        && !policy.sharing_is_stated
        && freshness.ttl_from_config
        && lifetimes.iter().flatten().any(|lifetime| !lifetime.is_zero())
}

/// RFC 9111, 3.5.
pub fn allows_credentials(directives: &Directives) -> bool {
    directives.public || directives.s_maxage.is_some() || directives.must_revalidate
}

#[cfg(test)]
mod tests;
