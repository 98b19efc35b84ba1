//! Makes an `UpstreamClient` into the cache's `Origin` service. This is the only part of `upstream` that knows the
//! cache's types.

use std::sync::Arc;

use http::Response;

use super::client::{ClientRequest, UpstreamClient};
use super::request_body::OutgoingBody;
use crate::cache::{Origin, OriginRequest, Payload};
use crate::model::{BoxBody, FetchError};
use crate::policy::Upstream;
use crate::tls::SetupError;

/// The service that reaches `upstream` over HTTP.
pub fn http_origin(upstream: &Arc<Upstream>) -> Result<Origin, SetupError> {
    let client = Arc::new(UpstreamClient::new(upstream)?);
    Ok(Origin::new(tower::service_fn(move |call| send(Arc::clone(&client), call))))
}

async fn send(client: Arc<UpstreamClient>, call: OriginRequest) -> Result<Response<BoxBody>, FetchError> {
    let OriginRequest { request, changed_headers, payload, idempotent, .. } = call;
    let headers = changed_headers.as_ref().unwrap_or(&request.headers);
    let body = match payload {
        Payload::Whole(bytes) => OutgoingBody::Whole(bytes),
        Payload::Streaming(stream) => OutgoingBody::streaming(stream),
    };
    client
        .send(
            ClientRequest {
                method: &request.method,
                target: &request.target,
                headers,
                extensions: &request.extensions,
                idempotent,
            },
            body,
        )
        .await
}
