//! Fills the index behind the first requests: from the snapshot, and from the head of each record that it lacks.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::panic::resume_unwind;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use super::DiskInner;
use super::index::DiskItem;
use super::pending_purges::PendingPurges;
use crate::model::EntryId;
use crate::store::record;

const RETRY_AFTER: Duration = Duration::from_secs(1);
/// A cold directory is read in small pieces, and a disk serves several at once.
const THREADS: u8 = 4;

impl DiskInner {
    pub(super) fn scan_when_needed(&self) {
        let mut state = self.state.lock();
        loop {
            self.changed.wait_while(&mut state, |state| state.is_scanned && !state.is_closed);
            if state.is_closed {
                return;
            }
            let generation = state.generation;
            match parking_lot::MutexGuard::unlocked(&mut state, || self.scan()) {
                Ok(()) if generation == state.generation && !state.is_closed => {
                    (state.is_scanned, state.should_check_journal, state.pending_purges) =
                        (true, true, PendingPurges::default());
                    self.changed.notify_all();
                }
                Ok(()) => {}
                Err(error) => {
                    self.record_error(&error);
                    self.changed.wait_while_for(&mut state, |state| !state.is_closed, RETRY_AFTER);
                }
            }
        }
    }

    fn scan(&self) -> io::Result<()> {
        if !self.directory.is_attached() {
            return Ok(());
        }
        if let Err(error) = self.load_snapshot() {
            tracing::warn!("cannot use the saved index of the disk store, so its records are read: {error}");
        }
        thread::scope(|scope| {
            let scan_from = |first: u8| {
                let mut shards = (first..=u8::MAX).step_by(THREADS.into());
                let work = move || shards.try_for_each(|shard| self.scan_shard(shard));
                thread::Builder::new().name("disk-scan".into()).spawn_scoped(scope, work)
            };
            let threads = (0..THREADS).map(scan_from).collect::<io::Result<Vec<_>>>()?;
            threads
                .into_iter()
                .try_for_each(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic)))
        })
    }

    /// Reads the records that the index lacks, and takes out the items that have no record.
    fn scan_shard(&self, shard: u8) -> io::Result<()> {
        if self.state.lock().is_closed {
            return Ok(());
        }
        // Before the listing, so that a record that is written meanwhile does not seem to be missing.
        let indexed: Vec<_> = self.state.lock().index.range(ids_in(shard)).cloned().collect();
        let mut unknown: HashSet<EntryId> = self.directory.records_in(shard)?.into_iter().collect();
        self.directory.check()?;
        for item in indexed.iter().filter(|item| !unknown.remove(&item.id)) {
            let mut state = self.state.lock();
            if state.is_settled(item) {
                state.delete(item.id);
            }
        }
        unknown.into_iter().try_for_each(|id| self.discover(id))?;
        self.changed.notify_all();
        // Files that were only out of sight would escape the purges that wait for them.
        self.directory.check()
    }

    pub(super) fn discover(&self, id: EntryId) -> io::Result<()> {
        if self.state.lock().knows(id) {
            return Ok(());
        }
        let item = self.open(id).and_then(|opened| {
            let file = opened.source.file.metadata()?;
            Ok(DiskItem::new(&opened.entry, opened.prefix.length, file.len(), file.modified()?.into()))
        });
        match item {
            Ok(item) => {
                let mut state = self.state.lock();
                state.unsaved += 1;
                state.discover(id, Some(item));
            }
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory) => {}
            Err(error) if record::is_damage(&error) || is_of_one_file(&error) => {
                self.counts.damaged.fetch_add(1, Relaxed);
                if self.directory.is_read_only {
                    tracing::warn!("skipping the damaged record {}", self.directory.record(id).display());
                }
                self.state.lock().discover(id, None);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

fn ids_in(shard: u8) -> RangeInclusive<EntryId> {
    let mut first = [0; 16];
    let mut last = [u8::MAX; 16];
    (first[0], last[0]) = (shard, shard);
    EntryId { key: first, variant: 0 }..=EntryId { key: last, variant: u64::MAX }
}

/// Unlike a want of descriptors, these say that this file will never be read.
fn is_of_one_file(error: &io::Error) -> bool {
    error.kind() == ErrorKind::PermissionDenied || error.raw_os_error() == Some(nix::libc::EIO)
}
