//! The cache: it answers reads from stored entries, fetches what is missing, and invalidates after writes. It knows
//! no sockets, and reaches each upstream through that upstream's [`Backend`].
//!
//! [`Cache`] is the only way in. It owns one part for each job:
//!
//! - `Entries` finds the stored entry for a request (`lookup`), and `read` goes on from there.
//! - The `Coalescer` folds concurrent fetches into one (`coalesce`), whose stages are in `fetch`.
//! - The `Refresher` runs refreshes that no client waits for (`refresh`).
//! - `Lists` refreshes paged lists and patches them after a write (`lists`).
//! - `History` remembers what last happened at a URL (`explain`).
//! - `Tasks` owns the work that outlives a request.
//!
//! The coalescer's lock is taken before any of the store's. No lock is held across an await, except a list's.

mod body;
mod client_token;
mod coalesce;
mod explain;
mod fetch;
mod jsonrpc;
mod limits;
mod lists;
mod lookup;
mod origin;
mod parse;
mod read;
mod refresh;
mod request;
mod response;
#[cfg(test)]
mod simulation;
mod tasks;
mod weak_etags;
mod write;

use std::sync::{Arc, Weak};

use bytes::Bytes;
use http::Response;

use self::body::Buffered;
pub use self::body::decode;
pub use self::client_token::{ClientToken, RefusedTokens};
use self::coalesce::Coalescer;
pub use self::explain::Explanation;
use self::explain::History;
pub use self::fetch::{FillError, FillResult};
use self::limits::share::Descriptors;
use self::lists::Lists;
use self::lookup::Entries;
pub use self::origin::{
    Backend, CallSpan, HealthProbe, Origin, OriginRequest, Payload, Purpose, Resendable, UrlHealth,
    offline_origin,
};
use self::refresh::Refresher;
pub use self::refresh::{PoolUse, WarmResult, WarmTarget};
pub use self::request::{CacheRequest, ClientHost, ConnectionLogin, KeyedRequest, UpstreamRequest};
pub use self::response::{CacheError, CacheResponse, ResponseBody};
use self::tasks::Tasks;
use crate::config::Config;
use crate::http::directives::RequestCacheControl;
use crate::model::{
    BoxBody, Clock, FetchError, NoCacheReason, Outcome, RedisTimeBudget, StoredBody, Timestamp,
};
use crate::rules::errors;
use crate::store::Store;
use crate::telemetry::Telemetry;

pub struct Cache {
    pub clock: Arc<dyn Clock>,
    pub store: Arc<Store>,
    pub telemetry: Telemetry,
    entries: Entries,
    coalescer: Coalescer,
    refresher: Refresher,
    lists: Lists,
    history: History,
    descriptors: Arc<Descriptors>,
    tasks: Arc<Tasks>,
}

/// What the cache is doing right now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Activity {
    /// Fetches under way.
    pub fetches: usize,
    /// Clients that wait for the head of a fetched response.
    pub waiters: usize,
    /// Background refreshes, queued or running.
    pub refreshes: usize,
    /// Bytes counted against `store.memory`.
    pub memory: u64,
}

