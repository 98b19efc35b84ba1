//! The one thread that changes records.

use std::collections::BTreeSet;
use std::fs::OpenOptions;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::directory::{Attached, Unusable};
use super::index::DiskItem;
use super::spool::DiscardedFile;
use super::state::{DiskJob, DiskState};
use super::{DiskInner, directory};
use crate::model::{Entry, EntryId, Purge, SoftPurge, Timestamp};
use crate::store::record;
use crate::store::record::Prefix;

const RETRY_AFTER: Duration = Duration::from_millis(250);
/// How often the clock is noted, and the directory looked at, when there is nothing to write.
const IDLE_TICK: Duration = Duration::from_secs(30);
const EXPIRE_EVERY: Duration = Duration::from_secs(600);
const BATCH: usize = 256;

impl DiskInner {
    pub(super) fn write_behind(&self) {
        let mut changed_shards = BTreeSet::new();
        let mut expired = Instant::now();
        let mut next_snapshot = Instant::now();
        loop {
            let outcome = self.work(&mut changed_shards);
            match &outcome {
                Ok(()) => self.recover(),
                Err(error) => self.record_error(error),
            }
            if !self.state.lock().is_closed {
                self.save_snapshot_if_due(&mut next_snapshot);
            }
            if expired.elapsed() >= EXPIRE_EVERY {
                self.expire();
                self.note_uses_in_memory();
                expired = Instant::now();
            }
            let mut state = self.state.lock();
            state.progressed_at = Some(Instant::now());
            self.changed.notify_all();
            if state.is_closed {
                drop(state);
                while self.work(&mut changed_shards).is_ok() && !self.state.lock().is_idle() {}
                self.note_uses_in_memory();
                return self.save_last_snapshot();
            } else if outcome.is_err() {
                // Queued bodies would fill the memory budget. They are queued again when the disk is back.
                state.give_up_writes();
                // A purge that found no room in the journal waits for its removals.
                let is_awaited = |state: &DiskState| state.should_check_journal && !state.cannot_remove;
                self.changed.wait_while_for(
                    &mut state,
                    |state| !state.is_closed && !is_awaited(state),
                    RETRY_AFTER,
                );
            } else if state.is_idle()
                && !self.is_over_size(&state)
                && !state.should_check_journal
                && self.discarded.lock().is_empty()
            {
                self.changed.wait_for(&mut state, IDLE_TICK);
            }
        }
    }

    fn work(&self, changed_shards: &mut BTreeSet<u8>) -> io::Result<()> {
        self.state.lock().should_check_journal = false;
        let discarded = std::mem::take(&mut *self.discarded.lock());
        discarded.into_iter().for_each(DiscardedFile::close);
        self.reattach().inspect_err(|_| self.state.lock().cannot_remove = true)?;
        self.fit_to_file_system();
        let unstamped = std::mem::take(&mut self.state.lock().unstamped);
        for (id, used) in unstamped {
            self.stamp(id, used);
        }
        // Removals need no room, so they go on when the disk is full.
        let mut outcome = self.directory.ensure_layout().and_then(|()| self.probe());
        for _ in 0..BATCH {
            self.evict();
            let Some((id, queued)) = self.state.lock().next() else { break };
            if queued.must_sync || self.state.lock().may_have_file(id) {
                self.note_change(id);
            }
            let done = match &queued.job {
                DiskJob::Write(entry) => self.write(entry),
                DiskJob::SoftPurge(soft_purge) => self.soft_purge(id, *soft_purge),
                DiskJob::Delete => directory::remove(&self.directory.record(id)).map(|()| None),
            };
            if queued.must_sync {
                changed_shards.insert(id.key[0]);
            }
            let mut state = self.state.lock();
            if matches!(queued.job, DiskJob::Delete) {
                state.cannot_remove = done.is_err();
            }
            match done {
                Ok(item) => state.finish(id, &queued, item),
                Err(error) => {
                    state.fail(id);
                    outcome = Err(error);
                }
            }
        }
        self.retire_journal(changed_shards).and(outcome)
    }

