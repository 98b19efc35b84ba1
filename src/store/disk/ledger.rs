//! What is on disk, and what is still to be done there. A queued job counts as done for whoever reads.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use super::catalog::{Catalog, Item, variants_of};
use super::standing::Standing;
use crate::model::{CacheKey, Entry, EntryId, IndexRange, Purge, SoftPurge};
use crate::store::index::Position;

/// Their bodies count against `store.memory` while they wait.
const MAX_QUEUED_WRITES: usize = 16_384;

#[derive(Clone)]
pub enum Job {
    Write(Arc<Entry>),
    SoftPurge(SoftPurge),
    Delete,
}

#[derive(Clone)]
pub struct Queued {
    pub job: Job,
    /// Tells this job from a later one for the same entry.
    number: u64,
    /// Until it is done, a restart would find a file that must not be served as it is.
    pub is_owed: bool,
}

/// Where an entry is to be read from.
pub enum Copy {
    Queued(Arc<Entry>),
    File(Arc<Item>, Option<SoftPurge>),
}

#[derive(Default)]
pub struct Ledger {
    pub catalog: Catalog,
    /// One an entry. It stays here until it is done.
    jobs: BTreeMap<EntryId, Queued>,
    /// Writes and chores take turns, since a large purge can queue a million chores.
    writes: VecDeque<EntryId>,
    chores: VecDeque<EntryId>,
    /// The labels of queued writes, so that a purge need not look at every chore.
    writing: HashMap<EntryId, Arc<Entry>>,
    is_chores_turn: bool,
    /// The entry whose file the writer is changing now.
    running: Option<EntryId>,
    numbered: u64,
    owed: usize,
    /// Purges for the files that the scan has not reached.
    pub standing: Standing,
    pub is_scanned: bool,
    /// Counts the directories that have been at the path.
    pub generation: u64,
    /// Memory may hold entries that could not be written.
    pub has_backlog: bool,
    /// The journal may have done its work.
    pub has_news: bool,
    pub is_closed: bool,
}

impl Ledger {
    pub fn queued(&self) -> usize {
        self.jobs.len()
    }

    pub fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Whether every file on disk is one that a restart may serve.
    pub fn is_true_to_disk(&self) -> bool {
        self.is_scanned && self.owed == 0
    }

    pub fn holds(&self, id: EntryId) -> bool {
        self.writing.contains_key(&id) || self.catalog.get(id).is_some()
    }

    pub fn knows(&self, id: EntryId) -> bool {
        self.jobs.contains_key(&id) || self.catalog.get(id).is_some()
    }

    pub fn copies(&self, key: &CacheKey) -> Vec<(EntryId, Copy)> {
        let queued = self.jobs.range(variants_of(key)).filter_map(|(id, queued)| match &queued.job {
            Job::Write(entry) => Some((*id, Copy::Queued(Arc::clone(entry)))),
            _ => None,
        });
        let files = self.catalog.range(variants_of(key)).filter_map(|item| {
            let soft_purge = match self.jobs.get(&item.id).map(|queued| &queued.job) {
                Some(Job::SoftPurge(soft_purge)) => Some(*soft_purge),
                Some(_) => return None,
                None => None,
            };
            Some((item.id, Copy::File(Arc::clone(item), soft_purge)))
        });
        queued.chain(files).collect()
    }

    /// False if the queue is full. The older file then goes, so that it cannot stand in for this entry.
    pub fn write(&mut self, entry: &Arc<Entry>) -> bool {
        let fits = self.writing.len() < MAX_QUEUED_WRITES;
        if fits {
            // An older file that the catalog does not show is one that a purge would not find.
            let may_hide_file = !self.is_scanned || self.running == Some(entry.id());
            self.queue(entry.id(), Job::Write(Arc::clone(entry)), may_hide_file);
        } else {
            self.give_up(entry.id());
        }
        fits
    }

    pub fn give_up(&mut self, id: EntryId) {
        self.has_backlog = true;
        let is_owed = self.jobs.get(&id).is_some_and(|queued| queued.is_owed);
        if is_owed || !self.is_scanned || self.running == Some(id) || self.catalog.get(id).is_some() {
            return self.delete(id);
        }
        // There is no file. A removal for each such entry would pile up while the disk is read-only.
        self.jobs.remove(&id);
        self.writing.remove(&id);
    }

