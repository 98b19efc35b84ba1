use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, Response};

use crate::model::{BoxBody, FetchError};

/// Where responses come from.
pub trait Origin: Send + Sync {
    /// Resolves at the response's head. The future and the body both end by themselves: each has a timeout.
    fn fetch<'a>(&'a self, call: OriginRequest<'a>) -> BoxFuture<'a, Result<Response<BoxBody>, FetchError>>;
}

/// One request, ready to send.
pub struct OriginRequest<'a> {
    pub method: &'a Method,
    /// The path and query below the mount. It is empty, or starts with `/` or `?`.
    pub target: &'a str,
    /// Holds `Host` only where that is not the upstream's own.
    pub headers: &'a HeaderMap,
    pub payload: Payload,
    /// Whether sending it twice does no harm.
    pub idempotent: bool,
}

pub enum Payload {
    Whole(Bytes),
    Streaming(BoxBody),
}
