//! `Reloading` holds a value that is built from files, and builds it again when a `FileVersion` changes. A
//! failed build keeps the last good value, so a certificate rotation that is half written does no harm.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::SetupError;

pub struct Reloading<T> {
    files: Vec<PathBuf>,
    build: Box<dyn Fn() -> Result<T, SetupError> + Send + Sync>,
    loaded: Mutex<Loaded<T>>,
}

struct Loaded<T> {
    /// The files as they were at the last attempt to build. `None` stands for a missing file.
    versions: Vec<Option<FileVersion>>,
    value: T,
}

#[derive(PartialEq, Eq)]
struct FileVersion {
    /// Changes when a link or a rename swaps the file.
    inode: u64,
    length: u64,
    changed_seconds: i64,
    changed_nanos: i64,
}

impl<T: Clone> Reloading<T> {
    pub fn new(
        files: Vec<PathBuf>,
        build: impl Fn() -> Result<T, SetupError> + Send + Sync + 'static,
    ) -> Result<Self, SetupError> {
        // The versions are read first, so that a change during the build is noticed later.
        let versions = read_versions(&files);
        let value = build()?;
        Ok(Self { files, build: Box::new(build), loaded: Mutex::new(Loaded { versions, value }) })
    }

    /// The value for the files as they are now. It costs one `stat` a file, which is little beside a handshake.
    pub fn current(&self) -> T {
        let versions = read_versions(&self.files);
        let mut loaded = self.loaded.lock();
        if loaded.versions != versions {
            loaded.versions = versions;
            match (self.build)() {
                Ok(value) => {
                    tracing::info!(files = ?self.files, "reloaded the changed certificates");
                    loaded.value = value;
                }
                Err(error) => tracing::warn!("keeping the previous certificates: {error}"),
            }
        }
        loaded.value.clone()
    }
}

fn read_versions(files: &[PathBuf]) -> Vec<Option<FileVersion>> {
    files.iter().map(|path| read_version(path)).collect()
}

fn read_version(path: &Path) -> Option<FileVersion> {
    let file = fs::metadata(path).ok()?;
    Some(FileVersion {
        inode: file.ino(),
        length: file.len(),
        changed_seconds: file.ctime(),
        changed_nanos: file.ctime_nsec(),
    })
}
