//! Reading the body of a successful response to see whether it reports an error (`error_when`, `denied_when`).

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use crate::cache::body;
use crate::http::fields;
use crate::model::{BoxBody, FetchError, NoCacheReason, StoredBody};
use crate::policy::Policy;
use crate::rules::body_errors;
use crate::store::Store;

/// `Error` or `Denied` is an error that was sent as a success. Any other reason says why that could not be told.
pub type BodyCheck = Result<(), NoCacheReason>;

/// Whether the body is to be read ahead and checked. An event stream is checked at its end instead, since holding
/// it back would defeat it.
pub fn applies(policy: &Policy, status: StatusCode, headers: &HeaderMap) -> bool {
    let has_conditions = !policy.error_when.is_empty() || !policy.denied_when.is_empty();
    has_conditions
        && status.is_success()
        && status != StatusCode::PARTIAL_CONTENT
        && !fields::is_endless(headers)
}

/// Reads `body` ahead and checks it. `body` then gives the same bytes again.
pub async fn read_and_check(
    store: &Store,
    policy: &Arc<Policy>,
    headers: &HeaderMap,
    body: &mut BoxBody,
) -> Result<BodyCheck, FetchError> {
    match body::read_ahead(store, body).await? {
        Ok(content) => Ok(check(store, policy, headers, &content).await),
        Err(reason) => Ok(Err(reason)),
    }
}

pub async fn check(
    store: &Store,
    policy: &Arc<Policy>,
    headers: &HeaderMap,
    content: &StoredBody,
) -> BodyCheck {
    let text = body::decoded(store, headers, content).await?;
    let policy = Arc::clone(policy);
    let is_event_stream = fields::is_event_stream(headers);
    let checked =
        body::compute(text.len(), move || body_errors::judge(&policy, &text, is_event_stream)).await;
    checked.unwrap_or(Err(NoCacheReason::Error))
}
