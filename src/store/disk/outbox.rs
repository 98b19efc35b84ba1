//! The purges that have not reached Redis, in a file, so that the next process delivers them.
//!
//! A purge is appended before it is acknowledged. Maintenance rewrites the file with what is still undelivered, and
//! removes it once nothing is.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::Arc;

use super::{DiskTier, directory};
use crate::model::Purge;
use crate::store::record::purges;

impl DiskTier {
    pub fn read_outbox(&self) -> Vec<Purge> {
        self.shared.outbox.lock().read(&self.shared.directory.outbox())
    }

    /// Resolves once the purges would outlast a crash.
    pub async fn add_to_outbox(&self, purges: &[Purge]) {
        let shared = Arc::clone(&self.shared);
        let purges = purges.to_vec();
        let append = move || {
            shared.directory.check()?;
            let file = shared.outbox.lock().append(&shared.directory.outbox(), &purges)?;
            file.sync_data()
        };
        if let Err(error) = self.shared.run(&self.shared.journal_lane, append).await {
            self.shared.record_error(&error);
        }
    }

    /// Blocks until the file holds the `undelivered` purges and no others.
    pub fn rewrite_outbox(&self, undelivered: impl FnOnce() -> Vec<Purge>) {
        let directory = &self.shared.directory;
        // The lock comes first, so that no purge is appended after the list has been made and then overwritten.
        let mut outbox = self.shared.outbox.lock();
        let purges = undelivered();
        let path = directory.outbox();
        if (purges.is_empty() && !outbox.exists()) || directory.check().is_err() {
            return;
        }
        let rewrite = || -> io::Result<()> {
            if purges.is_empty() {
                return directory::remove(&path);
            }
            let bytes = purges::encode(&purges);
            if fs::read(&path).is_ok_and(|written| written == bytes) {
                return Ok(());
            }
            let draft = path.with_extension("new");
            let mut file = directory::private_file().truncate(true).open(&draft)?;
            file.write_all(&bytes)?;
            file.sync_data()?;
            fs::rename(&draft, &path)?;
            File::open(&directory.path)?.sync_all()
        };
        if let Err(error) = rewrite() {
            self.shared.record_error(&error);
        }
        // Reading it sets the position for the next append.
        outbox.read(&path);
    }
}
