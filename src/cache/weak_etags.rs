//! A decoded body gets a weak ETag, which the upstream would refuse in `If-Match`. [`WeakenedEtags`] remembers those
//! tags, and [`restore`] gives the upstream its own back.
//!
//! Some APIs send weak tags themselves and expect them in `If-Match`, so a weak tag is changed only on evidence.

use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::{HeaderValue, Method, header};

use super::{Cache, CacheRequest, UpstreamRequest};
use crate::http::fields;
use crate::rules::key::query;

/// Tags that share a slot overwrite each other.
const SLOTS: usize = 16_384;

/// Hashes of one upstream's paths, each with a weak tag that was sent for it.
#[derive(Default)]
pub struct WeakenedEtags {
    hasher: RandomState,
    slots: OnceLock<Box<[AtomicU64]>>,
}

impl WeakenedEtags {
    pub fn insert(&self, target: &str, weak: &[u8]) {
        let (hash, slot) = self.locate(target, weak);
        // Reading first keeps the cache line shared between the cores that serve one response.
        if slot.load(Relaxed) != hash {
            slot.store(hash, Relaxed);
        }
    }

    fn contains(&self, target: &str, weak: &[u8]) -> bool {
        let (hash, slot) = self.locate(target, weak);
        slot.load(Relaxed) == hash
    }

    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    fn locate(&self, target: &str, weak: &[u8]) -> (u64, &AtomicU64) {
        let hash = self.hasher.hash_one((query::split(target).0, weak));
        let slots = self.slots.get_or_init(|| (0..SLOTS).map(|_| AtomicU64::default()).collect());
        (hash, &slots[hash as usize % SLOTS])
    }
}

pub async fn restore(cache: &Cache, request: &mut UpstreamRequest) {
    let has_weak_tag = fields::members(&request.headers, header::IF_MATCH).any(|tag| tag.starts_with(b"W/"));
    if !has_weak_tag || request.is_signed() {
        return;
    }
    // The entry is evidence too, where the tag came from another instance or from before a restart.
    let get = CacheRequest::from(request.deep_copy_with(Method::GET, Bytes::new()));
    let entry = cache.entries.find_in_tiers(&get, &request.redis_budget).await;
    let encoded = entry.filter(|entry| entry.coding.is_some());
    let stored_tag = encoded.as_ref().and_then(|entry| entry.headers.get(&header::ETAG));

    let weakened = &request.backend.weakened_etags;
    let tags = fields::members(&request.headers, header::IF_MATCH).map(|tag| match tag.strip_prefix(b"W/") {
        Some(strong) if stored_tag.as_deref() == Some(strong) || weakened.contains(&request.target, tag) => {
            strong
        }
        _ => tag,
    });
    if let Ok(restored) = HeaderValue::from_bytes(&tags.collect::<Vec<_>>().join(&b", "[..])) {
        request.headers.insert(header::IF_MATCH, restored);
    }
}
