//! The one way into memory.
//!
//! A [`Batch`] holds entries to store, each a [`Put`], and purges that begin in the same step. [`Store::commit`]
//! checks every entry against the purges since the batch's epoch and inserts it, all under the fence's lock, so no
//! purge can come between the check and the insert. A put's [`Source`] says what else must hold for it, and which
//! tiers are sent a copy. [`Store::put`] and [`Store::update_meta`] are the two batches of one entry.

use std::sync::Arc;

use smallvec::SmallVec;

use super::promote::Loading;
use super::purge::fence::{PurgeGuard, RecentPurges};
use super::tier::Tier;
use super::{PurgeEpoch, Store, TierKind};
use crate::model::{Entry, NoCacheReason, Purge};

/// Each entry in memory whose body is on disk holds a descriptor.
const MAX_OPEN_BODIES: usize = 128;

/// Changes that readers see in one step.
pub(super) struct Batch<'a> {
    pub puts: SmallVec<[Put<'a>; 1]>,
    /// Groups of purges that begin once the puts are stored. The caller carries each group out.
    pub purges: &'a [&'a [Purge]],
    /// Taken before the entries were fetched or read.
    pub epoch: PurgeEpoch,
}

pub(super) struct Put<'a> {
    pub entry: Entry,
    pub source: Source<'a>,
}

/// Where a put's entry comes from.
pub(super) enum Source<'a> {
    /// The upstream. It replaces the variants that it `supersedes`, and goes to every tier.
    Response { supersedes: &'a dyn Fn(&Entry) -> bool },
    /// The upstream, as a page of a list. It goes to disk, and the caller sends the pages to Redis in order.
    Page,
    /// An entry in memory, whose freshness it changes.
    Update { old: &'a Entry },
    /// An entry in memory, whose body it changes. The caller saves it once the batch's purges are carried out.
    Patch { old: &'a Entry },
    /// A lower tier.
    Tier(&'a Loading<'a>),
}

/// An entry that was offered to the store, and whether it was stored.
pub type PutResult = (Arc<Entry>, Result<(), NoCacheReason>);

pub(super) struct Committed<'a> {
    /// One for each put, in order.
    pub results: SmallVec<[PutResult; 1]>,
    /// Why none of the batch's responses was stored, if the budget or a purge refused one of them.
    pub refusal: Option<NoCacheReason>,
    /// One for each group of purges, in order.
    pub guards: Vec<PurgeGuard<'a>>,
}

impl Source<'_> {
    /// Whether the entry is a copy of one that is already stored.
    fn is_copy(&self) -> bool {
        !matches!(self, Self::Response { .. } | Self::Page)
    }
}

impl Committed<'_> {
    /// The entries that were stored.
    pub fn stored(&self) -> impl Iterator<Item = Arc<Entry>> {
        self.results.iter().filter(|(_, result)| result.is_ok()).map(|(entry, _)| Arc::clone(entry))
    }
}

impl Store {
    /// Stores a response in place of the variants that it `supersedes`. It is handed back either way.
    pub fn put(&self, entry: Entry, epoch: PurgeEpoch, supersedes: impl Fn(&Entry) -> bool) -> PutResult {
        self.commit_one(Put { entry, source: Source::Response { supersedes: &supersedes } }, epoch)
    }

    /// Replaces `old` by a copy with another freshness, if `old` is still stored and no purge is removing it.
    pub fn update_meta(&self, old: &Entry, copy: Entry) -> Option<Arc<Entry>> {
        let put = Put { entry: copy, source: Source::Update { old } };
        let (copy, result) = self.commit_one(put, self.epoch_for_copy());
        result.is_ok().then_some(copy)
    }

    pub(super) fn commit_one(&self, put: Put<'_>, epoch: PurgeEpoch) -> PutResult {
        // There is a result for each put.
        self.commit(Batch { puts: [put].into(), purges: &[], epoch }).results.swap_remove(0)
    }

