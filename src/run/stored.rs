//! A record that has been checked from end to end, so that no part of a damaged one is replayed.

use std::fs::File;
use std::io;
use std::time::SystemTime;

use http::HeaderName;

use super::{Termination, output};
use crate::model::{CacheKey, Entry};
use crate::store::record::{BLOCK, Prefix, Sums};

pub const EXIT_STATUS: HeaderName = HeaderName::from_static("staleway-exit-status");

pub struct StoredRun {
    pub entry: Entry,
    pub status: u8,
    file: File,
    prefix: Prefix,
    sums: Sums,
}

pub fn blocks(prefix: Prefix, file: &File, sums: Option<&Sums>) -> impl Iterator<Item = io::Result<Vec<u8>>> {
    (0..prefix.length.div_ceil(BLOCK)).map(move |index| prefix.read_block(file, index, sums))
}

pub fn exit_status(entry: &Entry) -> Option<u8> {
    std::str::from_utf8(&entry.headers.get(&EXIT_STATUS)?).ok()?.parse().ok()
}

impl StoredRun {
    pub fn read(file: File, key: CacheKey) -> Option<Self> {
        let prefix = Prefix::read(&file).ok()?;
        let entry = prefix.read_head(&file).ok().filter(|entry| entry.key == key)?;
        let status = exit_status(&entry)?;
        let sums = prefix.read_sums(&file).ok()?;
        let is_whole = blocks(prefix, &file, Some(&sums)).all(|block| block.is_ok());
        is_whole.then_some(Self { entry, status, file, prefix, sums })
    }

    pub fn replay(&self) -> Termination {
        drop(self.file.set_modified(SystemTime::now()));
        match output::play(blocks(self.prefix, &self.file, Some(&self.sums))) {
            Ok(()) => Termination::Status(self.status),
            Err(error) => output::report_write_error(&error),
        }
    }
}
