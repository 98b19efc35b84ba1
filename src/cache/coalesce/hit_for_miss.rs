//! [`HitForMiss`] remembers the cache keys whose last response could not be shared, so that their requests do not
//! wait for each other in vain. Varnish uses the same name; Pingora calls it the predictor.

use std::time::Duration;

use parking_lot::Mutex;

use crate::cache::CacheRequest;
use crate::model::Timestamp;

/// Keys that share a slot overwrite each other, which only loses a hint.
const SLOTS: usize = 4096;

/// What the last response for a key says about the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    /// Each request needs a fetch of its own.
    Uncacheable,
    /// The whole is too large to store, so a range is better forwarded as a range.
    TooLarge,
    /// A range has been forwarded, and the whole is about to be fetched in the background.
    WholeQueued,
}

impl Hint {
    fn lifetime(self) -> Duration {
        match self {
            Self::Uncacheable | Self::WholeQueued => Duration::from_secs(10),
            Self::TooLarge => Duration::from_secs(300),
        }
    }
}

#[derive(Clone, Copy)]
struct HintSlot {
    id: u64,
    hint: Hint,
    until: Timestamp,
}

pub struct HitForMiss(Box<[Mutex<Option<HintSlot>>]>);

impl Default for HitForMiss {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| Mutex::default()).collect())
    }
}

impl HitForMiss {
    pub fn get(&self, request: &CacheRequest, now: Timestamp) -> Option<Hint> {
        let id = id_of(request);
        let slot = (*self.slot(id).lock())?;
        (slot.id == id && now < slot.until).then_some(slot.hint)
    }

    pub fn set(&self, request: &CacheRequest, hint: Hint, now: Timestamp) {
        let id = id_of(request);
        *self.slot(id).lock() = Some(HintSlot { id, hint, until: now + hint.lifetime() });
    }

    pub fn clear(&self, request: &CacheRequest) {
        let id = id_of(request);
        self.slot(id).lock().take_if(|slot| slot.id == id);
    }

    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    fn slot(&self, id: u64) -> &Mutex<Option<HintSlot>> {
        &self.0[id as usize % SLOTS]
    }
}

/// What is true with credentials says nothing of requests without, though they may share a key.
fn id_of(request: &CacheRequest) -> u64 {
    request.key.prefix() ^ u64::from(request.caller.has_credentials())
}
