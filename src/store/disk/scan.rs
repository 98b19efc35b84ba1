//! Reading every record's head once, behind the first requests, to fill the index.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::DiskInner;
use super::index::DiskItem;
use super::pending_purges::PendingPurges;
use crate::model::EntryId;
use crate::store::record;

const RETRY_AFTER: Duration = Duration::from_secs(1);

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
        for shard in 0..=u8::MAX {
            for id in self.directory.records_in(shard)? {
                self.discover(id)?;
            }
            // Files that were only out of sight would escape the purges that wait for them.
            self.directory.check()?;
            if self.state.lock().is_closed {
                break;
            }
            self.changed.notify_all();
        }
        Ok(())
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
            Ok(item) => self.state.lock().discover(id, Some(item)),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory) => {}
            Err(error) if record::is_damage(&error) || is_of_one_file(&error) => {
                self.counts.damaged.fetch_add(1, Relaxed);
                self.state.lock().discover(id, None);
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

/// Unlike a want of descriptors, these say that this file will never be read.
fn is_of_one_file(error: &io::Error) -> bool {
    error.kind() == ErrorKind::PermissionDenied || error.raw_os_error() == Some(nix::libc::EIO)
}
