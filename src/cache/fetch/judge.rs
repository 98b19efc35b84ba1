//! The second stage of a fill: deciding whether a response is an error, may be stored, and may be shared.

use http::{Extensions, HeaderMap, Method, StatusCode};
use http_body::Body;

use super::{Fill, body_check, refusal};
use crate::cache::origin::OriginResponse;
use crate::http::encoding;
use crate::model::{
    BoxBody, Entry, FetchError, Freshness, Labels, NoCacheReason, StoredBody, Timestamp, Timing,
};
use crate::rules::freshness::storability::StorabilityCheck;
use crate::rules::freshness::{age, dev_lifetimes};
use crate::rules::key::vary;
use crate::rules::lists::{collections, github, pages};
use crate::rules::{dev_mode, errors, revalidation, stored_head, tags};

/// A response, and what was decided about it.
pub struct Judged {
    /// It differs from `status` where a 304 has confirmed an entry.
    pub upstream_status: StatusCode,
    pub status: StatusCode,
    /// As they came, with those that are never stored.
    pub headers: HeaderMap,
    pub extensions: Extensions,
    pub body: JudgedBody,
    pub is_error: bool,
    /// The head as it is stored and shared, with no body yet. `None` if only the requester may have the response.
    pub entry: Option<Entry>,
    /// Whether it may be stored, as far as its head tells.
    pub stored: Result<(), NoCacheReason>,
}

pub enum JudgedBody {
    /// The body of the entry that the upstream has confirmed.
    Unchanged(StoredBody),
    Incoming(IncomingBody),
}

pub struct IncomingBody {
    pub source: BoxBody,
    /// It was read ahead, so its chunks are copies that the memory budget counts already.
    pub is_counted: bool,
    /// It is a stream, so `error_when` can look at it only once it has ended.
    pub is_checked_at_end: bool,
}

/// Judges a response that carries its own body. It fails if the body had to be read, and was truncated.
pub async fn judge(fill: &Fill<'_>, response: OriginResponse) -> Result<Judged, FetchError> {
    let Fill { cache, request, .. } = *fill;
    let OriginResponse { response, request_time } = response;
    let (head, mut body) = response.into_parts();
    let status = head.status;
    let mut headers = head.headers;
    let is_head = request.method == Method::HEAD;
    let mut timing = stamp(fill, &mut headers, request_time);
    let mut is_error = errors::is_error(&request.policy, status, &headers);
    let mut freshness = freshness_of(fill, status, &headers, timing, is_error);

    // An error in the body matters if the response could be stored, could remove the old entry, or asks for a pause.
    let may_pause =
        || request.policy.error_when.iter().any(|it| it.pause.is_some() && it.fits_head(status, &headers));
    let body_matters = freshness.is_ok() || (!is_head && (fill.old.is_some() || may_pause()));
    let reads_ahead = body_matters && body_check::applies(request, status, &headers);
    let mut body_check = Ok(());
    if reads_ahead {
        let length = body.size_hint().exact();
        let check = body_check::read_and_check(&cache.store, request, status, &headers, &mut body);
        if let Err(finding) = Box::pin(fill.unless_abandoned(length, check)).await? {
            request.backend.record_body_error(request, request.caller, status, &headers, finding);
            body_check = Err(finding.reason);
        }
        if let Err(reason @ (NoCacheReason::Error | NoCacheReason::Denied)) = body_check {
            is_error = true;
            freshness = Err(reason);
            if reason == NoCacheReason::Denied {
                request.note_refusal();
            }
        } else if body_check == Err(NoCacheReason::NoStore) {
            freshness = Err(NoCacheReason::NoStore);
        } else {
            timing.response_time = cache.now();
            freshness = freshness_of(fill, status, &headers, timing, is_error);
        }
    }

    let entry = match freshness {
        Ok(freshness) => build_entry(fill, status, &headers, timing, freshness),
        // An error is shared among the requests of one caller even where it is not stored.
        Err(_) if is_error && !is_head => build_entry(fill, status, &headers, timing, Freshness::default()),
        Err(reason) => Err(reason),
    };
    let stored = match (&entry, freshness) {
        (&Err(reason), _) | (_, Err(reason)) => Err(reason),
        (Ok(_), Ok(_)) => body_check,
    };
    // A response to a HEAD has no body that could tell a passing error from a refusal.
    let is_undecided = is_head && !status.is_success() && body_check::applies(request, status, &headers);
    if !is_error && !is_undecided {
        fill.note_result(status, stored);
        if let (Ok(entry), Ok(())) = (&entry, stored) {
            fill.note_shareable(entry.freshness.for_waiters);
        }
    }
    let is_refusal = !is_error && !is_undecided && errors::is_refusal(status);
    if is_refusal || body_check == Err(NoCacheReason::Denied) {
        Box::pin(refusal::remove_entries(fill)).await;
    }
    let is_checked_at_end = entry.is_ok() && body_check::applies_at_end(request, status, &headers);
    let body =
        JudgedBody::Incoming(IncomingBody { source: body, is_counted: reads_ahead, is_checked_at_end });
    Ok(Judged {
        upstream_status: status,
        status,
        headers,
        extensions: head.extensions,
        body,
        is_error,
        entry: entry.ok(),
        stored,
    })
}

