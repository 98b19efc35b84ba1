//! An [`InterimSender`] takes an upstream's 1xx responses to one client.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

/// It travels in the extensions of an HTTP/1.1 request. Once that request has been answered, it does nothing.
#[derive(Clone)]
pub struct InterimSender(Arc<dyn Fn(StatusCode, HeaderMap) + Send + Sync>);

impl InterimSender {
    pub fn new(send: impl Fn(StatusCode, HeaderMap) + Send + Sync + 'static) -> Self {
        Self(Arc::new(send))
    }

    pub fn send(&self, status: StatusCode, headers: HeaderMap) {
        (self.0)(status, headers);
    }
}
