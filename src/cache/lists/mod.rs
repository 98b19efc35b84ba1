//! Lists, which are kept current as a whole.
//!
//! A `PageChain` follows the stored pages of a paged list, and `page_refresh` replaces them all in one step. `patch`
//! applies a write to the stored copies of a collection. [`Lists`] holds what these share.

pub mod page_chain;
pub mod page_refresh;
pub mod patch;

use std::collections::HashMap;
use std::hash::BuildHasher;

use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, MutexGuard};

use super::coalesce::FlightKey;
use crate::model::{CacheKey, ResourceId};
use crate::store::PurgeEpoch;

/// Lists that share a lock are patched one after the other, which only costs time.
const PATCH_LOCKS: usize = 256;

pub struct Lists {
    /// The page refreshes under way, by their first pages, with the purge epoch at which each began.
    refreshing: Mutex<HashMap<FlightKey, PurgeEpoch>>,
    patch_locks: [AsyncMutex<()>; PATCH_LOCKS],
    hasher: foldhash::quality::RandomState,
}

impl Default for Lists {
    fn default() -> Self {
        Self {
            refreshing: Mutex::default(),
            patch_locks: std::array::from_fn(|_| AsyncMutex::default()),
            hasher: Default::default(),
        }
    }
}

impl Lists {
    /// The purge epochs at which the page refreshes with the first page `key` began.
    fn epochs_of(&self, key: &CacheKey) -> Vec<PurgeEpoch> {
        let refreshing = self.refreshing.lock();
        refreshing.iter().filter(|(first, _)| first.key == *key).map(|(_, epoch)| *epoch).collect()
    }

    /// Keeps this instance's other writes from patching the list.
    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    async fn lock(&self, list: &ResourceId) -> MutexGuard<'_, ()> {
        self.patch_locks[self.hasher.hash_one(list) as usize % PATCH_LOCKS].lock().await
    }
}
