//! The files of a disk store. Only names that match these patterns are ever changed or deleted.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::{ArcSwapOption, Guard};
use parking_lot::Mutex;

use super::cached::CachedFiles;
use super::snapshot::Seal;
use crate::model::{EntryId, Timestamp};
use crate::store::record::VERSION;
use crate::store::record::wire::{Reader, Writer};

/// The version is in the name, where no flipped bit of a file's content can change it.
const MARKER: &str = "staleway-format-";
const RECORD: &str = ".entry";
const PARTIAL: &str = ".partial";
const CLOCK: &str = "staleway-clock";

pub struct Directory {
    pub path: PathBuf,
    /// The tier then has no writer thread, so purges and removals stay queued, where they count as done.
    pub is_read_only: bool,
    /// Open for the sake of its lock, with its device and inode.
    held: Mutex<Option<(File, (u64, u64))>>,
    /// The same directory, for threads that must not wait for `held`.
    cached_files: ArcSwapOption<CachedFiles>,
    /// The marker has been seen, so its absence means that somebody has emptied the directory.
    is_marked: AtomicBool,
}

pub enum Unusable {
    /// The user must choose another directory, or mend this one.
    Refused(String),
    Failing(io::Error),
}

#[derive(PartialEq, Eq)]
pub enum Attached {
    Same,
    Another,
}

impl From<io::Error> for Unusable {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::NotADirectory | ErrorKind::AlreadyExists => {
                Self::Refused("it is not a directory".into())
            }
            ErrorKind::PermissionDenied | ErrorKind::NotFound => Self::Refused(error.to_string()),
            _ => Self::Failing(error),
        }
    }
}

pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).mode(0o600);
    options
}

/// A record's path below the directory.
pub fn record_name(id: EntryId) -> String {
    format!("records/{:02x}/{id}{RECORD}", id.key[0])
}

fn pair(first: u64, second: u64) -> Vec<u8> {
    let mut out = Writer::default();
    out.u64(first).u64(second);
    out.seal()
}

