//! Finds the entries in memory by key. moka could, but each of its lookups follows a chain of pointers and queues
//! a note of the use, which over many keys is a fifth of a hit.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32};

use hashbrown::HashTable;
use parking_lot::RwLock;
use smallvec::SmallVec;

use crate::model::Entry;

const SHARDS: usize = 256;

/// The variants under one key, newest first. One that has none is not in the table.
#[derive(Default)]
pub struct Slot {
    pub variants: SmallVec<[Arc<Entry>; 1]>,
    /// How many KiB had been stored when moka last learnt that this slot is in use, and in which minute. Both wrap.
    pub reported_at: AtomicU32,
    pub reported_minute: AtomicU16,
    /// Some thread may have a copy of its entry.
    pub has_copies: AtomicBool,
}

impl Slot {
    fn key(&self) -> [u8; 16] {
        self.variants.first().map(|entry| entry.key.short()).unwrap_or_default()
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Shard(RwLock<HashTable<Slot>>);

/// Its closures run under a shard's lock, and must not come back to it.
pub struct Table {
    shards: Box<[Shard]>,
    hasher: foldhash::quality::RandomState,
}

impl Default for Table {
    fn default() -> Self {
        Self { shards: (0..SHARDS).map(|_| Shard::default()).collect(), hasher: Default::default() }
    }
}

impl Table {
    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    fn locate(&self, key: [u8; 16]) -> (u64, &RwLock<HashTable<Slot>>) {
        let hash = self.hasher.hash_one(key);
        // A shard's table goes by the lowest bits and the highest.
        (hash, &self.shards[(hash >> 32) as usize % SHARDS].0)
    }

    pub fn read<T>(&self, key: [u8; 16], read: impl FnOnce(Option<&Slot>) -> T) -> T {
        let (hash, shard) = self.locate(key);
        read(shard.read().find(hash, |slot| slot.key() == key))
    }

    /// `change` gets an empty slot where there is none.
    pub fn change<T>(&self, key: [u8; 16], change: impl FnOnce(&mut Slot) -> T) -> T {
        let (hash, shard) = self.locate(key);
        let mut shard = shard.write();
        let found = shard.find_entry(hash, |slot| slot.key() == key);
        let mut slot = found.map(|found| found.remove().0).unwrap_or_default();
        let changed = change(&mut slot);
        if !slot.variants.is_empty() {
            shard.insert_unique(hash, slot, |slot| self.hasher.hash_one(slot.key()));
        }
        changed
    }

    /// Every entry, with no lock held while it is looked at.
    pub fn entries(&self) -> impl Iterator<Item = Arc<Entry>> {
        self.shards.iter().flat_map(|shard| {
            shard.0.read().iter().flat_map(|slot| &slot.variants).cloned().collect::<Vec<_>>()
        })
    }
}
