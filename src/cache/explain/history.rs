//! [`History`] remembers what last happened at each URL, for `explain`. It has a fixed number of slots, and URLs
//! that share a slot overwrite each other.

use std::hash::BuildHasher;

use parking_lot::Mutex;

use crate::cache::FillResult;
use crate::cache::fetch::refetch::Sighting;
use crate::model::{KeyPart, ResourceId, Timestamp};

const SLOTS: usize = 4096;

#[derive(Clone, Default)]
pub struct UrlHistory {
    pub fetch: Option<(Timestamp, FillResult)>,
    /// The last fetch that had an entry to replace.
    pub refresh: Option<(Timestamp, FillResult)>,
    /// The part by which the last miss differed from the URL's stored entries.
    pub parted_by: Option<KeyPart>,
    /// The last response that was fetched whole.
    pub sighting: Option<Sighting>,
}

#[derive(Default)]
struct HistorySlot {
    url_hash: u64,
    history: UrlHistory,
}

pub struct History {
    slots: Box<[Mutex<Option<Box<HistorySlot>>>]>,
    hasher: foldhash::quality::RandomState,
}

impl Default for History {
    fn default() -> Self {
        Self { slots: (0..SLOTS).map(|_| Mutex::default()).collect(), hasher: Default::default() }
    }
}

#[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
impl History {
    pub fn update(&self, resource: &ResourceId, change: impl FnOnce(&mut UrlHistory)) {
        let url_hash = self.hasher.hash_one(resource);
        let mut slot = self.slots[url_hash as usize % SLOTS].lock();
        let slot = slot.get_or_insert_default();
        if slot.url_hash != url_hash {
            **slot = HistorySlot { url_hash, history: UrlHistory::default() };
        }
        change(&mut slot.history);
    }

    pub fn get(&self, resource: &ResourceId) -> UrlHistory {
        let url_hash = self.hasher.hash_one(resource);
        match &*self.slots[url_hash as usize % SLOTS].lock() {
            Some(slot) if slot.url_hash == url_hash => slot.history.clone(),
            _ => UrlHistory::default(),
        }
    }
}
