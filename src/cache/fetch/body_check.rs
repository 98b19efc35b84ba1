//! Reading the body of a response to see whether it reports an error (`error_when`, `denied_when`).

use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};

use crate::cache::{UpstreamRequest, body};
use crate::http::fields;
use crate::model::{BoxBody, FetchError, NoCacheReason, StoredBody};
use crate::rules::body_errors::{self, Finding};
use crate::store::Store;

/// A longer GraphQL response is a result, and need not be read ahead.
const MAX_NOT_FOUND_REPLY: u64 = 64 << 10;

pub type BodyCheck = Result<(), Finding>;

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
    let is_whole_success = status.is_success() && status != StatusCode::PARTIAL_CONTENT;
    body_errors::may_meet_any(&request.policy, status, headers)
        || (is_whole_success && is_call_reply(request, headers))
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
    status: StatusCode,
    headers: &HeaderMap,
    body: &mut BoxBody,
) -> Result<BodyCheck, FetchError> {
    match body::read_ahead(store, body).await? {
        Ok(content) => Ok(check(store, request, status, headers, &content).await),
        Err(reason) => Ok(Err(reason.into())),
    }
}

pub async fn check(
    store: &Store,
    request: &UpstreamRequest,
    status: StatusCode,
    headers: &HeaderMap,
    content: &StoredBody,
) -> BodyCheck {
    let text = body::decoded(store, headers, content).await?;
    let policy = Arc::clone(&request.policy);
    let method = request.method.clone();
    let headers = headers.clone();
    let checked = body::compute(text.len(), move || {
        body_errors::judge_reply(&policy, &method, status, &headers, &text)
    })
    .await;
    checked.unwrap_or(Err(NoCacheReason::Error.into()))
}
