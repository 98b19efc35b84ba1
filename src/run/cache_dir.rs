//! One command's files, in a directory that many processes share. A proxy never looks in `commands/`.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::lock::{LockWait, RunLock};
use super::stored::StoredRun;
use super::{Invocation, eviction};
use crate::model::{CacheKey, EntryId};
use crate::store::record::VERSION;

const MARKER: &str = "staleway-format-";
const RECORDS: &str = "records";
const FAILURE: &str = "failure";
const RECORD: &str = "entry";
pub const PARTIAL: &str = "partial";
const INPUT_DELAY: &str = "patience";

#[derive(Clone)]
pub struct CacheDir {
    root: PathBuf,
    records: PathBuf,
    /// The key, before the input enters it.
    pub command: CacheKey,
    pub max_size: u64,
}

pub fn default_directory() -> Option<PathBuf> {
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let usual = if cfg!(target_os = "macos") { "Library/Caches" } else { ".cache" };
    Some(named.or_else(|| Some(std::env::home_dir()?.join(usual)))?.join("staleway"))
}

pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).mode(0o600);
    options
}

/// Our files, each with the entry that it belongs to. No other name is ever changed or deleted.
pub fn files(records: &Path) -> io::Result<impl Iterator<Item = (EntryId, PathBuf)> + use<>> {
    Ok(fs::read_dir(records)?.filter_map(|file| {
        let path = file.ok()?.path();
        let id = EntryId::parse(path.file_name()?.to_str()?.split_once('.')?.0)?;
        [RECORD, PARTIAL, INPUT_DELAY, FAILURE].contains(&path.extension()?.to_str()?).then_some((id, path))
    }))
}

fn is_absent(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound
}

/// Refuses a directory in which another user could plant output, or which a later release has taken over.
fn check_trusted(root: &Path) -> io::Result<()> {
    let metadata = fs::metadata(root)?;
    if metadata.uid() != nix::unistd::geteuid().as_raw() || metadata.mode() & 0o022 != 0 {
        return Err(io::Error::other("another user can write to it"));
    }
    let version = |file: fs::DirEntry| file.file_name().to_str()?.strip_prefix(MARKER)?.parse::<u64>().ok();
    match fs::read_dir(root)?.flatten().filter_map(version).max() {
        Some(newer) if newer > VERSION.into() => Err(io::Error::other(format!(
            "a newer Staleway wrote it (format {newer}; this one reads up to {VERSION})"
        ))),
        _ => Ok(()),
    }
}

/// The commands' own directory in `directory`. It need not exist.
pub fn trusted_root(directory: Option<&Path>) -> io::Result<PathBuf> {
    let no_home = || io::Error::other("there is no home directory; name one with --disk");
    let root = directory.ok_or_else(no_home)?.join("commands");
    match check_trusted(&root) {
        Err(error) if !is_absent(&error) => Err(with_path(&root, &error)),
        _ => Ok(root),
    }
}

fn with_path(root: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", root.display()))
}

/// The files that hold results.
pub fn records(root: &Path) -> io::Result<Vec<(EntryId, PathBuf)>> {
    match files(&root.join(RECORDS)) {
        Ok(files) => Ok(files.filter(|(_, path)| path.extension().is_some_and(|it| it == RECORD)).collect()),
        Err(error) if is_absent(&error) => Ok(Vec::new()),
        Err(error) => Err(with_path(root, &error)),
    }
}

pub fn purge(root: &Path, should_remove: impl Fn(EntryId) -> bool) -> io::Result<()> {
    // Twice, for a run that was published while the first pass listed the files.
    let pass = || remove(&root.join(RECORDS), |id, _| should_remove(id));
    pass().and_then(|()| pass()).map_err(|error| with_path(root, &error))
}

fn remove(records: &Path, should_remove: impl Fn(EntryId, &Path) -> bool) -> io::Result<()> {
    let ignore_absent = |error: io::Error| if is_absent(&error) { Ok(()) } else { Err(error) };
    files(records).map_or_else(ignore_absent, |files| {
        let mut matching = files.filter(|(id, path)| should_remove(*id, path));
        matching.try_for_each(|(_, path)| fs::remove_file(path).or_else(ignore_absent))
    })
}

