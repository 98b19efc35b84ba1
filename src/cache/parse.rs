//! Parsing a request's body without holding up hits. [`KnownDocuments`] keeps a GraphQL document from being parsed
//! twice, and a large body is parsed on another thread.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::UpstreamRequest;
use crate::rules::graphql::{DocumentHash, Documents, Operations};
use crate::rules::key::parsed_body::ParsedBody;

/// A new GraphQL document of this size takes about a millisecond.
const MAX_PARSED_INLINE: usize = 8 << 10;
/// The memory for one upstream's documents, which is enough for about 8,000 of them.
const MAX_DOCUMENT_BYTES: u64 = 2 << 20;
const DOCUMENT_OVERHEAD: usize = 220;

/// Bounds the threads, and the syntax trees in memory, of the whole process.
static LARGE_PARSES: Semaphore = Semaphore::const_new(2);

#[derive(Clone)]
pub struct KnownDocuments(moka::sync::Cache<DocumentHash, Operations>);

impl Default for KnownDocuments {
    fn default() -> Self {
        let weight = |_: &DocumentHash, operations: &Operations| {
            u32::try_from(DOCUMENT_OVERHEAD + operations.weight()).unwrap_or(u32::MAX)
        };
        // A new document must get in, or its persisted query would stay a write.
        let builder = moka::sync::Cache::builder().eviction_policy(moka::policy::EvictionPolicy::lru());
        Self(builder.max_capacity(MAX_DOCUMENT_BYTES).weigher(weight).build())
    }
}

impl Documents for KnownDocuments {
    fn get(&self, hash: &DocumentHash) -> Option<Operations> {
        self.0.get(hash)
    }

    fn insert(&self, hash: DocumentHash, operations: Operations) {
        self.0.insert(hash, operations);
    }
}

impl UpstreamRequest {
    /// Parses the body here and now, unless that has been done.
    pub fn parse_body(&mut self) {
        if self.parsed.is_none() {
            self.parsed = Some(Arc::new(ParsedBody::new(&self.view(), &self.backend.documents)));
        }
    }

    /// As `parse_body`, but on another thread if that would take long.
    pub async fn parse_body_in_turn(&mut self) {
        if self.body.len() > MAX_PARSED_INLINE && ParsedBody::is_costly(&self.view()) {
            let permit = LARGE_PARSES.acquire().await;
            let mut copy = self.deep_copy_with(self.method.clone(), self.body.clone());
            let parsing = tokio::task::spawn_blocking(move || {
                let _permit = permit;
                copy.parse_body();
                copy.parsed
            });
            self.parsed = parsing.await.ok().flatten();
        }
        self.parse_body();
    }
}
