//! A [`CallLog`] keeps the times of a `rate_limit`'s latest calls, so that a restart does not forget them.
//!
//! Its file is an array of 8-byte little-endian timestamps, with one slot for each call that the rate allows. A new
//! call overwrites the oldest. Zero is an empty slot.

use std::collections::{BTreeMap, VecDeque};
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::directory::private_file;
use crate::model::Timestamp;

const SLOT_BYTES: usize = 8;

pub struct CallLog {
    path: Arc<PathBuf>,
    /// The slots' numbers, oldest first.
    slots: Mutex<VecDeque<u32>>,
    unwritten: Arc<Mutex<Unwritten>>,
}

/// The calls that wait for the file. One task at a time writes them, so a hung disk holds one thread.
#[derive(Default)]
struct Unwritten {
    by_slot: BTreeMap<u32, Timestamp>,
    has_writer: bool,
}

impl CallLog {
    /// Also gives the times of the latest `calls` calls, oldest first. A file that cannot be read holds none.
    pub(super) fn open(path: PathBuf, calls: u32) -> (Self, Vec<Timestamp>) {
        let bytes = fs::read(&path).unwrap_or_default();
        let mut times: Vec<u64> =
            bytes.as_chunks::<SLOT_BYTES>().0.iter().copied().map(u64::from_le_bytes).collect();
        times.resize(times.len().max(calls as usize), 0);
        let mut slots: Vec<(u64, u32)> = times.into_iter().zip(0..).collect();
        slots.sort_unstable();
        let latest = slots.iter().skip(slots.len() - calls as usize).filter(|(time, _)| *time > 0);
        let latest = latest.map(|(time, _)| Timestamp::from_millis(*time)).collect();
        let slots = Mutex::new(slots.into_iter().map(|(_, slot)| slot).collect());
        (Self { path: Arc::new(path), slots, unwritten: Arc::default() }, latest)
    }

    /// Writes in the background. A failure loses only what a restart would remember.
    pub fn append(&self, now: Timestamp) {
        let mut slots = self.slots.lock();
        let Some(slot) = slots.pop_front() else { return };
        slots.push_back(slot);
        let mut unwritten = self.unwritten.lock();
        unwritten.by_slot.insert(slot, now);
        if !std::mem::replace(&mut unwritten.has_writer, true) {
            let path = Arc::clone(&self.path);
            let unwritten = Arc::clone(&self.unwritten);
            tokio::task::spawn_blocking(move || write_calls(&path, &unwritten));
        }
    }
}

/// Blocks until no call waits.
fn write_calls(path: &Path, unwritten: &Mutex<Unwritten>) {
    loop {
        let mut waiting = unwritten.lock();
        let Some((slot, time)) = waiting.by_slot.pop_first() else {
            waiting.has_writer = false;
            return;
        };
        drop(waiting);
        let offset = u64::from(slot) * SLOT_BYTES as u64;
        let written = private_file()
            .open(path)
            .and_then(|file| file.write_all_at(&time.millis().to_le_bytes(), offset));
        if let Err(error) = written {
            tracing::debug!("cannot note a call in {}: {error}", path.display());
        }
    }
}
