//! Reading records. Nothing of one is served before all of it has been checked.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::DiskInner;
use super::index::DiskItem;
use super::spool::BodyFile;
use super::state::StoredCopy;
use crate::model::{CacheKey, Entry, EntryId, StoredBody};
use crate::store::record;
use crate::store::record::{BLOCK, Prefix, ReadAt};
use crate::store::tier::LoadRequest;

/// Most records are smaller, and so take one read.
const FIRST_READ: usize = 8192;

pub struct PrefetchedFile {
    pub file: File,
    first: Vec<u8>,
}

impl ReadAt for PrefetchedFile {
    fn get(&self, range: Range<u64>) -> io::Result<Cow<'_, [u8]>> {
        ReadAt::get(&self.first[..], range.clone()).or_else(|_| self.file.get(range))
    }
}

pub struct Opened {
    pub source: PrefetchedFile,
    pub prefix: Prefix,
    /// With no content.
    pub entry: Entry,
}

impl DiskInner {
    pub(super) async fn load(self: &Arc<Self>, wanted: &LoadRequest<'_>) -> Vec<Entry> {
        let known: Vec<EntryId> = wanted.known.iter().map(|(id, _)| *id).collect();
        let is_all_known = {
            let state = self.state.lock();
            state.is_scanned && state.copies(wanted.key).iter().all(|(id, _)| known.contains(id))
        };
        if is_all_known {
            return Vec::new();
        }
        let (shared, key) = (Arc::clone(self), *wanted.key);
        tokio::task::spawn_blocking(move || shared.read_variants(&key, &known)).await.unwrap_or_default()
    }

    fn read_variants(self: &Arc<Self>, key: &CacheKey, known: &[EntryId]) -> Vec<Entry> {
        // A disk that is mounted again brings back older files under the same names.
        if let Err(error) = self.directory.check() {
            self.record_error(&error);
            return Vec::new();
        }
        if !self.state.lock().is_scanned {
            drop(self.discover_variants(key));
        }
        let copies = self.state.lock().copies(key);
        let mut entries = Vec::new();
        for (id, copy) in copies {
            if !known.contains(&id)
                && let Some(entry) = self.read_copy(copy)
                && entry.key.short() == key.short()
            {
                entries.push(entry);
            }
        }
        self.counts.hits.fetch_add(entries.len() as u64, Relaxed);
        entries
    }

    /// Listing a shard takes milliseconds in a large store, so the usual name is tried first.
    fn discover_variants(&self, key: &CacheKey) -> io::Result<()> {
        let plain = EntryId { key: key.short(), variant: 0 };
        self.discover(plain)?;
        if self.state.lock().holds(plain) {
            return Ok(());
        }
        let ids = self.directory.records_in(plain.key[0])?;
        ids.into_iter().filter(|id| id.key == plain.key).try_for_each(|id| self.discover(id))
    }

    pub(super) fn open(&self, id: EntryId) -> io::Result<Opened> {
        let open = || {
            let (file, mut first) = (File::open(self.directory.record(id))?, vec![0; FIRST_READ]);
            let length = file.read_at(&mut first, 0)?;
            first.truncate(length);
            let source = PrefetchedFile { file, first };
            let prefix = Prefix::read(&source)?;
            let entry = prefix.read_head(&source)?;
            if entry.id() == id { Ok(Opened { source, prefix, entry }) } else { Err(record::damaged()) }
        };
        match open() {
            // The head may only have been half replaced, so it is read again while no rewrite runs.
            Err(error) if record::is_damage(&error) => {
                let _no_rewrite = self.rewriting.lock();
                open()
            }
            opened => opened,
        }
    }

    fn read_copy(self: &Arc<Self>, copy: StoredCopy) -> Option<Entry> {
        match copy {
            StoredCopy::Queued(entry) => Some(entry.clone_for_update()),
            StoredCopy::File(item, soft_purge) => {
                let mut entry = self.read(&item).inspect_err(|error| self.give_up_on(&item, error)).ok()?;
                if let Some(soft_purge) = soft_purge {
                    entry.freshness.apply(soft_purge);
                }
                Some(entry)
            }
        }
    }

    fn read(self: &Arc<Self>, item: &DiskItem) -> io::Result<Entry> {
        let Opened { source, prefix, mut entry } = self.open(item.id)?;
        let fits = prefix.length <= self.memory.max_object;
        let room = if fits { self.memory.reserve(prefix.length + StoredBody::PIECE_OVERHEAD) } else { None };
        entry.content = match room {
            Some(reservation) => StoredBody::Contiguous(reservation.hold(prefix.read_body(&source)?)),
            None => {
                let sums = prefix.read_sums(&source)?;
                for index in 0..prefix.length.div_ceil(BLOCK) {
                    prefix.read_block(&source.file, index, Some(&sums))?;
                }
                StoredBody::OnDisk(BodyFile::whole(self, item.id, source.file, prefix, sums))
            }
        };
        self.note_use(item, self.clock.now());
        Ok(entry)
    }

    pub(super) fn give_up_on(&self, item: &Arc<DiskItem>, error: &io::Error) {
        if record::is_damage(error) {
            self.counts.damaged.fetch_add(1, Relaxed);
            tracing::warn!("removing the damaged record {}", self.directory.record(item.id).display());
        } else if error.kind() != ErrorKind::NotFound {
            return self.record_error(error);
        }
        let mut state = self.state.lock();
        if state.index.get(item.id).is_some_and(|current| Arc::ptr_eq(current, item)) {
            state.give_up(item.id);
            self.changed.notify_all();
        }
    }
}
