//! Lifetimes that follow use: `refresh_ahead` and `adaptive_ttl`.

use std::time::Duration;

use crate::model::{Entry, Timestamp};
use crate::policy::Policy;

fn fresh_from(entry: &Entry) -> Timestamp {
    if entry.freshness.ttl_from_config { entry.timing.response_time } else { entry.timing.age_zero }
}

fn lifetime(entry: &Entry) -> Duration {
    entry.freshness.fresh_until.since(fresh_from(entry))
}

/// When the entry has used up `share` of its lifetime.
pub fn moment(entry: &Entry, share: f64) -> Timestamp {
    fresh_from(entry) + lifetime(entry).mul_f64(share)
}

pub fn is_due_ahead(policy: &Policy, entry: &Entry, now: Timestamp) -> bool {
    policy
        .lifetimes
        .refresh_ahead
        .is_some_and(|share| !entry.freshness.is_error && now >= moment(entry, share))
}

/// Doubles a configured lifetime if `new` has the body of the entry that it replaces, and else halves it.
pub fn adapt(policy: &Policy, new: &mut Entry, old: Option<&Entry>) {
    let adapts = |entry: &Entry| {
        entry.freshness.ttl_from_config && entry.status.as_u16() < 400 && !lifetime(entry).is_zero()
    };
    let Some(bounds) = policy.lifetimes.adaptive_ttl.as_ref().filter(|_| adapts(new)) else { return };
    let ttl = match old.filter(|old| adapts(old)) {
        Some(old) if old.status == new.status && old.content == new.content => lifetime(old) * 2,
        Some(old) => lifetime(old) / 2,
        None => lifetime(new),
    };
    new.freshness.end_freshness_at(new.timing.response_time + ttl.min(bounds.max).max(bounds.min));
}

/// A configured lifetime counts from arrival, and the pages of a list arrive with its last.
pub fn arrive_at(entry: &mut Entry, now: Timestamp) {
    let late = now.since(entry.timing.response_time);
    (entry.timing.request_time, entry.timing.response_time) = (entry.timing.request_time + late, now);
    if entry.freshness.ttl_from_config {
        entry.freshness.end_freshness_at(entry.freshness.fresh_until + late);
    }
}
