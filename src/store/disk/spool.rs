//! Bodies that are too large for memory: written as they arrive, and read a block at a time.
//!
//! A [`Spool`] appends to a partial file. A [`BodyFile`] reads it, while it grows and once it is part of a record.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::stream::try_unfold;
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::sync::OwnedSemaphorePermit;

use super::{DiskInner, DiskTier, directory};
use crate::model::{BoxBody, DiskBody, EntryId, FetchError, FetchErrorKind};
use crate::store::record;
use crate::store::record::{BLOCK, BODY_START, BlockChecksummer, Prefix, Sums};

/// An open file stays readable whatever becomes of its name.
#[derive(Debug)]
pub struct BodyFile {
    file: File,
    store: Weak<DiskInner>,
    id: EntryId,
    body_id: u64,
    length: AtomicU64,
    /// Set once the body is whole.
    sums: OnceLock<Sums>,
    is_damaged: AtomicBool,
    /// To be removed with it, unless the writer has given the file its place by then.
    partial: Option<PathBuf>,
    permit: Option<OwnedSemaphorePermit>,
}

/// A body's file that has no reader left. It counts as open until the writer has closed it.
pub(super) struct DiscardedFile {
    _file: Option<File>,
    partial: Option<PathBuf>,
    _permit: Option<OwnedSemaphorePermit>,
}

impl DiscardedFile {
    pub fn close(self) {
        if let Some(path) = &self.partial {
            drop(directory::remove(path));
        }
    }
}

impl DiskInner {
    /// Leaves the file for the writer to close.
    pub(super) fn close_later(&self, file: File) {
        self.discarded.lock().push(DiscardedFile { _file: Some(file), partial: None, _permit: None });
        self.changed.notify_all();
    }
}

impl BodyFile {
    /// The body of a record. `None` if too many files are open.
    pub(super) fn whole(
        store: &Arc<DiskInner>,
        id: EntryId,
        file: File,
        prefix: Prefix,
        sums: Sums,
    ) -> Option<Arc<Self>> {
        let permit = Arc::clone(&store.body_permits).try_acquire_owned().ok()?;
        let body = Self::new(store, id, file, prefix, None, permit);
        body.sums.get_or_init(|| sums);
        Some(body)
    }

    fn new(
        store: &Arc<DiskInner>,
        id: EntryId,
        file: File,
        prefix: Prefix,
        partial: Option<PathBuf>,
        permit: OwnedSemaphorePermit,
    ) -> Arc<Self> {
        Arc::new(Self {
            file,
            store: Arc::downgrade(store),
            id,
            body_id: prefix.body_id,
            length: prefix.length.into(),
            sums: OnceLock::new(),
            is_damaged: false.into(),
            partial,
            permit: Some(permit),
        })
    }

    fn block(&self, index: u64) -> io::Result<Bytes> {
        // In this order: a length that is read after the sums is the final one.
        let sums = self.sums.get();
        let prefix = Prefix { body_id: self.body_id, length: self.len() };
        prefix.read_block(&self.file, index, sums).map(Bytes::from).inspect_err(|error| {
            let was_damaged = self.is_damaged.swap(true, SeqCst);
            if !was_damaged && let Some(store) = self.store.upgrade() {
                let item = store.state.lock().index.get(self.id).cloned();
                if let Some(item) = item {
                    store.give_up_on(&item, error);
                }
            }
        })
    }
}

fn unreadable() -> FetchError {
    FetchError::new(FetchErrorKind::Incomplete, "the stored body cannot be read")
}

impl DiskBody for BodyFile {
    fn len(&self) -> u64 {
        self.length.load(SeqCst)
    }

    fn is_damaged(&self) -> bool {
        self.is_damaged.load(SeqCst)
    }

