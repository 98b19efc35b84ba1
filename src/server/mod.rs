//! Accepts client connections and serves HTTP on them.
//!
//! A `Server` takes a bound `Listener` and starts worker threads, each with a single-threaded runtime. It
//! assigns connections to the workers round-robin, and a connection stays on its worker. There it gets a
//! `ConnPermit` from the listener's `ConnLimiter`, a TLS handshake if there is a `ServerTls`, and a `Handler`
//! that answers its requests.
//!
//! A request sets no timer. Each connection records what it is doing in its `ConnState`, and the worker's
//! `TimeoutScanner` reads those once a second to enforce the time limits.

mod activation;
mod active_request;
mod batch;
mod bind;
mod client_stream;
mod conn_limit;
mod conn_state;
mod connection;
mod http1;
mod http2;
mod interim;
mod log_throttle;
mod socket;
#[cfg(test)]
mod tests;
mod threads;
mod timeouts;
mod tls;
mod tunnel;
mod unsent;
mod worker;

use std::convert::Infallible;

pub use activation::InheritedSockets;
pub use bind::Listener;
use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;
pub use threads::Server;
pub use tls::ServerTls;

pub use self::http1::Http1Options;
use crate::model::FetchError;

/// Answers the requests of one connection.
pub trait Handler: Send + 'static {
    type Body: Body<Data = Bytes, Error = FetchError> + Send + 'static;
    type Future: Future<Output = Result<Response<Self::Body>, Infallible>> + Send + 'static;

    fn handle(&self, request: Request<Incoming>) -> Self::Future;
}

impl<H, F, B> Handler for H
where
    H: Fn(Request<Incoming>) -> F + Send + 'static,
    F: Future<Output = Result<Response<B>, Infallible>> + Send + 'static,
    B: Body<Data = Bytes, Error = FetchError> + Send + 'static,
{
    type Body = B;
    type Future = F;

    fn handle(&self, request: Request<Incoming>) -> F {
        self(request)
    }
}
