//! HTTP out: pools, TLS, DNS, timeouts and retries.

mod connect;
mod errors;
mod framing;
mod origin;
mod pool;
mod request_body;
mod response_body;

pub use origin::HttpOrigin;
