//! Writes a record as the command's output arrives.

use std::io;
use std::os::unix::fs::FileExt;

use http::HeaderValue;
use nix::sys::resource::{Resource, getrlimit, rlim_t};

use super::invocation::Invocation;
use super::lock::RunLock;
use super::output::Stream;
use super::stored::EXIT_STATUS;
use super::{invocation, output, stored};
use crate::model::{CacheKey, Entry, Headers, ResourceId, Timestamp, Timing};
use crate::store::record::{BODY_START, BlockChecksummer, Prefix, encode_head};

pub struct RecordWriter<'a> {
    pub lock: &'a RunLock,
    pub invocation: &'a Invocation,
    started: Timestamp,
    summing: BlockChecksummer,
    length: u64,
}

impl<'a> RecordWriter<'a> {
    pub fn new(invocation: &'a Invocation, lock: &'a RunLock) -> Self {
        Self { lock, invocation, started: invocation::now(), summing: BlockChecksummer::default(), length: 0 }
    }

    /// After an error, what was added before can still be played.
    pub fn add(&mut self, stream: Stream, bytes: &[u8]) -> io::Result<()> {
        let frame = stream.frame(bytes);
        self.write(&frame, BODY_START + self.length)?;
        self.summing.add(&frame);
        self.length = self.summing.length;
        Ok(())
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let end = offset + bytes.len() as u64;
        if end > self.invocation.max_size {
            return Err(io::Error::other("the output is larger than --max-size"));
        }
        // A write past `ulimit -f` would be answered with a fatal signal.
        if getrlimit(Resource::RLIMIT_FSIZE).is_ok_and(|(limit, _)| end as rlim_t > limit) {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.lock.file.write_all_at(bytes, offset)
    }

    pub fn play(&self) -> io::Result<()> {
        output::play(stored::blocks(Prefix { body_id: 0, length: self.length }, &self.lock.file, None))
    }

    /// Makes the record whole. It is not synced: one that a crash tears fails its checksums.
    pub fn finish(&mut self, key: CacheKey, status: u8) -> io::Result<()> {
        let now = invocation::now();
        let program = std::path::Path::new(self.invocation.program()).file_name().unwrap_or_default();
        let entry = Entry {
            headers: Headers::new([(&EXIT_STATUS, &HeaderValue::from(u16::from(status)))]),
            timing: Timing { request_time: self.started, response_time: now, age_zero: now, revision: 0 },
            freshness: self.invocation.freshness(now),
            ..Entry::new(key, ResourceId { upstream: "run".into(), url: program.to_string_lossy().into() })
        };
        let sums = std::mem::take(&mut self.summing).finish();
        self.write(&[sums.0, encode_head(&entry)].concat(), BODY_START + self.length)?;
        self.write(&Prefix { body_id: entry.body_id, length: self.length }.encode(), 0)?;
        // The kernel's own stamp is coarser than the one that a hit leaves.
        drop(self.lock.file.set_modified(std::time::SystemTime::now()));
        Ok(())
    }
}
