//! The tower services that a client's request passes through.
//!
//! ```text
//! InterceptLayer -> [DevLayer] -> RouterLayer -> CacheService
//! ```
//!
//! - [`intercept::InterceptLayer`] takes the requests of clients that use the listener as their `HTTPS_PROXY`.
//! - [`dev::DevLayer`] is present only under `staleway dev`. It handles CORS, cookies and injected faults.
//! - [`RouterLayer`] validates a request, finds its upstream and policy in the [`Router`], and prepares its
//!   headers for forwarding. It hands a `RoutedRequest` to any service that takes one.
//! - [`CacheService`] classifies the routed request. It answers a hit in memory from a ready future, and leaves
//!   everything else to a `PendingRequest`.
//!
//! Each connection has its own stack of these services, and all stacks share one [`ProxyState`]. The services are
//! generic in the request's body. They are always ready and never fail, because an error becomes a response.

mod cache_service;
pub mod dev;
mod dispatch;
mod dry_run;
pub mod intercept;
mod request;
pub mod response;
mod router;
mod router_layer;
mod state;
mod tunnel;

pub use cache_service::CacheService;
pub use dispatch::box_body;
pub use dry_run::Probe;
pub use request::forwarding::{Peer, has_looped};
pub use router::Router;
pub use router_layer::{RoutedRequest, RouterLayer, RouterService};
pub use state::ProxyState;
