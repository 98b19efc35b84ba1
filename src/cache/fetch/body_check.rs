//! Reading the body of a successful response to see whether it reports an error (`error_when`, `denied_when`).

use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};

use crate::cache::{UpstreamRequest, body};
use crate::http::fields;
use crate::model::{BoxBody, FetchError, NoCacheReason, StoredBody};
use crate::rules::body_errors;
use crate::store::Store;

/// A longer GraphQL response is a result, and need not be read ahead.
const MAX_NOT_FOUND_REPLY: u64 = 64 << 10;

/// `Error` or `Denied` is an error that was sent as a success. Any other reason says why that could not be told.
pub type BodyCheck = Result<(), NoCacheReason>;

/// Whether the body is to be read ahead and checked. A stream is checked at its end instead, since holding it back
/// would defeat it.
pub fn applies(request: &UpstreamRequest, status: StatusCode, headers: &HeaderMap) -> bool {
    is_wanted(request, status, headers) && !fields::is_stream(headers)
}

pub fn applies_at_end(request: &UpstreamRequest, status: StatusCode, headers: &HeaderMap) -> bool {
    fields::is_event_stream(headers)
        || (is_wanted(request, status, headers) && fields::is_json_sequence(headers))
}

fn is_wanted(request: &UpstreamRequest, status: StatusCode, headers: &HeaderMap) -> bool {
    let policy = &request.policy;
    let has_conditions = !policy.error_when.is_empty() || !policy.denied_when.is_empty();
    (has_conditions || is_call_reply(request, headers))
        && status.is_success()
        && status != StatusCode::PARTIAL_CONTENT
}

/// Whether it may be a JSON-RPC error, or say that a persisted GraphQL query is unknown.
fn is_call_reply(request: &UpstreamRequest, headers: &HeaderMap) -> bool {
    if request.policy.graphql {
        let length = headers.get(header::CONTENT_LENGTH).and_then(|value| fields::number(value.as_bytes()));
        return fields::is_json(headers) && length.is_none_or(|length| length <= MAX_NOT_FOUND_REPLY);
    }
    request.parsed.as_ref().is_some_and(|parsed| parsed.rpc_id.is_some())
}

/// Reads `body` ahead and checks it. `body` then gives the same bytes again.
pub async fn read_and_check(
    store: &Store,
    request: &UpstreamRequest,
    headers: &HeaderMap,
    body: &mut BoxBody,
) -> Result<BodyCheck, FetchError> {
    match body::read_ahead(store, body).await? {
        Ok(content) => Ok(check(store, request, headers, &content).await),
        Err(reason) => Ok(Err(reason)),
    }
}

pub async fn check(
    store: &Store,
    request: &UpstreamRequest,
    headers: &HeaderMap,
    content: &StoredBody,
) -> BodyCheck {
    let text = body::decoded(store, headers, content).await?;
    let policy = Arc::clone(&request.policy);
    let method = request.method.clone();
    let is_event_stream = fields::is_event_stream(headers);
    let checked =
        body::compute(text.len(), move || body_errors::judge_reply(&policy, &method, &text, is_event_stream))
            .await;
    checked.unwrap_or(Err(NoCacheReason::Error))
}