    /// Stores what it may of a batch. If the budget or a purge refuses one of its responses, it refuses them all,
    /// whereas each copy is judged by itself.
    pub(super) fn commit(&self, batch: Batch<'_>) -> Committed<'_> {
        let Batch { mut puts, purges, epoch } = batch;
        // Making room can take long, so it comes before the lock.
        for put in &mut puts {
            let weight = put.entry.head_weight();
            put.entry.charge =
                if put.entry.is_failure() { self.reserve_spare(weight) } else { self.reserve(weight) };
        }

        let mut recent = self.fence.lock();
        let mut checks = SmallVec::<[_; 1]>::new();
        let mut refusal = None;
        for put in &mut puts {
            let check = self.check(put, epoch, &recent);
            if !put.source.is_copy() {
                refusal = refusal.or(check.err());
            }
            checks.push(check);
        }

        let mut results = SmallVec::new();
        for (Put { entry, source }, check) in puts.into_iter().zip(checks) {
            let entry = Arc::new(entry);
            let result = match refusal {
                Some(reason) if !source.is_copy() => Err(reason),
                _ => check.and_then(|()| self.insert(&entry, &source)),
            };
            if result.is_ok() {
                self.save_below(&entry, &source, epoch);
            }
            results.push((entry, result));
        }
        let guards = purges.iter().map(|group| self.fence.begin_purge(&mut recent, group)).collect();
        Committed { results, refusal, guards }
    }

    /// Whether a put may be stored. A soft purge refuses a response, but only marks a copy, as it does the original.
    fn check(
        &self,
        put: &mut Put<'_>,
        epoch: PurgeEpoch,
        recent: &RecentPurges,
    ) -> Result<(), NoCacheReason> {
        let Put { entry, source } = put;
        if entry.charge.is_none() {
            return Err(NoCacheReason::OverBudget);
        }
        let is_current = match source {
            Source::Response { .. } | Source::Page => true,
            Source::Update { old } | Source::Patch { old } => self.memory.holds(old),
            Source::Tier(loading) => !loading.is_invalidated() && !self.memory.holds_as_new_as(entry),
        };
        if !is_current {
            return Err(NoCacheReason::Superseded);
        }
        let survives = if source.is_copy() {
            recent.replay_purges(epoch, entry)
        } else {
            !recent.purged_since(epoch, &*entry)
        };
        if survives { Ok(()) } else { Err(NoCacheReason::Purged) }
    }

    fn insert(&self, entry: &Arc<Entry>, source: &Source<'_>) -> Result<(), NoCacheReason> {
        let supersedes = |old: &Entry| match source {
            Source::Response { supersedes } => supersedes(old),
            _ => false,
        };
        for displaced in self.memory.insert(entry, supersedes)? {
            self.remove_below(&displaced);
        }
        if entry.content.pieces().is_none() {
            self.track_open_body(entry);
        }
        Ok(())
    }

    /// Notes an entry whose body is an open file, and drops the oldest such entry from memory if there are too many.
    fn track_open_body(&self, entry: &Arc<Entry>) {
        // The other half of the files are for bodies that arrive, and for readers of entries that have left.
        let max_open = self.disk.as_ref().map_or(0, |disk| disk.max_body_files() / 2).min(MAX_OPEN_BODIES);
        let mut open_bodies = self.open_bodies.lock();
        open_bodies.retain(|entry| entry.strong_count() > 0);
        open_bodies.push_back(Arc::downgrade(entry));
        if open_bodies.len() > max_open
            && let Some(oldest) = open_bodies.pop_front().and_then(|oldest| oldest.upgrade())
        {
            self.memory.remove(&oldest);
        }
    }

    /// Queues a newly stored entry for the tiers that lack it.
    fn save_below(&self, entry: &Arc<Entry>, source: &Source<'_>, epoch: PurgeEpoch) {
        let (to_disk, to_redis) = match source {
            Source::Response { .. } => (true, true),
            Source::Page => (true, false),
            // The disk expires an entry by the deadlines that it was given. A soft purge reaches it by itself.
            Source::Update { old } => (entry.freshness.policy_hash != old.freshness.policy_hash, false),
            Source::Patch { .. } => (false, false),
            Source::Tier(loading) => (loading.kind == TierKind::Redis, false),
        };
        if to_disk && let Some(disk) = &self.disk {
            disk.save(entry, epoch);
        }
        if to_redis && let Some(redis) = &self.redis {
            redis.save(entry, epoch);
        }
    }
}
