//! A purge is a fence, not a delete: whatever began before it must not store its result after it.
//!
//! Work that may store something first takes a [`PurgeEpoch`] from the [`Fence`]. Its commit then looks in
//! [`RecentPurges`] for a later purge that covers the entry. A [`PurgeGuard`] marks purges that have begun but have
//! yet to reach every stored entry.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, MutexGuard};

use super::names::PurgedNames;
use crate::model::{Entry, Purge, PurgeTarget};

/// What the log of recent purges may weigh: some 5,000 writes to URLs of common length.
const LOG_BYTES: usize = 1 << 20;

/// How many purges there had been when some work began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PurgeEpoch(u64);

#[derive(Default)]
pub struct Fence {
    begun: AtomicU64,
    log: Mutex<RecentPurges>,
}

#[derive(Default)]
pub struct RecentPurges {
    /// How many purges have fallen off the front.
    forgotten: u64,
    purges: VecDeque<Purge>,
    bytes: usize,
    /// Reaches much further back than `purges`, and knows less of each.
    names: PurgedNames,
    /// The epochs from just before the purges that have yet to reach every stored entry.
    in_progress: Vec<PurgeEpoch>,
}

/// Purges that have begun, and are being carried out until this is dropped.
pub struct PurgeGuard<'a> {
    fence: &'a Fence,
    before: PurgeEpoch,
    /// The first epoch that they spare.
    pub after: PurgeEpoch,
}

impl Fence {
    pub fn epoch(&self) -> PurgeEpoch {
        PurgeEpoch(self.begun.load(SeqCst))
    }

    /// No purge begins while the guard lives, which makes a check and a commit one step.
    pub fn lock(&self) -> MutexGuard<'_, RecentPurges> {
        self.log.lock()
    }

    /// `log` is this fence's own, and must be unlocked before the guard is dropped.
    pub fn begin_purge(&self, log: &mut RecentPurges, purges: &[Purge]) -> PurgeGuard<'_> {
        let before = self.epoch();
        log.in_progress.push(before);
        log.bytes += purges.iter().map(Purge::weight).sum::<usize>();
        for purge in purges {
            log.purges.push_back(purge.clone());
            let number = log.next().0;
            log.names.add(purge, number);
        }
        while log.bytes > LOG_BYTES {
            let Some(oldest) = log.purges.pop_front() else { break };
            log.bytes -= oldest.weight();
            log.forgotten += 1;
        }
        self.begun.store(log.next().0, SeqCst);
        PurgeGuard { fence: self, before, after: log.next() }
    }
}

impl Drop for PurgeGuard<'_> {
    fn drop(&mut self) {
        let in_progress = &mut self.fence.lock().in_progress;
        if let Some(at) = in_progress.iter().position(|epoch| *epoch == self.before) {
            in_progress.remove(at);
        }
    }
}

impl RecentPurges {
    fn next(&self) -> PurgeEpoch {
        PurgeEpoch(self.forgotten + self.purges.len() as u64)
    }

    /// The epoch for copying what is stored: a purge that is under way may not have reached the original.
    pub fn epoch_for_copy(&self) -> PurgeEpoch {
        self.in_progress.first().copied().unwrap_or(self.next())
    }

    /// Whether a purge since `epoch` covers the entry. For an epoch older than all that is remembered, it assumes so.
    pub fn purged_since(&self, epoch: PurgeEpoch, entry: &impl PurgeTarget) -> bool {
        epoch < self.next() && self.names.covers(epoch.0, entry)
    }

    /// Whether a purge since `epoch` has named the tag, or may have.
    pub fn has_purged_tag(&self, epoch: PurgeEpoch, upstream: &str, tag: &str) -> bool {
        self.names.has_tag(epoch.0, upstream, tag)
    }

    /// How many purges since `epoch` cover such an entry, if the log reaches back that far.
    pub fn covering(&self, epoch: PurgeEpoch, entry: &impl PurgeTarget) -> Option<usize> {
        Some(self.since(epoch)?.filter(|purge| purge.covers(entry)).count())
    }

    /// Does to a copy what the purges since `epoch` do to its original. False if that is to remove it.
    pub fn replay_purges(&self, epoch: PurgeEpoch, copy: &mut Entry) -> bool {
        !self.purged_since(epoch, copy) || self.since(epoch).is_some_and(|purges| copy.apply_purges(purges))
    }

    fn since(&self, epoch: PurgeEpoch) -> Option<impl Iterator<Item = &Purge>> {
        Some(self.purges.iter().skip(epoch.0.checked_sub(self.forgotten)? as usize))
    }
}
