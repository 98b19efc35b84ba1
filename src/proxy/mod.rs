//! HTTP in: listeners, the request's path, responses, forwarding headers.

pub mod dev;
mod dispatch;
mod dry_run;
mod request;
pub mod response;
mod router;
mod service;
mod tunnel;

pub use dry_run::Probe;
pub use request::forwarding::Peer;
pub use router::Router;
pub use service::ProxyService;
