//! [`ProxyState`], which the services of all connections share.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};

use super::Router;
use crate::cache::Cache;
use crate::telemetry::Telemetry;

/// The cache, which lasts as long as the process, and the router, which a reload replaces.
pub struct ProxyState {
    cache: Arc<Cache>,
    router: ArcSwap<Router>,
}

impl ProxyState {
    pub fn new(cache: Arc<Cache>, router: Router) -> Arc<Self> {
        Arc::new(Self { cache, router: ArcSwap::from_pointee(router) })
    }

    pub fn router(&self) -> Arc<Router> {
        self.router.load_full()
    }

    /// The current router, for a brief use. Unlike `router`, this writes to no shared reference count.
    pub(super) fn borrow_router(&self) -> Guard<Arc<Router>> {
        self.router.load()
    }

    pub(super) fn telemetry(&self) -> &Telemetry {
        &self.cache.telemetry
    }

    /// Replaces the router. Requests in progress keep the route that they were given.
    pub fn switch_to(&self, router: Router) {
        self.router.store(Arc::new(router));
    }

    /// Whether each `warm` path of the current router has been tried.
    pub fn is_warm(&self) -> bool {
        self.router.load().warmed.iter().all(|target| target.was_tried())
    }

    /// Keeps the `warm` paths of the current router fresh, until that router is dropped.
    pub fn keep_warm(&self) -> impl Future<Output = ()> + use<> {
        let targets = self.router.load().warmed.iter().map(Arc::downgrade).collect();
        Arc::clone(&self.cache).keep_warm(targets)
    }
}
