//! Sockets in. A `Server` runs one single-threaded runtime a worker, and a connection stays on its worker.
//!
//! A request arms no timer. Each connection notes what it is doing in its `Pulse`, and the worker's
//! `Sweeper` reads those once a second to enforce the time limits.

mod bind;
mod connection;
mod pulse;
mod seats;
mod server;
mod socket;
mod sweeper;
#[cfg(test)]
mod tests;
mod tls;
mod tracked;
mod worker;

use std::convert::Infallible;

pub use bind::Listener;
use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;
pub use server::Server;
pub use tls::Tls;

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
