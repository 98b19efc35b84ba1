//! [`CacheUse`] says what the cache did for one request, beyond its `Outcome`. A [`Cause`] says why that was no hit.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{EntryId, KeyPart, Variant};

#[derive(Debug, Default)]
pub struct CacheUse {
    /// The entry that answered, or that the response was stored as.
    pub entry: Option<EntryId>,
    /// The entry's route, if it is known already.
    pub route: Option<RouteId>,
    /// The wait that the client was spared.
    pub saved: Duration,
    /// The request made no call to the upstream, and started no refresh.
    pub saved_call: bool,
    /// The response is stale, and its entry's last fetch had failed.
    pub hid_failure: bool,
    pub cause: Option<Box<Cause>>,
}

/// Why a request found no entry, or got no response. It holds names, and never a value.
#[derive(Clone, Debug)]
pub enum Cause {
    /// The URL has an entry whose cache key differs by this part.
    KeyDiffers(KeyPart),
    /// The URL has entries under other cache keys.
    OtherKeys,
    /// No variant fits the request. This is one of those that are stored.
    Varies(Box<Variant>),
    /// Its entry is stale, and the response forbids serving it so.
    MustRevalidate,
    /// The last response for its key was too large to store.
    TooLarge,
    /// The URL had an entry before.
    Removed,
    /// The proxy sent an error of its own: RFC 9209's name for it, and a sentence.
    Problem(&'static str, Arc<str>),
}

/// Where a path's pattern is counted, among those of its upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteId {
    pub slot: u16,
    /// Tells the slot's present pattern from those that it had before. It is never zero.
    pub generation: u16,
}

/// Holds an entry's [`RouteId`], so that a hit need not work out its path's pattern.
#[derive(Debug, Default)]
pub struct RouteCell(AtomicU32);

impl RouteCell {
    pub fn get(&self) -> Option<RouteId> {
        let bits = self.0.load(Relaxed);
        (bits != 0).then_some(RouteId { slot: (bits >> 16) as u16, generation: bits as u16 })
    }

    pub fn set(&self, id: RouteId) {
        self.0.store(u32::from(id.slot) << 16 | u32::from(id.generation), Relaxed);
    }
}

impl Clone for RouteCell {
    fn clone(&self) -> Self {
        Self(self.0.load(Relaxed).into())
    }
}
