//! What a policy does about a slow, failing or metered upstream: [`Outages`] holds its policy keys, and
//! [`RouteLimits`] the upstream keys that a route may also have.

use std::time::Duration;

use super::RateLimit;

#[derive(Clone, Debug, Default)]
pub struct Outages {
    /// More attempts for a read that met an error.
    pub retries: usize,
    /// How long a client waits for a new response, if it could have a stale one within stale-if-error.
    pub max_wait: Option<Duration>,
    pub limit_scope: LimitScope,
    /// The share of a quota that is left for writes and for reads that have no copy. Zero turns pacing off.
    pub quota_reserve: f64,
}

/// The paths that share one quota, and that a `Retry-After` on any of them pauses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LimitScope {
    #[default]
    Upstream,
    Route,
    Path,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouteLimits {
    /// The globs of the route that sets these limits.
    pub owner: String,
    /// Replaces the upstream's.
    pub timeout: Option<Duration>,
    pub max_concurrency: Option<usize>,
    pub rate_limit: Option<RateLimit>,
}
