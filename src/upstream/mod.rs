//! HTTP out: pools, TLS, DNS, timeouts and retries.

mod connector;
mod dial;
mod download;
mod failures;
mod forward_proxy;
mod framing;
mod hangup;
mod origin;
mod plain;
mod pool;
mod tls;
mod upload;

pub use origin::HttpOrigin;
