//! A copy of the index in one file, which spares the next start a read of every record.
//!
//! A [`Snapshot`] holds the index's items at one moment, and then the id of each record that has been changed since,
//! appended before the change. It is only a hint. The scan still lists the directory, and a record that turns out to
//! differ from its item is not served.
//!
//! Version 0.1 changes records and knows no snapshot, but first it always rewrites the clock file. So a snapshot is
//! trusted only if the clock file vouches for it with a [`Seal`].

use std::collections::HashSet;
use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;
use std::time::Instant;

use super::DiskInner;
use super::directory::{self, Directory};
use super::index::DiskItem;
use super::state::DiskState;
use crate::model::{Entry, EntryId, IndexRange};
use crate::store::index::Indexed;
use crate::store::record::wire::{Reader, Writer};
use crate::store::record::{ReadAt, damaged};

const MAGIC: [u8; 4] = *b"STX1";
const HEADER_LENGTH: u64 = 24;
/// Fewer records are read about as quickly as a snapshot of them.
const MIN_RECORDS: usize = 1024;
/// A new snapshot is due when the last one lacks one record in this many.
const RECORDS_PER_CHANGE: usize = 32;
/// After a snapshot, the next waits this many times as long as it took to write.
const REST_FACTOR: u32 = 32;
/// The state is locked for one block of items at a time.
const BLOCK_ITEMS: usize = 256;
/// A length that damage has made huge must not be allocated.
const MAX_BLOCK_LENGTH: u64 = 32 << 20;
/// Stands for the boot in a seal, once the snapshot is synced and nothing will be added to it.
const ANY_BOOT: u64 = 1;

/// Tells this run of the kernel from others, where the system has such an id.
static BOOT: LazyLock<Option<u64>> = LazyLock::new(|| {
    let id = fs::read("/proc/sys/kernel/random/boot_id").ok()?;
    Reader::new(blake3::hash(&id).as_bytes()).u64()
});

/// Names the snapshot that knows of every change to the records. The default names none.
#[derive(Clone, Copy, Default)]
pub struct Seal {
    pub id: u64,
    /// The file has at least this length.
    pub length: u64,
    /// Appended ids are not synced, so after a crash they are sure to be there only until the machine restarts.
    pub boot: u64,
}

pub struct Snapshot {
    file: File,
    seal: Seal,
    /// Where the items end, and the changed ids begin.
    items_end: u64,
}

impl Snapshot {
    /// The snapshot that the clock file vouches for.
    fn open(directory: &Directory) -> Option<Self> {
        let seal = directory.read_seal().filter(|seal| seal.boot == ANY_BOOT || Some(seal.boot) == *BOOT)?;
        let file = OpenOptions::new().read(true).write(true).open(directory.snapshot()).ok()?;
        let header = file.get(0..HEADER_LENGTH).ok()?.into_owned();
        let mut header = Reader::unseal(&header)?;
        let magic = header.array()?;
        let id = header.u64()?;
        let items_end = header.u64()?;
        let length = file.metadata().ok()?.len();
        let is_sealed = magic == MAGIC && id == seal.id && length >= seal.length.max(items_end);
        is_sealed.then(|| Self::new(file, id, items_end, length))
    }

    fn new(file: File, id: u64, items_end: u64, length: u64) -> Self {
        Self { file, seal: Seal { id, length, boot: BOOT.unwrap_or_default() }, items_end }
    }

    fn append_change(&mut self, id: EntryId) -> io::Result<()> {
        let mut block = Writer::default();
        block.raw(&id.key).u64(id.variant);
        let bytes = frame(block);
        self.file.write_all_at(&bytes, self.seal.length)?;
        self.seal.length += bytes.len() as u64;
        Ok(())
    }
}

fn frame(block: Writer) -> Vec<u8> {
    let mut frame = Writer::default();
    frame.bytes(&block.seal());
    frame.into_bytes()
}

