//! The stack of tower services that answers a client connection.
//!
//! [`Services`] builds one stack for each connection, and [`handler`] adapts it to the server.

use std::cell::RefCell;
use std::sync::Arc;

use tower::{Layer, Service};

use crate::cache::Cache;
use crate::proxy::dev::{self, DevLayer, DevService};
use crate::proxy::intercept::{InterceptLayer, InterceptService, Interceptor};
use crate::proxy::{CacheService, Peer, ProxyState, RouterLayer, RouterService};
use crate::recording::{RecordingService, Session};

pub struct Services {
    pub cache: Arc<Cache>,
    pub state: Arc<ProxyState>,
    /// `None` unless `intercept` is on.
    pub interceptor: Option<Arc<Interceptor>>,
}

impl Services {
    /// The outermost layer of every stack.
    pub fn intercepting<S>(&self, peer: Peer, service: S) -> InterceptService<S> {
        InterceptLayer::new(self.interceptor.clone(), peer).layer(service)
    }

    pub fn proxy(&self, peer: Peer) -> RouterService<CacheService> {
        let cache = CacheService::new(Arc::clone(&self.cache));
        RouterLayer::new(Arc::clone(&self.state), peer).layer(cache)
    }

    pub fn recording_proxy(&self, peer: Peer, session: &Arc<Session>) -> RouterService<RecordingService> {
        let recording = RecordingService::new(Arc::clone(session), Arc::clone(&self.cache));
        RouterLayer::new(Arc::clone(&self.state), peer).layer(recording)
    }

    pub fn dev_proxy(
        &self,
        peer: Peer,
        options: &Arc<dev::Options>,
    ) -> DevService<RouterService<CacheService>> {
        DevLayer::new(Arc::clone(&self.state), Arc::clone(options), peer).layer(self.proxy(peer))
    }
}

/// Turns a service into the function that the server calls. The service must always be ready, as all of ours are,
/// because hyper does not ask for readiness.
pub fn handler<R, S: Service<R>>(service: S) -> impl Fn(R) -> S::Future {
    let service = RefCell::new(service);
    move |request| service.borrow_mut().call(request)
}