    fn read(self: Arc<Self>, range: Range<u64>) -> BoxBody {
        let chunks = try_unfold((self, range), |(body, range)| async move {
            if range.is_empty() {
                return Ok(None);
            }
            let index = range.start / BLOCK;
            let reader = Arc::clone(&body);
            let store = body.store.upgrade().ok_or_else(unreadable)?;
            let block =
                store.run(&store.block_lane, move || reader.block(index)).await.map_err(|_| unreadable())?;
            let start = range.start % BLOCK;
            let end = (range.end - index * BLOCK).min(block.len() as u64);
            let chunk =
                (start < end).then(|| block.slice(start as usize..end as usize)).ok_or_else(unreadable)?;
            Ok(Some((chunk, (body, index * BLOCK + end..range.end))))
        });
        BoxBody::new(StreamBody::new(chunks.map_ok(Frame::data)))
    }
}

impl Drop for BodyFile {
    fn drop(&mut self) {
        // Not through the state: the last reader can be a job that is dropped under its lock.
        if let Some(store) = self.store.upgrade() {
            store.discarded.lock().push(DiscardedFile {
                _file: self.file.try_clone().ok(),
                partial: self.partial.take(),
                _permit: self.permit.take(),
            });
            store.changed.notify_all();
        }
    }
}

/// A body on its way into a partial file.
pub struct Spool {
    store: Arc<DiskInner>,
    body: Arc<BodyFile>,
    checksummer: BlockChecksummer,
}

impl DiskTier {
    pub async fn spool(&self, id: EntryId, body_id: u64) -> io::Result<Spool> {
        let store = Arc::clone(&self.shared);
        if !store.health.is_good() {
            return Err(io::ErrorKind::NotFound.into());
        }
        let permit = Arc::clone(&store.body_permits).try_acquire_owned().map_err(io::Error::other)?;
        let create = move || {
            store.directory.check().inspect_err(|error| store.record_error(error))?;
            let path = store.directory.partial(body_id);
            let create = || directory::private_file().open(&path);
            let file = create().or_else(|_| store.directory.make_partial_directory().and_then(|()| create()));
            let file = file.inspect_err(|error| store.record_error(error))?;
            let body = BodyFile::new(&store, id, file, Prefix { body_id, length: 0 }, Some(path), permit);
            Ok(Spool { store, body, checksummer: BlockChecksummer::default() })
        };
        self.shared.run(&self.shared.lane, create).await
    }
}

impl Spool {
    /// What has been appended so far can be read from it.
    pub fn body(&self) -> Arc<dyn DiskBody> {
        self.body.clone()
    }

    pub async fn append(mut self, chunks: Vec<Bytes>) -> io::Result<Self> {
        let store = Arc::clone(&self.store);
        let write = move || {
            for chunk in chunks {
                let offset = BODY_START + self.checksummer.length;
                self.checksummer.add(&chunk);
                if self.store.spooling.fetch_add(chunk.len() as u64, SeqCst) > self.store.size {
                    return Err(io::ErrorKind::StorageFull.into());
                }
                self.body
                    .file
                    .write_all_at(&chunk, offset)
                    .inspect_err(|error| self.store.record_error(error))?;
            }
            self.body.length.store(self.checksummer.length, SeqCst);
            self.store.make_room();
            Ok(self)
        };
        store.run(&store.lane, write).await
    }

    /// All of the record but its head, which the writer adds.
    pub async fn finish(mut self) -> io::Result<Arc<dyn DiskBody>> {
        let store = Arc::clone(&self.store);
        let write = move || {
            let prefix = Prefix { body_id: self.body.body_id, length: self.checksummer.length };
            self.store.spooling.fetch_sub(prefix.length, SeqCst);
            let sums = std::mem::take(&mut self.checksummer).finish();
            let file = &self.body.file;
            let written = file.write_all_at(&sums.0, BODY_START + prefix.length);
            written
                .and_then(|()| file.write_all_at(&prefix.encode(), 0))
                .inspect_err(|error| self.store.record_error(error))?;
            self.body.sums.set(sums).map_err(|_| record::damaged())?;
            Ok(self.body())
        };
        store.run(&store.lane, write).await
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        self.store.spooling.fetch_sub(self.checksummer.length, SeqCst);
    }
}
