//! Keeps the directory within its size. A file's modification time is its last use.

use std::fs::{self, File};
use std::path::Path;

use super::cache_dir::{PARTIAL, files};

/// Bounds the time that this takes, which each miss pays.
const MAX_FILES: usize = 10_000;
const DISK_BLOCK: u64 = 4096;

pub fn trim(records: &Path, max_size: u64) {
    let measure = |(_, path)| {
        let metadata = fs::metadata(&path).ok()?;
        Some((metadata.modified().ok()?, metadata.len().next_multiple_of(DISK_BLOCK), path))
    };
    let mut files: Vec<_> = files(records).into_iter().flatten().filter_map(measure).collect();
    files.retain(|(_, _, path)| !is_being_written(path));
    files.sort_unstable();
    let mut size = files.iter().map(|(_, size, _)| size).sum::<u64>();
    let mut count = files.len();
    for (_, length, path) in files {
        if size <= max_size && count <= MAX_FILES {
            break;
        }
        drop(fs::remove_file(path));
        size -= length;
        count -= 1;
    }
}

fn is_being_written(path: &Path) -> bool {
    // An empty one may be about to be locked, and our own lock would get in the way.
    let is_held =
        |file: File| file.metadata().is_ok_and(|it| it.len() > 0) && file.try_lock_shared().is_err();
    path.extension().is_some_and(|extension| extension == PARTIAL) && File::open(path).is_ok_and(is_held)
}
