//! Reading records. No byte of one is served before its checksum has been verified.
//!
//! A small body is read with its head. A large one is read afterwards, if memory has room for it in time, or else
//! stays in its file, from which each response reads only the blocks that it needs.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::DiskInner;
use super::index::DiskItem;
use super::spool::BodyFile;
use super::state::StoredCopy;
use crate::model::{CacheKey, Entry, EntryId, Reservation, StoredBody};
use crate::store::record;
use crate::store::record::{Prefix, ReadAt};
use crate::store::tier::LoadRequest;

/// Most records are smaller, and so take one read.
const FIRST_READ: usize = 8192;
/// A body up to this size is read with its head, even for a range.
const MAX_SMALL_BODY: u64 = 1 << 20;
/// The wait is short, since a body can also be streamed from its file.
const ROOM_TIMEOUT: Duration = Duration::from_millis(250);

/// An entry whose head has been read.
struct Loaded {
    entry: Entry,
    /// The record, if the body is still to be read from it.
    unread: Option<Arc<DiskItem>>,
}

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
        let shared = Arc::clone(self);
        let key = *wanted.key;
        let found = self.run(&self.lane, move || Ok(shared.read_variants(&key, &known))).await;
        let deadline = tokio::time::Instant::now() + ROOM_TIMEOUT;
        let mut entries = Vec::new();
        for Loaded { mut entry, unread } in found.unwrap_or_default() {
            if let Some(item) = unread {
                let timeout = deadline.saturating_duration_since(tokio::time::Instant::now());
                let Some(content) = self.load_body(item, &entry, wanted.is_for_range, timeout).await else {
                    continue;
                };
                entry.content = content;
            }
            entries.push(entry);
        }
        self.counts.hits.fetch_add(entries.len() as u64, Relaxed);
        entries
    }

    /// The body in memory if it may be there and gets room within `timeout`, and otherwise its open file.
    async fn load_body(
        self: &Arc<Self>,
        item: Arc<DiskItem>,
        entry: &Entry,
        is_for_range: bool,
        timeout: Duration,
    ) -> Option<StoredBody> {
        let prefix = Prefix { body_id: entry.body_id, length: item.length };
        let open = |room| {
            let shared = Arc::clone(self);
            let item = Arc::clone(&item);
            self.run(&self.lane, move || {
                let body = shared.open_body(item.id, prefix, room, is_for_range);
                body.inspect_err(|error| shared.give_up_on(&item, error))
            })
        };
        if prefix.length <= self.memory.max_object
            && (!is_for_range || prefix.length <= MAX_SMALL_BODY)
            && let Some(room) =
                self.memory.wait_for_room(prefix.length + StoredBody::PIECE_OVERHEAD, timeout).await
        {
            match open(Some(room)).await {
                // A disk that is too slow for the whole may still give a block at a time.
                Err(error) if error.kind() == ErrorKind::TimedOut => {}
                body => return body.ok()?,
            }
        }
        open(None).await.ok()?
    }

    /// Reads a body into `room`, or keeps its file open. `None` if the record has been replaced, or too many are open.
    fn open_body(
        self: &Arc<Self>,
        id: EntryId,
        prefix: Prefix,
        room: Option<Reservation>,
        is_for_range: bool,
    ) -> io::Result<Option<StoredBody>> {
        let file = File::open(self.directory.record(id))?;
        if Prefix::read(&file)? != prefix {
            return Ok(None);
        }
        if let Some(room) = room {
            return Ok(Some(StoredBody::Contiguous(room.hold(prefix.read_body(&file)?.into_owned()))));
        }
        let sums = prefix.read_sums(&file)?;
        // Damage here can still be a miss. Further on, it aborts the response.
        if !is_for_range && prefix.length > 0 {
            prefix.read_block(&file, 0, Some(&sums))?;
        }
        Ok(BodyFile::whole(self, id, file, prefix, sums).map(|body| StoredBody::on_disk(body)))
    }

    fn read_variants(&self, key: &CacheKey, known: &[EntryId]) -> Vec<Loaded> {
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
                && let Some(loaded) = self.read_copy(copy)
                && loaded.entry.key.short() == key.short()
            {
                entries.push(loaded);
            }
        }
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
            let file = File::open(self.directory.record(id))?;
            let mut first = vec![0; FIRST_READ];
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

    fn read_copy(&self, copy: StoredCopy) -> Option<Loaded> {
        match copy {
            StoredCopy::Queued(entry) => Some(Loaded { entry: entry.clone_for_update(), unread: None }),
            StoredCopy::File(item, soft_purge) => {
                let mut loaded = self.read(&item).inspect_err(|error| self.give_up_on(&item, error)).ok()?;
                if let Some(soft_purge) = soft_purge {
                    loaded.entry.freshness.apply(soft_purge);
                }
                Some(loaded)
            }
        }
    }

    fn read(&self, item: &Arc<DiskItem>) -> io::Result<Loaded> {
        let Opened { source, prefix, mut entry } = self.open(item.id)?;
        // Purges go by the item, so a file that was changed behind the index's back may have escaped one.
        if !item.describes(&entry) && self.state.lock().is_settled(item) {
            return Err(ErrorKind::NotFound.into());
        }
        let mut unread = Some(Arc::clone(item));
        if prefix.length <= self.memory.max_object.min(MAX_SMALL_BODY)
            && let Some(room) = self.memory.reserve(prefix.length + StoredBody::PIECE_OVERHEAD)
        {
            entry.content = StoredBody::Contiguous(room.hold(prefix.read_body(&source)?.into_owned()));
            unread = None;
        }
        self.note_use(item, self.clock.now());
        Ok(Loaded { entry, unread })
    }

    pub(super) fn give_up_on(&self, item: &Arc<DiskItem>, error: &io::Error) {
        if record::is_damage(error) {
            self.counts.damaged.fetch_add(1, Relaxed);
            let action = if self.directory.is_read_only { "skipping" } else { "removing" };
            tracing::warn!("{action} the damaged record {}", self.directory.record(item.id).display());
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