impl CacheDir {
    /// Writes nothing.
    pub fn open(invocation: &Invocation) -> io::Result<Self> {
        let root = trusted_root(invocation.directory.as_deref())?;
        Ok(Self {
            records: root.join(RECORDS),
            root,
            command: invocation.key()?,
            max_size: invocation.max_size,
        })
    }

    fn with_path(&self, error: &io::Error) -> io::Error {
        with_path(&self.root, error)
    }

    fn create(&self) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.records)?;
        check_trusted(&self.root)?;
        private_file().open(self.root.join(format!("{MARKER}{VERSION}"))).map(drop)
    }

    /// Each input is a variant of the command.
    fn id(&self, key: CacheKey) -> EntryId {
        EntryId { key: self.command.short(), variant: key.prefix() }
    }

    fn path(&self, key: CacheKey, extension: &str) -> PathBuf {
        self.records.join(format!("{}.{extension}", self.id(key)))
    }

    pub fn has(&self, key: CacheKey) -> bool {
        self.path(key, RECORD).exists()
    }

    pub fn find(&self, key: CacheKey) -> Option<StoredRun> {
        StoredRun::read(File::open(self.path(key, RECORD)).ok()?, key)
    }

    /// Waits for whoever is running the command now.
    pub fn lock(&self, key: CacheKey, pause: impl Fn() -> bool) -> io::Result<LockWait> {
        self.create()
            .and_then(|()| RunLock::wait(self.path(key, PARTIAL), pause))
            .map_err(|error| self.with_path(&error))
    }

    pub fn try_lock(&self, key: CacheKey) -> Option<RunLock> {
        self.create().ok()?;
        RunLock::attempt(self.path(key, PARTIAL))
    }

    /// A claim that nobody waits for.
    pub fn private_lock(&self) -> Option<RunLock> {
        self.create().ok()?;
        RunLock::attempt(self.path(self.command, &format!("{:x}.{PARTIAL}", fastrand::u64(..))))
    }

    /// The claim that another process took, and handed over as an open file.
    pub fn adopt(&self, key: CacheKey, file: File) -> RunLock {
        RunLock::new(file, self.path(key, PARTIAL))
    }

    /// A file with no name.
    pub fn temp_file(&self) -> io::Result<File> {
        self.private_lock()
            .ok_or_else(|| self.with_path(&io::Error::other("cannot make a file")))?
            .file
            .try_clone()
    }

    pub fn publish(&self, lock: &RunLock, key: CacheKey) {
        drop(fs::remove_file(self.path(key, FAILURE)));
        lock.move_to(self.path(key, RECORD));
        eviction::trim(&self.records, self.max_size);
    }

    /// Keeps the runs that are under way from storing their older results.
    pub fn cancel_running(&self, key: CacheKey) {
        let is_partial = |path: &Path| path.extension().is_some_and(|extension| extension == PARTIAL);
        drop(remove(&self.records, |id, path| id == self.id(key) && is_partial(path)));
    }

    pub fn purge(&self) -> io::Result<()> {
        purge(&self.root, |id| id.key == self.command.short())
    }

    /// Why the last refresh stored nothing, unless a result has been stored since.
    pub fn refresh_failure(&self, key: CacheKey) -> Option<String> {
        fs::read_to_string(self.path(key, FAILURE)).ok()
    }

    pub fn set_refresh_failure(&self, key: CacheKey, cause: &str) {
        let file = private_file().truncate(true).open(self.path(key, FAILURE));
        drop(file.and_then(|mut file| file.write_all(cause.as_bytes())));
    }

    /// How long the command's input took to arrive, if that was too long to wait for.
    pub fn input_delay(&self) -> Option<Duration> {
        fs::read_to_string(self.path(self.command, INPUT_DELAY)).ok()?.parse().ok().map(Duration::from_millis)
    }

    pub fn set_input_delay(&self, delay: Option<Duration>) {
        let path = self.path(self.command, INPUT_DELAY);
        let write =
            |delay: Duration| write!(private_file().truncate(true).open(&path)?, "{}", delay.as_millis());
        drop(delay.map_or_else(|| fs::remove_file(&path), write));
    }
}
