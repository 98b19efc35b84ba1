//! Purges that have been acknowledged, and whose files may still be there. The file exists only while there are any.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::{DiskInner, directory};
use crate::model::Purge;
use crate::store::record::purges;

/// A file of purges that is appended to.
#[derive(Default)]
pub struct Journal {
    length: u64,
    exists: bool,
}

impl Journal {
    pub fn exists(&self) -> bool {
        self.exists
    }

    pub fn read(&mut self, path: &Path) -> Vec<Purge> {
        match std::fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                *self = Self::default();
                Vec::new()
            }
            bytes => {
                *self = Self { length: bytes.as_ref().map_or(0, |bytes| bytes.len() as u64), exists: true };
                bytes.map_or_else(|_| vec![Purge::everything()], |bytes| purges::decode(&bytes))
            }
        }
    }

    /// The caller syncs the file, without the journal's lock: purges that come together then share the wait.
    pub fn append(&mut self, path: &Path, purges: &[Purge]) -> io::Result<File> {
        let file = directory::private_file().open(path)?;
        let bytes = purges::encode(purges);
        let is_new = !std::mem::replace(&mut self.exists, true);
        // Half an entry would read as a purge of everything.
        file.write_all_at(&bytes, self.length).inspect_err(|_| drop(file.set_len(self.length)))?;
        self.length += bytes.len() as u64;
        if is_new && let Some(directory) = path.parent() {
            File::open(directory)?.sync_all()?;
        }
        Ok(file)
    }
}

impl DiskInner {
    /// Blocks until a restart can no longer undo these purges.
    pub(super) fn make_durable(&self, purges: &[Purge]) -> io::Result<()> {
        let file = self
            .directory
            .check()
            .and_then(|()| self.journal.lock().append(&self.directory.journal(), purges));
        let noted = file.and_then(|file| file.sync_data());
        self.state.lock().should_check_journal = true;
        self.changed.notify_all();
        // A full disk has no room for the note, but it does let files go. A read-only one does neither.
        noted.inspect_err(|error| self.record_error(error)).or_else(|error| {
            let mut state = self.state.lock();
            let timeout = std::time::Duration::from_millis(500);
            self.changed.wait_while_for(
                &mut state,
                |state| !state.is_durable() && state.is_scanned && !state.cannot_remove,
                timeout,
            );
            if state.is_durable() { Ok(()) } else { Err(error) }
        })
    }

    /// Removes the journal if its work is done, and would stay done if the power failed.
    pub(super) fn retire_journal(&self, changed_shards: &mut BTreeSet<u8>) -> io::Result<()> {
        let mut journal = self.journal.lock();
        if !journal.exists || !self.state.lock().is_durable() {
            return Ok(());
        }
        std::mem::take(changed_shards).into_iter().try_for_each(|shard| self.directory.sync_shard(shard))?;
        directory::remove(&self.directory.journal())?;
        *journal = Journal::default();
        Ok(())
    }
}
