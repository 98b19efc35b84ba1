//! Sends requests to upstreams.
//!
//! `origin_for` makes the service that the cache calls. `Failover` chooses one of the upstream's URLs for each request.
//! That URL's `UpstreamClient` applies the `timeout`, and sends a request again if its connection was closing. It uses
//! one `Pool` for every scheme and protocol, and the pool gets its sockets from a `Connector`.
//!
//! ```text
//! Origin -> Failover -> UpstreamClient -> Pool -> Connector -> DNS, TCP or Unix socket, forward proxy, TLS
//! ```

mod auth;
mod client;
mod collector;
mod connect;
mod errors;
mod failover;
mod framing;
mod interim;
mod origin;
pub mod other_host;
mod pool;
mod protocol;
mod request_body;
mod response_body;

pub use auth::{Credentials, SentToken, TokenCheck};
pub use collector::CollectorClient;
pub use connect::note_own_listener;
#[cfg(test)]
pub use failover::Failover;
pub use origin::origin_for;
pub use pool::PinnedConnections;
#[cfg(test)]
pub use pool::SendError;