    /// Notes the time. After a failure it also sees that there is room again, which a note in place does not show.
    fn probe(&self) -> io::Result<()> {
        self.note_clock()?;
        if self.health.is_good() {
            return Ok(());
        }
        let path = self.directory.partial(0);
        let written = directory::private_file().open(&path)?.write_all(&[0; 1 << 16]);
        directory::remove(&path).and(written)
    }

    fn reattach(&self) -> io::Result<()> {
        match self.directory.attach() {
            Ok(Attached::Same) => Ok(()),
            Ok(Attached::Another) => {
                let path = self.directory.path.display();
                tracing::warn!(
                    "the disk store {path} was removed or replaced, so it starts again from memory"
                );
                self.remove_snapshot();
                let mut journal = self.journal.lock();
                self.state.lock().start_over();
                self.changed.notify_all();
                *journal = Default::default();
                journal.append(&self.directory.journal(), &[Purge::everything()])?.sync_data()
            }
            Err(Unusable::Refused(cause)) => Err(io::Error::other(cause)),
            Err(Unusable::Failing(error)) => Err(error),
        }
    }

    /// `None` if a large body's file has gone, and the entry with it.
    fn write(&self, entry: &Entry) -> io::Result<Option<DiskItem>> {
        let id = entry.id();
        let prefix = Prefix::of(entry);
        let partial = self.directory.partial(entry.body_id);
        let now = self.clock.now();
        let size = match self.replace_head(&self.directory.record(id), prefix, entry, now)? {
            Some(size) => size,
            None => {
                let written = match record::encode(entry) {
                    Some(parts) => create(&partial, &parts, now).map(Some),
                    None => self.replace_head(&partial, prefix, entry, now),
                };
                let published = written.and_then(|size| {
                    size.map(|size| self.directory.publish(entry.body_id, id).map(|()| size)).transpose()
                });
                match published.inspect_err(|_| drop(directory::remove(&partial)))? {
                    Some(size) => size,
                    None => return directory::remove(&self.directory.record(id)).map(|()| None),
                }
            }
        };
        self.counts.writes.fetch_add(1, Relaxed);
        Ok(Some(DiskItem::new(entry, prefix.length, size, now)))
    }

    /// The file's new size, or `None` if it does not hold this body.
    fn replace_head(
        &self,
        path: &Path,
        prefix: Prefix,
        entry: &Entry,
        used: Timestamp,
    ) -> io::Result<Option<u64>> {
        let file = match OpenOptions::new().read(true).write(true).open(path) {
            Ok(file) if Prefix::read(&file).ok() == Some(prefix) => file,
            _ => return Ok(None),
        };
        let head = record::encode_head(entry);
        let _rewriting = self.rewriting.lock();
        let size = prefix.head_start() + head.len() as u64;
        file.write_all_at(&head, prefix.head_start())?;
        file.set_len(size)?;
        drop(file.set_modified(used.into()));
        Ok(Some(size))
    }

    fn soft_purge(&self, id: EntryId, soft_purge: SoftPurge) -> io::Result<Option<DiskItem>> {
        let (path, mut opened) = match self.open(id) {
            Err(error) if record::is_damage(&error) || error.kind() == ErrorKind::NotFound => {
                return directory::remove(&self.directory.record(id)).map(|()| None);
            }
            opened => (self.directory.record(id), opened?),
        };
        opened.entry.freshness.apply(soft_purge);
        let used = self.state.lock().index.get(id).map_or(Timestamp::from_millis(0), |item| item.used());
        let size = self.replace_head(&path, opened.prefix, &opened.entry, used)?;
        Ok(size.map(|size| DiskItem::new(&opened.entry, opened.prefix.length, size, used)))
    }
}

fn create(path: &Path, parts: &[std::borrow::Cow<'_, [u8]>], used: Timestamp) -> io::Result<u64> {
    let mut file = BufWriter::new(directory::private_file().truncate(true).open(path)?);
    parts.iter().try_for_each(|part| file.write_all(part))?;
    file.flush()?;
    drop(file.get_ref().set_modified(used.into()));
    Ok(parts.iter().map(|part| part.len() as u64).sum())
}