fn private_directory(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

fn identity(directory: fs::Metadata) -> (u64, u64) {
    (directory.dev(), directory.ino())
}

fn names(directory: &Path) -> io::Result<impl Iterator<Item = String> + use<>> {
    Ok(fs::read_dir(directory)?.filter_map(|entry| entry.ok()?.file_name().into_string().ok()))
}

impl Directory {
    pub fn new(path: &Path, is_read_only: bool) -> Self {
        Self {
            path: path.into(),
            is_read_only,
            held: Mutex::default(),
            cached_files: ArcSwapOption::empty(),
            is_marked: false.into(),
        }
    }

    /// Makes sure that the directory at the path exists, is of this version, and is locked by this process.
    pub fn attach(&self) -> Result<Attached, Unusable> {
        let mut held = self.held.lock();
        let present = fs::metadata(&self.path).map(identity).ok();
        if held.as_ref().is_some_and(|(_, locked)| Some(*locked) == present) {
            let is_emptied =
                matches!(self.marker().try_exists(), Ok(false)) && self.is_marked.swap(false, Relaxed);
            return Ok(if is_emptied { Attached::Another } else { Attached::Same });
        }
        if !self.is_read_only {
            private_directory(&self.path)?;
        }
        let versions = names(&self.path)?.filter_map(|name| name.strip_prefix(MARKER)?.parse::<u64>().ok());
        let version = versions.max();
        if self.is_read_only && version.is_none() {
            return Err(Unusable::Refused("nothing was ever recorded into it".into()));
        }
        if let Some(newer) = version.filter(|version| *version > VERSION.into()) {
            let cause = format!("a newer Staleway wrote it (format {newer}; this one reads up to {VERSION})");
            return Err(Unusable::Refused(cause));
        }
        let directory = File::open(&self.path)?;
        let locked = if self.is_read_only { directory.try_lock_shared() } else { directory.try_lock() };
        match locked {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                return Err(Unusable::Refused("another Staleway is using it".into()));
            }
            Err(TryLockError::Error(error)) => {
                tracing::warn!(
                    "cannot lock {}, so see that no other Staleway uses it: {error}",
                    self.path.display()
                )
            }
        }
        let identity = identity(directory.metadata()?);
        self.cached_files.store(CachedFiles::new(&directory).map(Arc::new));
        *held = Some((directory, identity));
        self.is_marked.store(false, Relaxed);
        Ok(Attached::Another)
    }

    pub fn is_attached(&self) -> bool {
        self.held.lock().is_some()
    }

    /// Fails unless the path leads to the directory that this process has locked.
    pub fn check(&self) -> io::Result<()> {
        let present = identity(fs::metadata(&self.path)?);
        let is_ours = self.held.lock().as_ref().is_some_and(|(_, locked)| *locked == present);
        if is_ours { Ok(()) } else { Err(io::Error::other("something else has taken the directory's place")) }
    }

    /// The files of the directory that this process has locked, whatever is at the path by now.
    pub fn cached_files(&self) -> Guard<Option<Arc<CachedFiles>>> {
        self.cached_files.load()
    }

    pub fn release(&self) {
        self.cached_files.store(None);
        *self.held.lock() = None;
    }

    /// Makes what must be there before a record is written.
    pub fn ensure_layout(&self) -> io::Result<()> {
        private_file().open(self.marker())?;
        self.is_marked.store(true, Relaxed);
        self.make_partial_directory()
    }

    pub fn make_partial_directory(&self) -> io::Result<()> {
        private_directory(&self.path.join("partial"))
    }

    fn marker(&self) -> PathBuf {
        self.path.join(format!("{MARKER}{VERSION}"))
    }

    fn shard(&self, shard: u8) -> PathBuf {
        self.path.join(format!("records/{shard:02x}"))
    }

    pub fn record(&self, id: EntryId) -> PathBuf {
        self.path.join(record_name(id))
    }

    pub fn partial(&self, body_id: u64) -> PathBuf {
        self.path.join(format!("partial/{body_id:016x}{PARTIAL}"))
    }

    pub fn journal(&self) -> PathBuf {
        self.path.join("staleway-purges")
    }

    pub fn outbox(&self) -> PathBuf {
        self.path.join("staleway-outbox")
    }

    pub fn snapshot(&self) -> PathBuf {
        self.path.join("staleway-index")
    }

    /// A shard that cannot be listed for another reason than its absence is an error.
    pub fn records_in(&self, shard: u8) -> io::Result<Vec<EntryId>> {
        let ids = |name: String| EntryId::parse(name.strip_suffix(RECORD)?).filter(|id| id.key[0] == shard);
        match names(&self.shard(shard)) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                Ok(Vec::new())
            }
            names => Ok(names?.filter_map(ids).collect()),
        }
    }

    /// Gives a whole partial file its place, in one step.
    pub fn publish(&self, body_id: u64, id: EntryId) -> io::Result<()> {
        let rename = || fs::rename(self.partial(body_id), self.record(id));
        rename().or_else(|_| private_directory(&self.shard(id.key[0])).and_then(|()| rename()))
    }

    pub fn sync_shard(&self, shard: u8) -> io::Result<()> {
        File::open(self.shard(shard)).map_or(Ok(()), |shard| shard.sync_all())
    }

    pub fn remove_partial_files(&self) {
        let body_id = |name: String| u64::from_str_radix(name.strip_suffix(PARTIAL)?, 16).ok();
        for body_id in names(&self.path.join("partial")).into_iter().flatten().filter_map(body_id) {
            drop(fs::remove_file(self.partial(body_id)));
        }
    }

    /// Two numbers that outlast the process, if they are there and whole.
    pub fn read_pair(&self, name: &str) -> Option<(u64, u64)> {
        let mut bytes = [0; 20];
        File::open(self.path.join(name)).ok()?.read_exact_at(&mut bytes, 0).ok()?;
        let (numbers, sum) = bytes.split_first_chunk::<16>()?;
        let both = u128::from_le_bytes(*numbers);
        (crc32fast::hash(numbers).to_le_bytes() == sum).then_some((both as u64, (both >> 64) as u64))
    }

    pub fn write_pair(&self, name: &str, (first, second): (u64, u64)) -> io::Result<()> {
        private_file().open(self.path.join(name))?.write_all_at(&pair(first, second), 0)
    }

    /// The time that entries aged by, and the wall's, when the store was last in use.
    pub fn read_clock(&self) -> Option<(Timestamp, Timestamp)> {
        self.read_pair(CLOCK).map(|(now, wall)| (Timestamp::from_millis(now), Timestamp::from_millis(wall)))
    }

    /// The seal repeats the times, so whoever rewrites only the pair breaks the seal.
    pub fn write_clock(&self, now: Timestamp, wall: Timestamp, seal: Seal) -> io::Result<File> {
        let mut sealed = Writer::default();
        sealed.u64(now.millis()).u64(wall.millis()).u64(seal.id).u64(seal.length).u64(seal.boot);
        let file = private_file().open(self.path.join(CLOCK))?;
        file.write_all_at(&[pair(now.millis(), wall.millis()), sealed.seal()].concat(), 0)?;
        Ok(file)
    }

    pub fn read_seal(&self) -> Option<Seal> {
        let mut bytes = [0; 64];
        File::open(self.path.join(CLOCK)).ok()?.read_exact_at(&mut bytes, 0).ok()?;
        let (pair, sealed) = bytes.split_first_chunk::<20>()?;
        let mut input = Reader::unseal(sealed)?;
        let times = input.array::<16>()?;
        let seal = Seal { id: input.u64()?, length: input.u64()?, boot: input.u64()? };
        pair.starts_with(&times).then_some(seal)
    }
}

/// A file that is not there is as good as removed.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path).map_err(|error| (error.kind(), error)) {
        Ok(()) | Err((ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory, _)) => Ok(()),
        Err((_, error)) => Err(error),
    }
}
