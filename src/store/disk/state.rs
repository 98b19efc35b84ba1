//! What is on disk, and what is still to be done there. A queued job counts as done for whoever reads.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::index::{DiskIndex, DiskItem, variants_of};
use super::pending_purges::PendingPurges;
use crate::model::{CacheKey, Entry, EntryId, Purge, SoftPurge, Timestamp};
use crate::store::index::PurgeSearch;

/// Their bodies count against `store.memory` while they wait.
const MAX_QUEUED_WRITES: usize = 16_384;
/// Further uses outlast a restart only through the snapshot.
const MAX_UNSTAMPED: usize = 4096;

#[derive(Clone)]
pub enum DiskJob {
    Write(Arc<Entry>),
    SoftPurge(SoftPurge),
    Delete,
}

#[derive(Clone)]
pub struct Queued {
    pub job: DiskJob,
    /// Tells this job from a later one for the same entry.
    number: u64,
    /// Until it is done, a restart would find a file that must not be served as it is.
    pub must_sync: bool,
}

/// Where an entry is to be read from.
pub enum StoredCopy {
    Queued(Arc<Entry>),
    File(Arc<DiskItem>, Option<SoftPurge>),
}

#[derive(Default)]
pub struct DiskState {
    pub index: DiskIndex,
    /// One an entry. It stays here until it is done.
    jobs: BTreeMap<EntryId, Queued>,
    /// Writes and cleanups take turns, since a large purge can queue a million cleanups.
    writes: VecDeque<EntryId>,
    cleanups: VecDeque<EntryId>,
    /// The labels of queued writes, so that a purge need not look at every cleanup.
    writing: HashMap<EntryId, Arc<Entry>>,
    writing_weight: u64,
    /// A slow disk must not tie up all of memory.
    max_writing_weight: u64,
    /// When the writer was last seen to work, or was given a job after a rest.
    pub progressed_at: Option<Instant>,
    is_cleanup_turn: bool,
    /// The entry whose file the writer is changing now.
    running: Option<EntryId>,
    numbered: u64,
    unsynced: usize,
    /// Purges for the files that the scan has not reached.
    pub pending_purges: PendingPurges,
    pub is_scanned: bool,
    /// Uses that the writer has yet to note on their files.
    pub unstamped: Vec<(EntryId, Timestamp)>,
    /// How many records the last snapshot lacks or has wrong, at most.
    pub unsaved: usize,
    /// Counts the directories that have been at the path.
    pub generation: u64,
    /// Memory may hold entries that could not be written.
    pub has_backlog: bool,
    /// The journal may have done its work.
    pub should_check_journal: bool,
    /// The last try to remove a file failed, so waiting for a removal is of no use.
    pub cannot_remove: bool,
    /// A write has failed for lack of space, and the writer has yet to act on that.
    pub has_run_out_of_space: bool,
    /// What the records may take, since the file system has turned out to hold less than `store.disk.size`.
    pub reduced_size: Option<u64>,
    pub is_closed: bool,
}

impl DiskState {
    pub fn new(max_writing_weight: u64) -> Self {
        Self { max_writing_weight, ..Self::default() }
    }

    pub fn has_removals(&self) -> bool {
        self.jobs.len() > self.writing.len()
    }

    pub fn is_stalled(&self, timeout: Duration) -> bool {
        !self.is_idle() && self.progressed_at.is_some_and(|at| at.elapsed() > timeout)
    }

    fn stop_writing(&mut self, id: EntryId) -> bool {
        let entry = self.writing.remove(&id);
        self.writing_weight -= entry.as_ref().map_or(0, |entry| entry.weight());
        entry.is_some()
    }

    pub fn queued(&self) -> usize {
        self.jobs.len()
    }

    pub fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Whether every file on disk is one that a restart may serve.
    pub fn is_durable(&self) -> bool {
        self.is_scanned && self.unsynced == 0
    }

    pub fn holds(&self, id: EntryId) -> bool {
        self.writing.contains_key(&id) || self.index.get(id).is_some()
    }

    pub fn knows(&self, id: EntryId) -> bool {
        self.jobs.contains_key(&id) || self.index.get(id).is_some()
    }

    /// For a job that is about to run. One that `must_sync` may have a file too.
    pub fn may_have_file(&self, id: EntryId) -> bool {
        !self.is_scanned || self.index.get(id).is_some()
    }

    /// Whether the item is still in the index, with no change to its file queued or under way.
    pub fn is_settled(&self, item: &Arc<DiskItem>) -> bool {
        !self.jobs.contains_key(&item.id)
            && self.index.get(item.id).is_some_and(|current| Arc::ptr_eq(current, item))
    }