    pub fn give_up_writes(&mut self) {
        self.writing.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.give_up(id));
        self.writes.clear();
    }

    /// Lets a file go, but not a newer version that is on its way.
    pub fn evict(&mut self, id: EntryId) {
        let newer = self.writing.get(&id).cloned();
        self.catalog.remove(id);
        self.queue(id, newer.map_or(Job::Delete, Job::Write), true);
    }

    pub fn delete(&mut self, id: EntryId) {
        if self.knows(id) || !self.is_scanned {
            self.catalog.remove(id);
            self.queue(id, Job::Delete, true);
        }
    }

    fn queue(&mut self, id: EntryId, job: Job, is_owed: bool) {
        let was_write = self.writing.remove(&id).is_some();
        let before = self.jobs.get(&id).map(|queued| queued.is_owed);
        match &job {
            Job::Write(entry) => {
                self.writing.insert(id, Arc::clone(entry));
                self.writes.extend((!was_write).then_some(id));
            }
            _ => self.chores.extend((before.is_none() || was_write).then_some(id)),
        }
        self.owed += usize::from(is_owed && before != Some(true));
        self.numbered += 1;
        self.jobs.insert(id, Queued { job, number: self.numbered, is_owed: is_owed || before == Some(true) });
    }

    /// The job must be handed to `finish` or to `fail`.
    pub fn next(&mut self) -> Option<(EntryId, Queued)> {
        loop {
            self.is_chores_turn ^= true;
            let chore = self.is_chores_turn.then(|| self.chores.pop_front()).flatten();
            let id = chore.or_else(|| self.writes.pop_front()).or_else(|| self.chores.pop_front())?;
            if let Some(queued) = self.jobs.get(&id) {
                self.running = Some(id);
                return Some((id, queued.clone()));
            }
        }
    }

    /// `item` describes the file as it is now.
    pub fn finish(&mut self, id: EntryId, done: &Queued, item: Option<Item>) {
        self.running = None;
        let Some(current) = self.jobs.get(&id).cloned() else { return };
        if !matches!(current.job, Job::Delete) {
            match item {
                Some(item) => self.catalog.insert(item),
                None => self.catalog.remove(id),
            }
        }
        if current.number == done.number {
            self.jobs.remove(&id);
            self.writing.remove(&id);
            self.owed -= usize::from(current.is_owed);
        } else {
            self.retry(id);
        }
    }

    /// Whatever the job was, the file is to go.
    pub fn fail(&mut self, id: EntryId) {
        let was_chore = !self.writing.contains_key(&id);
        self.running = None;
        self.give_up(id);
        self.chores.extend(was_chore.then_some(id));
    }

    fn retry(&mut self, id: EntryId) {
        if self.writing.contains_key(&id) { self.writes.push_back(id) } else { self.chores.push_back(id) }
    }

    /// The part of a purge that concerns what is not in the catalog.
    pub fn begin_purge(&mut self, purge: &Purge, ended: &mut Vec<EntryId>) {
        if !self.is_scanned {
            self.standing.add(purge);
        }
        let covered: Vec<EntryId> =
            self.writing.iter().filter(|(_, entry)| purge.covers(&***entry)).map(|(id, _)| *id).collect();
        covered.iter().for_each(|id| self.end(*id, purge.soft_purge));
        ended.extend(covered);
    }

    /// Gives what it looked at.
    pub fn purge_batch(
        &mut self,
        purge: &Purge,
        span: &IndexRange,
        after: Option<Position<'_>>,
        limit: usize,
        ended: &mut Vec<EntryId>,
    ) -> Vec<Arc<Item>> {
        let batch = self.catalog.index.find(span, after, limit);
        for item in batch.iter().filter(|item| purge.covers(&***item)) {
            self.end(item.id, purge.soft_purge);
            ended.push(item.id);
        }
        batch
    }

    fn end(&mut self, id: EntryId, soft_purge: Option<SoftPurge>) {
        let job = match (soft_purge, self.jobs.get(&id).map(|queued| &queued.job)) {
            (None, _) | (_, Some(Job::Delete)) => return self.delete(id),
            (Some(soft_purge), Some(Job::Write(entry))) => {
                let mut marked = entry.clone_for_update();
                marked.freshness.apply(soft_purge);
                Job::Write(Arc::new(marked))
            }
            (Some(soft_purge), Some(Job::SoftPurge(earlier))) => Job::SoftPurge(soft_purge.and(*earlier)),
            (Some(soft_purge), None) => Job::SoftPurge(soft_purge),
        };
        self.queue(id, job, true);
    }

    /// Takes in a file that was there before this process. `None` is a damaged one.
    pub fn discover(&mut self, id: EntryId, item: Option<Item>) {
        if self.knows(id) || self.is_scanned {
            return;
        }
        let Some(item) = item else { return self.delete(id) };
        let marks: Vec<Option<SoftPurge>> =
            self.standing.covering(&item).map(|purge| purge.soft_purge).collect();
        self.catalog.insert(item);
        marks.into_iter().for_each(|soft_purge| self.end(id, soft_purge));
    }

    /// Another directory is at the path. What it holds may have been purged while it was away.
    pub fn start_over(&mut self) {
        self.catalog = Catalog::default();
        // Marking a file would bring it into the catalog.
        let marks = self.jobs.values_mut().filter(|queued| matches!(queued.job, Job::SoftPurge(_)));
        marks.for_each(|queued| queued.job = Job::Delete);
        self.standing.add(&Purge::everything());
        (self.is_scanned, self.has_backlog, self.generation) = (false, true, self.generation + 1);
    }
}

#[cfg(test)]
mod tests;
