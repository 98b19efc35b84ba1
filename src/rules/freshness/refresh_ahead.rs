//! `refresh_ahead`: refreshing an entry that is in use before it becomes stale.

use crate::model::{Entry, Timestamp};
use crate::policy::Policy;

/// When the entry has used up `share` of its lifetime.
pub fn due_at(entry: &Entry, share: f64) -> Timestamp {
    entry.fresh_from() + entry.freshness_lifetime().mul_f64(share)
}

pub fn is_due(policy: &Policy, entry: &Entry, now: Timestamp) -> bool {
    policy
        .lifetimes
        .refresh_ahead
        .is_some_and(|share| !entry.freshness.is_error && now >= due_at(entry, share))
}