    /// The key's item, if the key has no other and nothing is queued for it.
    pub fn only_file(&self, key: &CacheKey) -> Option<Arc<DiskItem>> {
        let mut items = self.index.range(variants_of(key));
        let item = items.next()?;
        // Before the scan's end, a response that varies may have a newer variant that is not known yet.
        let is_only = items.next().is_none()
            && (self.is_scanned || item.id.variant == 0)
            && self.jobs.range(variants_of(key)).next().is_none();
        is_only.then(|| Arc::clone(item))
    }

    /// Notes a use in the index, and leaves the file to the writer.
    pub fn note_use_later(&mut self, item: &DiskItem, used: Timestamp) {
        if item.needs_stamp(used) && self.unstamped.len() < MAX_UNSTAMPED {
            self.unstamped.push((item.id, used));
        }
        self.index.touch(item.id, used);
    }

    pub fn copies(&self, key: &CacheKey) -> Vec<(EntryId, StoredCopy)> {
        let queued = self.jobs.range(variants_of(key)).filter_map(|(id, queued)| match &queued.job {
            DiskJob::Write(entry) => Some((*id, StoredCopy::Queued(Arc::clone(entry)))),
            _ => None,
        });
        let files = self.index.range(variants_of(key)).filter_map(|item| {
            let soft_purge = match self.jobs.get(&item.id).map(|queued| &queued.job) {
                Some(DiskJob::SoftPurge(soft_purge)) => Some(*soft_purge),
                Some(_) => return None,
                None => None,
            };
            Some((item.id, StoredCopy::File(Arc::clone(item), soft_purge)))
        });
        queued.chain(files).collect()
    }

    /// False if the queue is full. The older file then goes, so that it cannot stand in for this entry.
    pub fn write(&mut self, entry: &Arc<Entry>) -> bool {
        let fits = self.writing.len() < MAX_QUEUED_WRITES && self.writing_weight <= self.max_writing_weight;
        if fits {
            // An older file that the index does not show is one that a purge would not find.
            let may_hide_file = !self.is_scanned || self.running == Some(entry.id());
            self.queue(entry.id(), DiskJob::Write(Arc::clone(entry)), may_hide_file);
        } else {
            self.give_up(entry.id());
        }
        fits
    }

    pub fn give_up(&mut self, id: EntryId) {
        self.has_backlog = true;
        let must_sync = self.jobs.get(&id).is_some_and(|queued| queued.must_sync);
        if must_sync || !self.is_scanned || self.running == Some(id) || self.index.get(id).is_some() {
            return self.delete(id);
        }
        // There is no file. A removal for each such entry would pile up while the disk is read-only.
        self.jobs.remove(&id);
        self.stop_writing(id);
    }

    pub fn give_up_writes(&mut self) {
        for id in self.writing.keys().copied().collect::<Vec<_>>() {
            self.give_up(id);
        }
        self.writes.clear();
    }

    /// Lets a file go, but not a newer version that is on its way.
    pub fn evict(&mut self, id: EntryId) {
        let newer = self.writing.get(&id).cloned();
        self.index.remove(id);
        self.queue(id, newer.map_or(DiskJob::Delete, DiskJob::Write), true);
    }

    pub fn delete(&mut self, id: EntryId) {
        if self.knows(id) || !self.is_scanned {
            self.index.remove(id);
            self.queue(id, DiskJob::Delete, true);
        }
    }

    fn queue(&mut self, id: EntryId, job: DiskJob, must_sync: bool) {
        if self.is_idle() {
            self.progressed_at = Some(Instant::now());
        }
        let was_write = self.stop_writing(id);
        let before = self.jobs.get(&id).map(|queued| queued.must_sync);
        match &job {
            DiskJob::Write(entry) => {
                self.writing_weight += entry.weight();
                self.writing.insert(id, Arc::clone(entry));
                self.writes.extend((!was_write).then_some(id));
            }
            _ => self.cleanups.extend((before.is_none() || was_write).then_some(id)),
        }
        self.unsynced += usize::from(must_sync && before != Some(true));
        self.numbered += 1;
        self.jobs
            .insert(id, Queued { job, number: self.numbered, must_sync: must_sync || before == Some(true) });
    }

