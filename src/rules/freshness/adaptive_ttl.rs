//! `adaptive_ttl`: a lifetime that grows while a response stays the same, and shrinks when it changes.

use crate::model::Entry;
use crate::policy::Policy;

/// Doubles a configured lifetime if `new` has the body of the entry that it replaces, and else halves it.
pub fn adapt(policy: &Policy, new: &mut Entry, old: Option<&Entry>) {
    let adapts = |entry: &Entry| {
        entry.freshness.ttl_from_config
            && entry.status.as_u16() < 400
            && !entry.freshness_lifetime().is_zero()
    };
    let Some(bounds) = &policy.lifetimes.adaptive_ttl else { return };
    if !adapts(new) {
        return;
    }
    let ttl = match old.filter(|old| adapts(old)) {
        Some(old) if old.status == new.status && old.content == new.content => old.freshness_lifetime() * 2,
        Some(old) => old.freshness_lifetime() / 2,
        None => new.freshness_lifetime(),
    };
    new.freshness.end_freshness_at(new.timing.response_time + ttl.min(bounds.max).max(bounds.min));
}