impl Cache {
    pub fn new(config: &Config, clock: Arc<dyn Clock>, store: Arc<Store>, telemetry: Telemetry) -> Arc<Self> {
        let tasks = Arc::new(Tasks::default());
        Arc::new(Self {
            entries: Entries::new(Arc::clone(&store), Arc::clone(&clock)),
            coalescer: Coalescer::default(),
            refresher: Refresher::new(config.refresh, Arc::clone(&tasks)),
            lists: Lists::default(),
            history: History::default(),
            descriptors: Descriptors::of_process(),
            clock,
            store,
            telemetry,
            tasks,
        })
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// A fresh or stale hit that needs no wait and leaves nothing else to do. `None` means that the request needs `read`.
    pub fn fresh(
        &self,
        request: KeyedRequest<'_>,
        backend: &Backend,
        cache_control: &RequestCacheControl,
    ) -> Option<CacheResponse> {
        self.entries.quick_hit(request, backend, cache_control)
    }

    /// Answers a cacheable read from any tier, or by a fetch.
    pub async fn read(self: &Arc<Self>, request: &Arc<CacheRequest>) -> Result<CacheResponse, CacheError> {
        read::read(self, request).await
    }

    /// Sends a write. Once sent it outlives its client, and it resolves only when what it changed is purged.
    pub async fn write(
        self: &Arc<Self>,
        request: Arc<UpstreamRequest>,
        payload: Payload,
    ) -> Result<Response<BoxBody>, FetchError> {
        write::write(self, request, payload).await
    }

    /// Makes the tags in a request's `If-Match` strong again, where decoding made them weak.
    pub async fn restore_etags(&self, request: &mut UpstreamRequest) {
        weak_etags::restore(self, request).await;
    }

    /// Sends a read that the cache has no part in. It ends with its client.
    pub async fn forward(
        &self,
        request: &Arc<UpstreamRequest>,
        payload: Payload,
    ) -> Result<Response<BoxBody>, FetchError> {
        let _fetch = self.tasks.fetches.enter();
        let mut call = OriginRequest::new(Arc::clone(request), request.view().caller(), payload);
        // The steps of a login cannot be repeated, and it holds at one URL only.
        if request.may_hide_write() || request.is_on_login_connection() {
            call.purpose = Purpose::Write;
        }
        let response = request.backend.call(call).await?.response;
        if errors::is_refusal(response.status()) && request.policy.cache {
            Box::pin(fetch::refusal::after_bypass(self, request, response.status(), response.headers()))
                .await;
        }
        Ok(response)
    }

    /// For `--offline`: the request's entry, however old it is and whatever has been written since.
    pub async fn replay(&self, request: &CacheRequest) -> Option<CacheResponse> {
        let entry = self.entries.find_in_tiers(request, &request.redis_budget).await?;
        let now = self.now();
        Some(CacheResponse::from_entry(&entry, Outcome::Replayed { ttl: entry.ttl(now) }, now))
    }

    /// Gives a JSON-RPC reply the `id` of `request`. `None` if that cannot be done. Other responses stay as they are.
    pub async fn with_own_id(
        &self,
        request: &CacheRequest,
        response: CacheResponse,
    ) -> Result<Option<CacheResponse>, FetchError> {
        jsonrpc::with_own_id(&self.store, request, response).await
    }

    /// Reads up to `limit` bytes of `body` into memory that is counted against the budget.
    pub async fn buffer(&self, body: BoxBody, limit: u64) -> Result<Buffered, FetchError> {
        body::buffer(&self.store, body, limit, body::Priority::SpareOnly).await
    }

    /// The content in one piece.
    pub fn flatten(&self, content: &StoredBody) -> Result<Bytes, NoCacheReason> {
        body::flatten(&self.store, content, body::Priority::SpareOnly)
    }

    /// Fetches a request's entry now unless it is fresh, behind clients in the upstream's queue.
    pub async fn warm(self: Arc<Self>, request: Arc<CacheRequest>) -> WarmResult {
        refresh::warm::once(&self, &request).await
    }

    /// Keeps the entries of `targets` fresh, for as long as someone else holds any of them.
    pub async fn keep_warm(self: Arc<Self>, targets: Vec<Weak<WarmTarget>>) {
        refresh::warm::keep(&self, &targets).await;
    }

    /// What the cache can tell about a request without answering it.
    pub async fn look_into(&self, request: &CacheRequest) -> Explanation {
        explain::explain(self, request).await
    }

    /// For a shutdown: waits for the work that has outlived its clients.
    pub async fn drain(&self) {
        self.tasks.drain().await;
    }

    /// Carries out the purges of the writes that were still under way when the workers stopped.
    pub async fn finish_dropped_writes(&self) {
        let purges = std::mem::take(&mut *self.tasks.owed_purges.lock());
        if !purges.is_empty() {
            tracing::warn!(
                "stopping before every write was answered; invalidating what those may have changed"
            );
            self.store.purge(&purges, &RedisTimeBudget::default()).await;
        }
    }

    pub fn pool_use(&self) -> PoolUse {
        self.refresher.usage()
    }

    pub fn activity(&self) -> Activity {
        let PoolUse { queued, running, .. } = self.refresher.usage();
        Activity {
            fetches: self.tasks.fetches.get(),
            waiters: self.tasks.waiting.get(),
            refreshes: queued + running,
            memory: self.store.memory_use().used,
        }
    }
}