    /// The job must be handed to `finish` or to `fail`.
    pub fn next(&mut self) -> Option<(EntryId, Queued)> {
        loop {
            self.is_cleanup_turn ^= true;
            let cleanup = self.is_cleanup_turn.then(|| self.cleanups.pop_front()).flatten();
            let id = cleanup.or_else(|| self.writes.pop_front()).or_else(|| self.cleanups.pop_front())?;
            if let Some(queued) = self.jobs.get(&id) {
                self.running = Some(id);
                return Some((id, queued.clone()));
            }
        }
    }

    /// `item` describes the file as it is now.
    pub fn finish(&mut self, id: EntryId, done: &Queued, item: Option<DiskItem>) {
        self.running = None;
        self.progressed_at = Some(Instant::now());
        self.unsaved += 1;
        let Some(current) = self.jobs.get(&id).cloned() else { return };
        if !matches!(current.job, DiskJob::Delete) {
            match item {
                Some(item) => self.index.insert(item),
                None => self.index.remove(id),
            }
        }
        if current.number == done.number {
            self.jobs.remove(&id);
            self.stop_writing(id);
            self.unsynced -= usize::from(current.must_sync);
        } else {
            self.retry(id);
        }
    }

    /// Whatever the job was, the file is to go.
    pub fn fail(&mut self, id: EntryId) {
        let was_cleanup = !self.writing.contains_key(&id);
        self.running = None;
        self.give_up(id);
        self.cleanups.extend(was_cleanup.then_some(id));
    }

    fn retry(&mut self, id: EntryId) {
        if self.writing.contains_key(&id) { self.writes.push_back(id) } else { self.cleanups.push_back(id) }
    }

    /// Carries out the part of a purge that concerns what is not in the index, and gives the search for the rest.
    pub fn begin_purge(&mut self, purge: &Purge, ended: &mut Vec<EntryId>) -> PurgeSearch<DiskItem> {
        if !self.is_scanned {
            self.pending_purges.add(purge);
        }
        let covered: Vec<EntryId> =
            self.writing.iter().filter(|(_, entry)| purge.covers(&***entry)).map(|(id, _)| *id).collect();
        for id in &covered {
            self.end(*id, purge.soft_purge);
        }
        ended.extend(covered);
        self.index.by_label.begin_search(purge)
    }

    /// False once the search is at its end.
    pub fn purge_batch(
        &mut self,
        purge: &Purge,
        search: &mut PurgeSearch<DiskItem>,
        ended: &mut Vec<EntryId>,
    ) -> bool {
        let Some(batch) = self.index.by_label.next_batch(search) else { return false };
        for item in batch.iter().filter(|item| purge.covers(&***item)) {
            self.end(item.id, purge.soft_purge);
            ended.push(item.id);
        }
        true
    }

    fn end(&mut self, id: EntryId, soft_purge: Option<SoftPurge>) {
        let job = match (soft_purge, self.jobs.get(&id).map(|queued| &queued.job)) {
            (None, _) | (_, Some(DiskJob::Delete)) => return self.delete(id),
            (Some(soft_purge), Some(DiskJob::Write(entry))) => {
                let mut marked = entry.clone_for_update();
                marked.freshness.apply(soft_purge);
                DiskJob::Write(Arc::new(marked))
            }
            (Some(soft_purge), Some(DiskJob::SoftPurge(earlier))) => {
                DiskJob::SoftPurge(soft_purge.and(*earlier))
            }
            (Some(soft_purge), None) => DiskJob::SoftPurge(soft_purge),
        };
        self.queue(id, job, true);
    }

    /// Takes in a file that was there before this process. `None` is a damaged one.
    pub fn discover(&mut self, id: EntryId, item: Option<DiskItem>) {
        if self.knows(id) || self.is_scanned {
            return;
        }
        let Some(item) = item else { return self.delete(id) };
        let soft_purges: Vec<Option<SoftPurge>> =
            self.pending_purges.covering(&item).map(|purge| purge.soft_purge).collect();
        self.index.inherit(item);
        for soft_purge in soft_purges {
            self.end(id, soft_purge);
        }
    }

    /// Another directory is at the path. What it holds may have been purged while it was away.
    pub fn start_over(&mut self) {
        self.index = DiskIndex::default();
        // Marking a file would bring it into the index.
        let soft_purges = self.jobs.values_mut().filter(|queued| matches!(queued.job, DiskJob::SoftPurge(_)));
        for queued in soft_purges {
            queued.job = DiskJob::Delete;
        }
        self.pending_purges.add(&Purge::everything());
        (self.is_scanned, self.has_backlog, self.generation) = (false, true, self.generation + 1);
    }
}

#[cfg(test)]
mod tests;
