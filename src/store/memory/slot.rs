//! What moka stores under a key: a [`Slot`] with the key's variants.
//!
//! moka frees a removed value late, when no thread can still be reading it. An entry must give its bytes back to the
//! budget at once, so a slot is changed and emptied in place, under its own lock.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use super::eviction::Placement;
use crate::model::{CacheKey, Entry, NoCacheReason};

/// Past this, a new variant pushes out the oldest.
const MAX_VARIANTS: usize = 128;

/// The variants of one key, newest first.
pub type Variants = SmallVec<[Arc<Entry>; 1]>;

/// With the counts of its `Arc` it takes 64 bytes, which is why it has no copy of its key or its weight.
#[derive(Default)]
pub struct Slot {
    pub variants: RwLock<Variants>,
    /// Some thread may have a hot copy of its entry.
    pub has_copies: AtomicBool,
    pub placement: Mutex<Placement>,
}

const _: () = assert!(size_of::<Slot>() <= 48);

impl Slot {
    /// `None` once it has been emptied.
    pub fn key(&self) -> Option<CacheKey> {
        self.variants.read().first().map(|entry| entry.key)
    }

    pub fn weight(&self) -> u64 {
        self.variants.read().iter().map(|entry| entry.weight()).sum()
    }

    pub fn holds_only_errors(&self) -> bool {
        self.variants.read().iter().all(|entry| entry.is_failure())
    }

    /// How long the slowest of its fetches took.
    pub fn cost(&self) -> Duration {
        self.variants.read().iter().map(|entry| entry.cost()).max().unwrap_or_default()
    }

    /// The hits on its variants since the last call.
    pub fn take_hits(&self) -> u8 {
        self.variants.read().iter().fold(0, |hits, entry| hits.saturating_add(entry.take_hits()))
    }
}

/// The variants that left a slot when another came in.
#[derive(Default)]
pub struct Displaced {
    /// These are obsolete, in every tier.
    pub replaced: Vec<Arc<Entry>>,
    /// These only did not fit, and may stay in the lower tiers.
    pub evicted: Vec<Arc<Entry>>,
}

/// Adds `entry` in place of its older version and of those that it `supersedes`, and keeps the variants within
/// `max_weight`. An error never replaces a good response that is still kept, nor an older response a newer one.
pub fn add_variant(
    variants: &mut Variants,
    entry: &Arc<Entry>,
    supersedes: impl Fn(&Entry) -> bool,
    max_weight: u64,
) -> Result<Displaced, NoCacheReason> {
    let is_replaced = |old: &Entry| old.id() == entry.id() || supersedes(old);
    for old in variants.iter().filter(|old| is_replaced(old)) {
        let is_usable = !old.freshness.is_error && entry.timing.response_time < old.freshness.discard_at;
        if entry.freshness.is_error && is_usable {
            return Err(NoCacheReason::Error);
        }
        if old.version() > entry.version() {
            return Err(NoCacheReason::Superseded);
        }
    }

    let mut displaced = Displaced::default();
    let mut weight = entry.weight();
    for old in std::mem::take(variants) {
        if is_replaced(&old) || variants.len() + 1 >= MAX_VARIANTS {
            displaced.replaced.push(old);
        } else if weight + old.weight() > max_weight {
            displaced.evicted.push(old);
        } else {
            weight += old.weight();
            variants.push(old);
        }
    }
    let newer = variants.partition_point(|old| old.version() > entry.version());
    variants.insert(newer, Arc::clone(entry));
    Ok(displaced)
}