/// Shows `read` each block between two offsets, once its checksum is verified.
fn read_blocks(
    mut file: &File,
    start: u64,
    end: u64,
    mut read: impl FnMut(Reader<'_>) -> Option<()>,
) -> io::Result<()> {
    file.seek(SeekFrom::Start(start))?;
    let mut input = BufReader::with_capacity(1 << 20, file).take(end.saturating_sub(start));
    let mut block = Vec::new();
    while input.limit() > 0 {
        let mut length = [0; 4];
        input.read_exact(&mut length)?;
        let length = u64::from(u32::from_le_bytes(length));
        if length > input.limit().min(MAX_BLOCK_LENGTH) {
            return Err(damaged());
        }
        block.resize(length as usize, 0);
        input.read_exact(&mut block)?;
        Reader::unseal(&block).and_then(&mut read).ok_or_else(damaged)?;
    }
    Ok(())
}

impl DiskInner {
    /// Takes over the last process's snapshot, or removes one that cannot be trusted.
    pub(super) fn resume_snapshot(&self) {
        *self.snapshot.lock() = Snapshot::open(&self.directory);
        // The seal must stop saying that the snapshot is complete before any record is changed.
        if self.snapshot.lock().is_none() || self.note_clock().and_then(|file| file.sync_data()).is_err() {
            self.remove_snapshot();
        }
    }

    pub(super) fn remove_snapshot(&self) {
        *self.snapshot.lock() = None;
        drop(directory::remove(&self.directory.snapshot()));
    }

    /// Writes the clock file, and gives it.
    pub(super) fn note_clock(&self) -> io::Result<File> {
        let seal = self.snapshot.lock().as_ref().map(|snapshot| snapshot.seal).unwrap_or_default();
        self.directory.write_clock(self.clock.now(), self.clock.wall(), seal)
    }

    /// To be called before a record that may exist is changed or removed.
    pub(super) fn note_change(&self, id: EntryId) {
        let appended = self.snapshot.lock().as_mut().map(|snapshot| snapshot.append_change(id));
        if matches!(appended, Some(Err(_))) {
            self.remove_snapshot();
        }
    }

    /// Fills the index with the items that still hold. After an error, the scan reads the records that are left.
    pub(super) fn load_snapshot(&self) -> io::Result<()> {
        let (file, items_end, length) = match &*self.snapshot.lock() {
            Some(snapshot) => (snapshot.file.try_clone()?, snapshot.items_end, snapshot.seal.length),
            None => return Ok(()),
        };
        let mut changed = HashSet::new();
        read_blocks(&file, items_end, length, |mut block| {
            changed.insert(EntryId { key: block.array()?, variant: block.u64()? });
            Some(())
        })?;
        self.state.lock().unsaved += changed.len();
        read_blocks(&file, HEADER_LENGTH, items_end, |mut block| {
            let items = block.list(DiskItem::decode)?;
            let mut state = self.state.lock();
            if !state.is_closed {
                let unchanged = items.into_iter().filter(|item| !changed.contains(&item.id));
                for item in unchanged {
                    state.discover(item.id, Some(item));
                }
            }
            // A request that waits for the lock must get it before the next block does.
            parking_lot::MutexGuard::unlock_fair(state);
            Some(())
        })
    }

    /// For the writer, between jobs. `not_before` keeps snapshots to a small share of its time.
    pub(super) fn save_snapshot_if_due(&self, not_before: &mut Instant) {
        let is_due =
            |state: &DiskState| state.unsaved >= (state.index.len() / RECORDS_PER_CHANGE).max(MIN_RECORDS);
        let began = Instant::now();
        if began >= *not_before && is_due(&self.state.lock()) {
            self.save_snapshot();
            *not_before = Instant::now() + began.elapsed() * REST_FACTOR;
        }
    }

    /// For the writer, after its last job.
    pub(super) fn save_last_snapshot(&self) {
        self.save_snapshot();
        if let Some(snapshot) = &mut *self.snapshot.lock()
            && snapshot.file.sync_data().is_ok()
        {
            snapshot.seal.boot = ANY_BOOT;
        }
        if self.directory.check().is_ok() {
            drop(self.note_clock());
        }
    }

    /// If it fails, the last snapshot stays in use.
    fn save_snapshot(&self) {
        let mut state = self.state.lock();
        if !state.is_scanned || !self.health.is_good() {
            return;
        }
        state.unsaved = 0;
        let is_small = state.index.len() < MIN_RECORDS;
        drop(state);
        if self.directory.check().is_err() {
            return;
        }
        if is_small {
            return self.remove_snapshot();
        }
        let id = Entry::new_body_id();
        let partial = self.directory.partial(id);
        let saved = directory::private_file().open(&partial).and_then(|file| {
            let snapshot = self.write_items(file, id)?;
            fs::rename(&partial, self.directory.snapshot())?;
            *self.snapshot.lock() = Some(snapshot);
            self.note_clock()
        });
        if let Err(error) = saved {
            tracing::debug!("cannot save the disk's index: {error}");
            drop(directory::remove(&partial));
        }
    }

    /// Only the writer adds to a scanned index, so none of the items can get ahead of or behind its record.
    fn write_items(&self, mut file: File, id: u64) -> io::Result<Snapshot> {
        let everything = IndexRange::Prefix("".into());
        file.seek(SeekFrom::Start(HEADER_LENGTH))?;
        let mut items = self.state.lock().index.by_label.find(&everything, None, BLOCK_ITEMS);
        while let Some(last) = items.last() {
            let mut block = Writer::default();
            block.list(&items, |out, item| item.encode(out));
            file.write_all(&frame(block))?;
            let mut state = self.state.lock();
            state.progressed_at = Some(Instant::now());
            items = state.index.by_label.find(&everything, Some(last.position()), BLOCK_ITEMS);
        }
        let items_end = file.stream_position()?;
        let mut header = Writer::default();
        header.raw(&MAGIC).u64(id).u64(items_end);
        file.write_all_at(&header.seal(), 0)?;
        Ok(Snapshot::new(file, id, items_end, items_end))
    }
}
