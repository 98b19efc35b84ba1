//! Reads a small record on the thread that serves the request, if the kernel has all of it in memory.
//!
//! [`CachedFiles`] opens and reads with Linux's flags that fail where a call would wait for the disk. Whatever goes
//! wrong here, damage included, only sends the request to `load`, which reads on another thread and deals with faults.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use self::system::CachedFiles;
use super::index::DiskItem;
use super::{DiskInner, DiskTier, directory};
use crate::model::{CacheKey, Entry, StoredBody, Timestamp};
use crate::store::record::Prefix;

/// Copying and verifying a larger file would keep other requests waiting.
const MAX_FILE_SIZE: u64 = 128 << 10;

/// An entry from the page cache.
pub struct CachedRecord {
    pub entry: Entry,
    /// It was read so lately that memory would have kept it since.
    pub is_repeat: bool,
}

impl DiskTier {
    /// The key's record, if it has only one, and that is small.
    pub fn find_small(&self, key: &CacheKey) -> Option<Arc<DiskItem>> {
        let item = self.shared.state.lock().only_file(key)?;
        let is_small = item.size() <= MAX_FILE_SIZE && item.length <= self.shared.memory.max_object;
        (is_small && !self.shared.lane.is_stalled()).then_some(item)
    }

    /// Never waits for the disk.
    pub fn read_cached(&self, item: &Arc<DiskItem>, now: Timestamp) -> Option<CachedRecord> {
        let shared = &self.shared;
        let file = shared.directory.cached_files().as_ref()?.open(&directory::record_name(item.id))?;
        let entry = shared.decode_cached(&file, item);

        // The last close of a removed file writes to the disk. No removal can begin while the state is locked.
        let mut state = shared.state.lock();
        if !state.is_settled(item) {
            drop(state);
            shared.close_later(file);
            return None;
        }
        drop(file);
        let entry = entry?;
        state.note_use_later(item, now);
        let distance = state.index.note_read(item, entry.weight());
        let is_repeat = distance.is_some_and(|bytes| bytes <= shared.memory.budget.limit() / 2);
        Some(CachedRecord { entry, is_repeat })
    }

    pub fn count_hit(&self) {
        self.shared.counts.hits.fetch_add(1, Relaxed);
    }
}

impl DiskInner {
    fn decode_cached(&self, file: &File, item: &DiskItem) -> Option<Entry> {
        let room = self.memory.reserve_free(item.length + StoredBody::PIECE_OVERHEAD)?;
        let mut buffer = vec![0; item.size() as usize];
        let bytes = CachedFiles::read(file, &mut buffer)?;
        let prefix = Prefix::read(bytes).ok()?;
        let mut entry = prefix.read_head(bytes).ok().filter(|entry| item.describes(entry))?;
        entry.content = StoredBody::Contiguous(room.hold(prefix.read_body(bytes).ok()?.into_owned()));
        Some(entry)
    }
}

#[cfg(target_os = "linux")]
mod system {
    use std::fs::File;
    use std::io::IoSliceMut;

    use nix::sys::statfs::{self, fstatfs};
    use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};
    use rustix::io::{ReadWriteFlags, preadv2};

    /// The files below a directory, as far as they are in the kernel's caches.
    pub struct CachedFiles(File);

    impl CachedFiles {
        /// `None` unless the file system is a local one. NFS and FUSE ask their server at every open, whatever the flags.
        pub fn new(directory: &File) -> Option<Self> {
            let local = [
                statfs::EXT4_SUPER_MAGIC,
                #[cfg(not(target_env = "musl"))]
                statfs::XFS_SUPER_MAGIC,
                statfs::BTRFS_SUPER_MAGIC,
                statfs::F2FS_SUPER_MAGIC,
            ];
            if !local.contains(&fstatfs(directory).ok()?.filesystem_type()) {
                return None;
            }
            directory.try_clone().ok().map(Self)
        }

        pub fn open(&self, name: &str) -> Option<File> {
            // A new access time would be a write to the file system's journal.
            let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOATIME;
            let resolve = ResolveFlags::CACHED | ResolveFlags::NO_XDEV;
            openat2(&self.0, name, flags, Mode::empty(), resolve).ok().map(File::from)
        }

        /// The start of the file, up to the first page that is not in memory.
        pub fn read<'a>(file: &File, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
            let length = preadv2(file, &mut [IoSliceMut::new(buffer)], 0, ReadWriteFlags::NOWAIT).ok()?;
            buffer.get(..length)
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::fs::File;

    /// Other systems have no read that refuses to wait.
    pub enum CachedFiles {}

    impl CachedFiles {
        pub fn new(_: &File) -> Option<Self> {
            None
        }

        pub fn open(&self, _: &str) -> Option<File> {
            match *self {}
        }

        pub fn read<'a>(_: &File, _: &'a mut [u8]) -> Option<&'a [u8]> {
            None
        }
    }
}
