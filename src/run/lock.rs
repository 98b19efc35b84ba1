//! The right to run a command: a lock on the very file that its record is written to.
//!
//! The kernel frees the lock of a killed process. Those who wait hold the file open, so they can read the result
//! even if it is a failure that is never stored. Whoever deletes the file keeps that run from being stored.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::cache_dir::{PARTIAL, private_file};

pub struct RunLock {
    pub file: File,
    /// `None` once the file is no longer ours to delete.
    path: Mutex<Option<PathBuf>>,
}

pub enum LockWait {
    Acquired(RunLock),
    /// What another process left of its run.
    Finished(File),
    /// The wait was broken off.
    Cancelled,
}

fn is_at(file: &File, path: &Path) -> bool {
    let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
    matches!((file.metadata().map(identity), fs::metadata(path).map(identity)), (Ok(a), Ok(b)) if a == b)
}

impl RunLock {
    pub fn new(file: File, path: PathBuf) -> Self {
        Self { file, path: Mutex::new(Some(path)) }
    }

    /// `pause` passes a moment, and says whether to go on waiting.
    pub fn wait(path: PathBuf, pause: impl Fn() -> bool) -> io::Result<LockWait> {
        let file = private_file().open(&path)?;
        loop {
            match file.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(error),
                Err(TryLockError::WouldBlock) if pause() => {}
                Err(TryLockError::WouldBlock) => return Ok(LockWait::Cancelled),
            }
        }
        if !is_at(&file, &path) {
            file.unlock()?;
            return Ok(LockWait::Finished(file));
        }
        file.set_len(0)?;
        Ok(LockWait::Acquired(Self::new(file, path)))
    }

    pub fn attempt(path: PathBuf) -> Option<Self> {
        let file = private_file().open(&path).ok()?;
        (file.try_lock().is_ok() && is_at(&file, &path) && file.set_len(0).is_ok())
            .then(|| Self::new(file, path))
    }

    fn take_path(&self, path: &mut Option<PathBuf>) -> Option<PathBuf> {
        path.take().filter(|path| is_at(&self.file, path))
    }

    pub fn move_to(&self, destination: PathBuf) {
        if let Some(path) = self.take_path(&mut self.path.lock())
            && fs::rename(&path, destination).is_err()
        {
            drop(fs::remove_file(path));
        }
        drop(self.file.unlock());
    }

    /// Lets those who wait run the command themselves. This run can still be stored.
    pub fn release_waiters(&self) {
        let mut held = self.path.lock();
        *held = self.take_path(&mut held).map(|path| {
            let aside = path.with_extension(format!("{:x}.{PARTIAL}", fastrand::u64(..)));
            if fs::rename(&path, &aside).is_ok() { aside } else { path }
        });
        drop(self.file.unlock());
    }

    pub fn abandon(&self) {
        if let Some(path) = self.take_path(&mut self.path.lock()) {
            drop(fs::remove_file(path));
            drop(self.file.unlock());
        }
    }

    /// Another process has the open file now, and with it the lock.
    pub fn hand_over(self) {
        *self.path.lock() = None;
    }
}

impl Drop for RunLock {
    fn drop(&mut self) {
        self.abandon();
    }
}
