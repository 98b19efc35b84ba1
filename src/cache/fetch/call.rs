//! The first stage of a fill: the call to the upstream, conditional where there is an entry to revalidate.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, header};

use super::Fill;
use crate::cache::body;
use crate::cache::limits::{Admission, Permit};
use crate::cache::origin::{OriginRequest, OriginResponse, Payload, Purpose};
use crate::http::conditionals;
use crate::model::{Entry, FetchError, FetchErrorKind};
use crate::rules::freshness::reuse::{self, OriginFailure};
use crate::rules::lists::pages;
use crate::rules::revalidation;

/// Whose range and conditions go to the upstream. A signed request always goes with its own, and no others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Conditions {
    /// The client's are removed, since the whole response is to be stored. The old entry's validators are added.
    Ours,
    /// The client's own, since the response is not expected to be stored. The old entry's validators are added only
    /// if the client has none.
    Clients,
}

pub enum Fetched {
    /// The response has no body, and says that this entry is still current.
    Confirmed(Arc<Entry>, OriginResponse),
    New(OriginResponse),
}

pub async fn fetch(
    fill: &Fill<'_>,
    conditions: Conditions,
    permit: Option<Permit>,
) -> Result<Fetched, FetchError> {
    let request = fill.request;
    let is_signed = request.is_signed();
    let plain = match conditions {
        Conditions::Ours if !is_signed => without_client_conditions(&request.headers),
        Conditions::Ours | Conditions::Clients => None,
    };
    let mut permit = permit;
    // To a POST, a condition means something else.
    if let Some(old) = &fill.old
        && request.method != Method::POST
        && !is_signed
        && !has_validator(plain.as_ref().unwrap_or(&request.headers))
        && !is_full_last_page(fill, old).await
    {
        let mut conditional = plain.as_ref().unwrap_or(&request.headers).clone();
        if revalidation::add_conditions(&mut conditional, old) {
            let response = send(fill, Some(conditional), permit.take()).await?;
            if response.response.status() != StatusCode::NOT_MODIFIED {
                return Ok(compare_head(fill, response));
            }
            if revalidation::is_confirmed_by_304(old, response.response.headers()) {
                return Ok(Fetched::Confirmed(Arc::clone(old), response));
            }
            // The 304 is about some other version, so the request is sent again without conditions.
        }
    }
    let response = send(fill, plain, permit).await?;
    Ok(compare_head(fill, response))
}

fn has_validator(request: &HeaderMap) -> bool {
    request.contains_key(header::IF_NONE_MATCH) || request.contains_key(header::IF_MODIFIED_SINCE)
}

async fn is_full_last_page(fill: &Fill<'_>, old: &Entry) -> bool {
    let Some(size) = pages::size_if_last(&fill.request.policy, &fill.request.target, old) else {
        return false;
    };
    let headers = old.headers.to_map();
    let Ok(text) = Box::pin(body::decoded(&fill.cache.store, &headers, &old.content)).await else {
        return false;
    };
    Box::pin(body::compute(text.len(), move || pages::count_items(&text))).await.flatten() == Some(size)
}

/// `None` if there is nothing to remove, which saves a copy.
fn without_client_conditions(headers: &HeaderMap) -> Option<HeaderMap> {
    if !headers.keys().any(|name| conditionals::ANSWERED_HERE.contains(name)) {
        return None;
    }
    let mut headers = headers.clone();
    for name in &conditionals::ANSWERED_HERE {
        headers.remove(name);
    }
    Some(headers)
}

/// One call, with `headers` in place of the request's own if they are given.
async fn send(
    fill: &Fill<'_>,
    headers: Option<HeaderMap>,
    permit: Option<Permit>,
) -> Result<OriginResponse, FetchError> {
    let request = fill.request;
    let mut call = OriginRequest::new(request.shared(), request.caller, Payload::Whole(request.body.clone()));
    call.changed_headers = headers;
    call.flight.clone_from(&fill.flight);
    let mut has_spent = false;
    if let Some(permit) = permit {
        has_spent = permit.has_spent_quota;
        call.admission = Admission::Granted(permit);
        call.purpose = Purpose::Refresh;
    } else if let Some(old) = &fill.old
        && reuse::can_serve_stale_on_error(
            old,
            &request.cache_control,
            OriginFailure::ErrorResponse,
            fill.cache.now(),
        )
    {
        if !request.backend.limits.spend_quota(request, request.caller, fill.cache.now()) {
            let kind = FetchErrorKind::Throttled { retry_after: Duration::from_secs(1) };
            return Err(FetchError::new(
                kind,
                "quota_reserve keeps the rest of the upstream's quota for other calls",
            ));
        }
        has_spent = true;
        // A client is served the stale response rather than made to queue.
        call.admission = Admission::Queue { max_wait: Duration::ZERO };
    }
    let result = request.backend.call(call).await;
    if has_spent && result.as_ref().is_err_and(|failure| failure.kind.is_local()) {
        request.backend.limits.refund_quota(request);
    }
    if let Some(old) = &fill.old {
        match &result {
            Ok(_) => old.refresh.note_answer(),
            Err(FetchError { kind: FetchErrorKind::Timeout | FetchErrorKind::ConnectTimeout, .. }) => {
                old.refresh.note_timeout();
            }
            Err(_) => {}
        }
    }
    result
}

/// A 200 to a HEAD either confirms the old entry or shows it to be out of date (RFC 9111, 4.3.5).
fn compare_head(fill: &Fill<'_>, response: OriginResponse) -> Fetched {
    if fill.request.method == Method::HEAD
        && response.response.status() == StatusCode::OK
        && let Some(old) = &fill.old
    {
        if revalidation::is_confirmed_by_head(old, response.response.headers()) {
            return Fetched::Confirmed(Arc::clone(old), response);
        }
        if fill.cache.now() < old.freshness.fresh_until {
            fill.cache.store.remove(old);
        }
    }
    Fetched::New(response)
}
