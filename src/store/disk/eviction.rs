//! Which files go, and the times of use that decide it.

use std::fs::File;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::statvfs::statvfs;

use super::DiskInner;
use super::index::DiskItem;
use crate::model::{EntryId, IndexRange, Timestamp};
use crate::store::index::Indexed;

const BATCH: usize = 256;
/// On a full file system, the records shrink to this many tenths of what there is room for.
const FULL_TENTHS: u64 = 9;

impl DiskInner {
    pub(super) fn note_use(&self, item: &DiskItem, used: Timestamp) {
        if item.needs_stamp(used) && !self.directory.is_read_only {
            self.stamp(item.id, used);
        }
        self.state.lock().index.touch(item.id, used);
    }

    pub(super) fn stamp(&self, id: EntryId, used: Timestamp) {
        drop(File::open(self.directory.record(id)).and_then(|file| file.set_modified(used.into())));
    }

    /// Records on disk when the entries in memory were last used. Otherwise the most used ones, which never leave
    /// memory, would be the first to be evicted after a restart.
    pub(super) fn note_uses_in_memory(&self) {
        let mut uses = Vec::new();
        self.memory.visit(|entry| uses.push((entry.id(), entry.last_use())));
        for (id, used) in uses {
            let item = self.state.lock().index.get(id).filter(|item| used > item.used()).cloned();
            if let Some(item) = item {
                self.note_use(&item, used);
            }
        }
    }

    pub(super) fn is_over_size(&self, state: &super::DiskState) -> bool {
        self.is_over_disk_size(state) || state.index.is_over(self.max_index_weight)
    }

    fn is_over_disk_size(&self, state: &super::DiskState) -> bool {
        let size = state.reduced_size.unwrap_or(self.size);
        state.index.bytes > size.saturating_sub(self.spooling.load(Relaxed))
    }

    /// Lowers the size after a write has found no space, and raises it again as the file system gets some.
    pub(super) fn fit_to_file_system(&self) {
        let mut state = self.state.lock();
        // Removals that are queued have yet to show what they free.
        if state.has_removals() {
            return;
        }
        if std::mem::take(&mut state.has_run_out_of_space) {
            state.reduced_size = Some(state.index.bytes / 10 * FULL_TENTHS);
            return;
        }
        let (Some(reduced), used) = (state.reduced_size, state.index.bytes) else { return };
        drop(state);
        let Ok(space) = statvfs(&self.directory.path) else { return };
        let free = (space.blocks_available() as u128 * space.fragment_size() as u128) as u64;
        let size = reduced.max(used.saturating_add(free) / 10 * FULL_TENTHS);
        self.state.lock().reduced_size = (size < self.size).then_some(size);
    }

    pub(super) fn make_room(&self) {
        if self.is_over_size(&self.state.lock()) {
            self.changed.notify_all();
        }
    }

    /// A hit in memory tells the disk nothing, so a victim is first looked up there.
    pub(super) fn evict(&self) {
        for _ in 0..BATCH {
            let state = self.state.lock();
            if !self.is_over_size(&state) {
                return;
            }
            let is_index_full = !self.is_over_disk_size(&state);
            let victim =
                if is_index_full { state.index.least_used_added() } else { state.index.least_used() };
            let Some(victim) = victim.cloned() else { return };
            drop(state);
            if is_index_full && !self.has_reported_full_index.swap(true, Relaxed) {
                tracing::warn!(
                    "the disk's index has no room for more records, so some are evicted; raise store.memory"
                );
            }
            if !victim.is_failure
                && let Some(used) = self.memory.last_use(victim.position())
                && used > victim.used()
            {
                self.note_use(&victim, used);
            } else {
                self.state.lock().evict(victim.id);
                self.counts.evictions.fetch_add(1, Relaxed);
            }
        }
    }

    pub(super) fn expire(&self) {
        let now = self.clock.now();
        let everything = IndexRange::Prefix("".into());
        let mut batch = self.state.lock().index.by_label.find(&everything, None, BATCH);
        while let Some(last) = batch.last() {
            let mut state = self.state.lock();
            for item in batch.iter().filter(|item| item.is_expired(now)) {
                state.evict(item.id);
            }
            batch = state.index.by_label.find(&everything, Some(last.position()), BATCH);
        }
    }
}