/// Judges `old` with the headers of the response that has confirmed it (RFC 9111, 4.3.4).
pub fn freshen(fill: &Fill<'_>, old: &Entry, confirmation: OriginResponse) -> Judged {
    let OriginResponse { mut response, request_time } = confirmation;
    let timing = stamp(fill, response.headers_mut(), request_time);
    let headers = revalidation::updated_headers(old, response.headers());
    let entry = check_storable(fill, old.status, &headers, timing, old.freshness.is_error)
        .and_then(|freshness| build_entry(fill, old.status, &headers, timing, freshness));
    let stored = match &entry {
        Ok(entry) => {
            fill.note_shareable(entry.freshness.for_waiters);
            Ok(())
        }
        Err(reason) => {
            fill.note_result(old.status, Err(*reason));
            Err(*reason)
        }
    };
    // Only the request that fetched the body shows whether its coding was asked for.
    let keeps_coding = old.coding.is_none() && encoding::undoable(&old.headers.to_map()).is_some();
    let coding = if keeps_coding { None } else { encoding::undoable(&headers) };
    let full_fetch_millis = u32::try_from(old.cost().as_millis()).unwrap_or(u32::MAX);
    Judged {
        extensions: Extensions::new(),
        upstream_status: response.status(),
        status: old.status,
        headers,
        body: JudgedBody::Unchanged(old.content.clone()),
        is_error: false,
        entry: entry.ok().map(|entry| Entry { body_id: old.body_id, coding, full_fetch_millis, ..entry }),
        stored,
    }
}

/// The entry that a response would get if it came now with this head. Nothing is noted or stored.
pub fn entry_for_head(
    fill: &Fill<'_>,
    status: StatusCode,
    mut headers: HeaderMap,
) -> Result<Entry, NoCacheReason> {
    let timing = stamp(fill, &mut headers, fill.cache.now());
    let freshness = check_storable(fill, status, &headers, timing, false)?;
    build_entry(fill, status, &headers, timing, freshness)
}

/// The response's timing. It also gives the response a `Date` if it has none.
fn stamp(fill: &Fill<'_>, headers: &mut HeaderMap, request_time: Timestamp) -> Timing {
    let clock = &fill.cache.clock;
    let wall = clock.wall();
    let timing = age::timing(headers, request_time, clock.now(), wall);
    age::ensure_date(headers, wall);
    timing
}

fn freshness_of(
    fill: &Fill<'_>,
    status: StatusCode,
    headers: &HeaderMap,
    timing: Timing,
    is_error: bool,
) -> Result<Freshness, NoCacheReason> {
    if fill.request.method == Method::HEAD {
        return Err(NoCacheReason::Head);
    }
    // The refusal of one token says nothing of another with the same claims.
    if status == StatusCode::UNAUTHORIZED && fill.request.client_token.is_some() {
        return Err(NoCacheReason::Status);
    }
    // An error never replaces a good response.
    if is_error && fill.old.as_ref().is_some_and(|old| !old.freshness.is_error) {
        return Err(NoCacheReason::Error);
    }
    check_storable(fill, status, headers, timing, is_error)
}

fn check_storable(
    fill: &Fill<'_>,
    status: StatusCode,
    headers: &HeaderMap,
    timing: Timing,
    is_error: bool,
) -> Result<Freshness, NoCacheReason> {
    let request = fill.request;
    let has_secret = request.view().has_other_secret();
    StorabilityCheck {
        policy: &request.policy,
        caller: request.caller,
        has_secret,
        status,
        headers,
        timing,
        is_error,
    }
    .evaluate()
}

/// The response's head in the form in which it is stored and shared.
fn build_entry(
    fill: &Fill<'_>,
    status: StatusCode,
    headers: &HeaderMap,
    timing: Timing,
    mut freshness: Freshness,
) -> Result<Entry, NoCacheReason> {
    let request = fill.request;
    let policy = &request.policy;
    dev_mode::refetch_if_login(policy, &request.headers, headers, &mut freshness, timing.response_time);
    let variant = vary::variant_of(policy, &request.headers, headers, &freshness)?;
    let mut entry = Entry {
        labels: Labels::new(variant, request.fingerprint(), tags::from_headers(headers)?),
        method: (&request.method).into(),
        owner: request.caller,
        has_fingerprint: true,
        status,
        headers: stored_head::headers_to_store(policy, &request.target, headers),
        coding: encoding::to_undo(&request.headers, headers),
        timing,
        freshness,
        ..Entry::new(request.key, request.resource.clone())
    };
    entry.route.set(request.backend.metrics.routes.id_of(&request.target));
    pages::label(request.view(), &mut entry);
    dev_lifetimes::follow_origin(policy, &request.method, headers, &mut entry);
    dev_mode::add_notes(policy, &request.method, headers, &mut entry);
    collections::label(&request.backend.upstream, request.view(), &mut entry);
    if github::applies_to(&request.backend.upstream) {
        request.backend.repository_names.lock().label(&request.target, headers, &mut entry);
    }
    Ok(entry)
}
