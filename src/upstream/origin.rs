//! `HttpOrigin` implements the cache's `Origin` trait with an `UpstreamClient`. It is the only part of
//! `upstream` that knows the cache's types.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::Response;

use super::client::{ClientRequest, UpstreamClient};
use super::request_body::OutgoingBody;
use crate::cache::{Origin, OriginRequest, Payload};
use crate::model::{BoxBody, FetchError};
use crate::policy::Upstream;
use crate::tls::SetupError;

/// An upstream that is reached over HTTP.
pub struct HttpOrigin {
    client: UpstreamClient,
}

impl HttpOrigin {
    pub fn new(upstream: &Arc<Upstream>) -> Result<Self, SetupError> {
        Ok(Self { client: UpstreamClient::new(upstream)? })
    }
}

impl Origin for HttpOrigin {
    fn fetch<'a>(&'a self, call: OriginRequest<'a>) -> BoxFuture<'a, Result<Response<BoxBody>, FetchError>> {
        let OriginRequest { method, target, headers, payload, idempotent } = call;
        let body = match payload {
            Payload::Whole(bytes) => OutgoingBody::Whole(bytes),
            Payload::Streaming(stream) => OutgoingBody::streaming(stream),
        };
        Box::pin(self.client.send(ClientRequest { method, target, headers, idempotent }, body))
    }
}
