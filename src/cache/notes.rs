//! What recent responses taught about their keys, so that requests do not wait in line for what they cannot share.

use std::time::Duration;

use parking_lot::Mutex;

use super::CacheRequest;
use crate::model::Timestamp;

/// Keys that land on one slot overwrite each other, which only loses a hint.
const SLOTS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    /// Each request needs a fetch of its own.
    Unshared,
    /// Ranges are better forwarded than cut from the whole.
    TooLarge,
}

#[derive(Clone, Copy)]
struct Note {
    subject: u64,
    hint: Hint,
    until: Timestamp,
}

pub struct Notes(Box<[Mutex<Option<Note>>]>);

impl Default for Notes {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| Mutex::default()).collect())
    }
}

impl Notes {
    /// What is true with credentials says nothing of requests without, though they may share a key.
    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    fn slot(&self, ask: &CacheRequest) -> (u64, &Mutex<Option<Note>>) {
        let subject = ask.key.prefix() ^ u64::from(ask.caller.has_credentials());
        (subject, &self.0[subject as usize % SLOTS])
    }

    pub fn get(&self, ask: &CacheRequest, now: Timestamp) -> Option<Hint> {
        let (subject, slot) = self.slot(ask);
        slot.lock().filter(|note| note.subject == subject && now < note.until).map(|note| note.hint)
    }

    pub fn set(&self, ask: &CacheRequest, hint: Hint, now: Timestamp) {
        let lasts = Duration::from_secs(if hint == Hint::TooLarge { 300 } else { 10 });
        let (subject, slot) = self.slot(ask);
        *slot.lock() = Some(Note { subject, hint, until: now + lasts });
    }

    pub fn clear(&self, ask: &CacheRequest) {
        let (subject, slot) = self.slot(ask);
        slot.lock().take_if(|note| note.subject == subject);
    }
}
