//! A [`ClientToken`] is a verified JWT that was taken out of a request, and is put back when that is sent.
//! [`RefusedTokens`] are those that the upstream has refused.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use http::HeaderValue;

use super::UpstreamRequest;
use crate::model::Fingerprint;

/// Only a token with a valid signature can take a place, and the oldest is forgotten first.
const MAX_REFUSED: u64 = 50_000;

#[derive(Clone)]
pub struct ClientToken {
    pub header: HeaderValue,
    pub digest: blake3::Hash,
    /// To explain a miss with.
    pub claims: Arc<Fingerprint>,
    pub refused: Arc<RefusedTokens>,
}

impl UpstreamRequest {
    /// The upstream has refused its credentials. If those are a verified token, that no longer uses the cache.
    pub fn note_refusal(&self) {
        if let Some(token) = &self.client_token {
            token.refused.digests.insert(token.digest, ());
            token.refused.has_any.store(true, Relaxed);
        }
    }
}

pub struct RefusedTokens {
    digests: moka::sync::Cache<blake3::Hash, ()>,
    /// Spares a hit the lookup.
    has_any: AtomicBool,
}

impl Default for RefusedTokens {
    fn default() -> Self {
        let builder = moka::sync::Cache::builder().eviction_policy(moka::policy::EvictionPolicy::lru());
        Self { digests: builder.max_capacity(MAX_REFUSED).build(), has_any: false.into() }
    }
}

impl RefusedTokens {
    pub fn contains(&self, digest: &blake3::Hash) -> bool {
        self.has_any.load(Relaxed) && self.digests.contains_key(digest)
    }
}
