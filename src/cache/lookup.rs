//! Finding the entry that may answer a request.

use std::cell::LazyCell;
use std::sync::Arc;

use super::notes::Hint;
use super::{Ask, Engine, Lookup, Reply};
use crate::http::directives::Wishes;
use crate::http::fields;
use crate::model::{Allowance, Content, Entry, Outcome, Timestamp};
use crate::policy::{Mode, Policy};
use crate::rules::reuse::Reuse;
use crate::rules::storability::Candidate;
use crate::rules::{lifecycle, pages, reuse, storability, vary};
use crate::store::Depth;

impl Engine {
    /// The hit path. `None` says nothing more than that the request needs `read`.
    ///
    /// The request may still lack the headers that give its address, so entries that vary on those are left alone.
    pub fn fresh(&self, lookup: Lookup<'_>, wishes: &Wishes) -> Option<Reply> {
        let now = self.clock.now();
        self.store.with_hit(lookup.key, now, |variants, copy| {
            let entry = choose(variants, lookup, now)?;
            let by_address =
                entry.variant.as_ref().is_some_and(|variant| variant.names.iter().any(fields::gives_address));
            let is_hit = entry.terms.stamp == lookup.request.policy.stamp
                && !by_address
                && reuse::decide(entry, wishes, now) == Reuse::Fresh
                && !(lifecycle::is_due_ahead(lookup.request.policy, entry, now)
                    && entry.refresh.is_open(now));
            let outcome = is_hit.then(|| Outcome::Fresh { ttl: entry.ttl(now) })?;
            Some(match copy {
                Some((headers, body)) => {
                    Reply::made_of(entry, headers.clone(), Content::One(body.clone()), outcome, now)
                }
                None => Reply::of(entry, outcome, now),
            })
        })
    }

    /// As `find`, after looking under memory if that has none.
    pub(super) async fn find_anywhere(&self, ask: &Ask, allowance: &Allowance) -> Option<Arc<Entry>> {
        let mut found = self.find(ask.lookup());
        for depth in [Depth::Disk, Depth::Fleet] {
            // What cannot be shared is not worth a trip to Redis for every request.
            let is_futile =
                || depth == Depth::Fleet && self.notes.get(ask, self.clock.now()) == Some(Hint::Unshared);
            if found.is_none()
                && self.store.has_tier(depth)
                && !is_futile()
                && Box::pin(self.store.promote(&ask.key, depth, allowance)).await
            {
                found = self.find(ask.lookup());
            }
        }
        // A later page has no refresh of its own, by which to learn of another instance's walk.
        let is_stale = |page: &Arc<Entry>| page.terms.fresh_until <= self.clock.now();
        if self.store.has_tier(Depth::Fleet)
            && found.as_ref().is_some_and(is_stale)
            && pages::is_first(&ask.request()) == Some(false)
        {
            Box::pin(self.store.promote(&ask.key, Depth::Fleet, allowance)).await;
            return self.find(ask.lookup());
        }
        found
    }

    /// The kept entry that fits the request, fresh or not.
    pub(super) fn find(&self, lookup: Lookup<'_>) -> Option<Arc<Entry>> {
        let now = self.clock.now();
        let entry =
            self.store.with_variants(lookup.key, |variants| choose(variants, lookup, now).cloned())?;
        // A replay needs no deadlines, and must not lose a recording to the flags that it was given.
        if entry.terms.stamp == lookup.request.policy.stamp || lookup.request.policy.mode == Mode::Offline {
            return Some(entry);
        }
        let Some(rejudged) = rejudge(&entry, lookup.request.policy) else {
            self.store.remove(&entry);
            return None;
        };
        self.store.revise(&entry, rejudged).filter(|entry| now < entry.terms.discard_at)
    }
}

fn choose<'a>(variants: &'a [Arc<Entry>], lookup: Lookup<'_>, now: Timestamp) -> Option<&'a Arc<Entry>> {
    let has_credentials = LazyCell::new(|| lookup.request.has_credentials());
    let request = vary::Request::new(lookup.request.policy, lookup.request.headers);
    variants.iter().find(|entry| {
        let is_kept = now < entry.terms.discard_at || entry.terms.stamp != lookup.request.policy.stamp;
        is_kept
            && !entry.content.is_damaged()
            && (entry.terms.for_credentials || !*has_credentials)
            && request.fits(entry)
    })
}

/// The entry under a policy whose lifetimes have changed since it was stored.
fn rejudge(entry: &Entry, policy: &Policy) -> Option<Entry> {
    let headers = entry.headers.to_map();
    let is_error = policy.error_statuses.contains(&entry.status) || entry.terms.is_error;
    let candidate = Candidate {
        policy,
        caller: entry.owner,
        status: entry.status,
        headers: &headers,
        timing: entry.timing,
        is_error,
    };
    let mut terms = candidate.admit().ok()?;
    if storability::is_for_one_caller(policy, &terms) && !vary::is_bound_to_caller(entry) {
        return None;
    }
    entry.terms.mark.into_iter().for_each(|mark| terms.apply(mark));
    Some(Entry { terms, ..entry.successor() })
}
