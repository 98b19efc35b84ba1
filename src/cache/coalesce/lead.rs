//! The leader's work: it runs the stages of a fill, and tells the waiters what each has brought.

use std::sync::Arc;
use std::time::Duration;

use http::{Extensions, HeaderMap, StatusCode, header};
use http_body::Body;

use super::{FetchedHead, FlightKey, Leader, LeaseRequest, LockOutcome, ResponseSharing};
use crate::cache::fetch::{self, Conditions, Download, Downloaded, Fill, IncomingBody, Judged, JudgedBody};
use crate::cache::limits::Permit;
use crate::cache::{CacheRequest, FillError, FillResult, ResponseBody};
use crate::http::fields;
use crate::model::{Entry, FetchError, NoCacheReason};
use crate::rules::freshness::reuse::{self, Reuse};

/// Fetches for the clients of a flight, unless another instance does. `old` is the entry to confirm or replace.
pub async fn for_client(
    mut leader: Leader,
    request: Arc<CacheRequest>,
    mut old: Option<Arc<Entry>>,
    conditions: Conditions,
) -> FillResult {
    if let Some(key) = leader.key()
        && leader.cache().store.coordinator().is_shared()
    {
        // Boxed, as are the other rare paths, so that the usual fill is small to allocate and to move.
        match Box::pin(acquire_lease(&leader, key, &request)).await {
            LockOutcome::Acquired(lease) => leader.lease = lease,
            LockOutcome::FilledByPeer => return leader.complete(FetchedHead::stored_elsewhere()),
            LockOutcome::PeerFailed => {}
        }
        // The old entry may only have been evicted meanwhile, and a refusal must still remove it from the lower tiers.
        old = leader.cache().entries.find(request.lookup()).or(old);
    }
    run(leader, &request, old, conditions, None).await
}

/// Fetches, judges and stores. `permit` is for a call that has already been through the upstream's queue.
pub async fn run(
    mut leader: Leader,
    request: &CacheRequest,
    old: Option<Arc<Entry>>,
    conditions: Conditions,
    permit: Option<Permit>,
) -> FillResult {
    let cache = Arc::clone(leader.cache());
    let fill = Fill { flight: Some(Arc::clone(leader.flight())), ..Fill::new(&cache, request, old) };
    let result = match fill.fetch_and_judge(conditions, permit).await {
        Ok(judged) => share_and_store(&mut leader, &fill, judged).await,
        Err(failure) => {
            leader.fail(failure.clone());
            Err(FillError::Failed(failure))
        }
    };
    fill.record(&result);
    result
}

/// Stores a response that has been fetched and judged already, and that replaces no entry.
pub async fn store_judged(mut leader: Leader, request: Arc<CacheRequest>, judged: Judged) {
    let cache = Arc::clone(leader.cache());
    let fill = Fill::new(&cache, &request, None);
    let result = share_and_store(&mut leader, &fill, judged).await;
    fill.record(&result);
}

/// Takes the lease for this flight, or waits for the instance that has it.
async fn acquire_lease(leader: &Leader, key: FlightKey, request: &CacheRequest) -> LockOutcome {
    let cache = leader.cache();
    let key_before = FlightKey::current(&cache.store, request);
    let is_filled = || {
        // A flight that has been purged could store nothing, so its requests start a new one.
        if leader.flight().was_purged(&cache.store, request) {
            return true;
        }
        match cache.entries.find(request.lookup()) {
            Some(entry) => {
                !matches!(reuse::decide(&entry, &request.cache_control, cache.now()), Reuse::Validate(_))
            }
            None => FlightKey::current(&cache.store, request) != key_before,
        }
    };
    let max_wait = request.timeout();
    let lease =
        LeaseRequest { request, number: key.lease_number(), redis_budget: &request.redis_budget, max_wait };
    lease.acquire(&cache.store, is_filled).await
}

async fn share_and_store(leader: &mut Leader, fill: &Fill<'_>, judged: Judged) -> FillResult {
    let Judged { upstream_status, status, mut headers, extensions, body, is_error, entry, stored } = judged;
    let revalidated = matches!(body, JudgedBody::Unchanged(_));
    let head = |stored, sharing, extensions| FetchedHead {
        upstream_status,
        is_error,
        revalidated,
        stored,
        sharing,
        extensions,
    };
    let Some(entry) = entry else {
        return leader.complete(head(
            stored,
            ResponseSharing::leader_only(status, headers, body.into()),
            extensions,
        ));
    };
    let content = match body {
        JudgedBody::Unchanged(content) => content,
        JudgedBody::Incoming(body) => {
            // Delivery works the length out from the body.
            headers.remove(header::CONTENT_LENGTH);
            let flight = Arc::clone(leader.flight());
            flight.body.set_length(body.source.size_hint().exact());
            let mut download = Download::new(fill, &flight.body, body, stored, is_error);
            match download.take_if_arrived() {
                Some(content) => content,
                None => {
                    return Box::pin(stream(leader, fill, entry, headers, extensions, download, is_error))
                        .await;
                }
            }
        }
    };
    let (entry, stored) = fill.store(Entry { content, ..entry }, leader.flight().epoch);
    leader.complete(head(
        stored,
        ResponseSharing::Shared { entry, received: headers, is_streamed: false },
        extensions,
    ))
}

/// Announces the head, and then sends the body to the waiters as it arrives and, if it fits, into the store.
async fn stream(
    leader: &mut Leader,
    fill: &Fill<'_>,
    entry: Entry,
    headers: HeaderMap,
    extensions: Extensions,
    mut download: Download<'_>,
    is_error: bool,
) -> FillResult {
    let status = entry.status;
    let stored = download.prepare(&entry).await;
    if let Err(reason) = stored {
        stop_storing(leader, fill, status, is_error, reason);
    } else if is_error || !entry.freshness.for_waiters || fields::is_json_sequence(&headers) {
        leader.close();
    }
    let sharing = ResponseSharing::Shared {
        entry: Arc::new(entry.clone_for_update()),
        received: headers.clone(),
        is_streamed: true,
    };
    leader.announce(Ok(FetchedHead {
        upstream_status: status,
        is_error,
        revalidated: false,
        stored,
        sharing,
        extensions,
    }));

    let grace = grace_without_readers(leader, fill, &headers, download.length());
    let fresh_for = entry.freshness.fresh_until.since(fill.cache.now());
    let downloaded = tokio::select! {
        biased;
        downloaded = download.read_to_end(entry, &headers) => downloaded,
        () = watch_readers(leader, fresh_for, grace) => return Err(FillError::Refused(status, NoCacheReason::Stream)),
    };
    let reason = match downloaded {
        Ok(Downloaded::Whole(entry)) => {
            let stored = entry.and_then(|entry| fill.store(*entry, leader.flight().epoch).1);
            leader.close();
            download.end_for_readers();
            return stored.map_err(|reason| FillError::Refused(status, reason));
        }
        Ok(Downloaded::NotKept(reason)) => reason,
        Err(failure) => return abort(leader, fill, failure),
    };
    if stored.is_ok() {
        // The head has gone out, so no request's outcome says this.
        fill.request.backend.metrics.not_stored(reason);
        stop_storing(leader, fill, status, is_error, reason);
    }
    match download.relay(reason).await {
        Ok(()) => Err(FillError::Refused(status, reason)),
        Err(failure) => abort(leader, fill, failure),
    }
}

/// How long a body that may never end is still read once it has no reader. `None` if it is read to its end.
fn grace_without_readers(
    leader: &Leader,
    fill: &Fill<'_>,
    headers: &HeaderMap,
    length: Option<u64>,
) -> Option<Duration> {
    if fields::is_json_sequence(headers) && !leader.is_background {
        Some(Duration::ZERO)
    } else if length.is_none() {
        Some(fill.request.timeout())
    } else {
        None
    }
}

/// Resolves when the body has had no reader for `grace`. Meanwhile it gives up the lease once the response is no
/// longer fresh, since the requests that come later must fetch for themselves.
async fn watch_readers(leader: &mut Leader, fresh_for: Duration, grace: Option<Duration>) {
    let body = Arc::clone(&leader.flight().body);
    let mut abandoned = std::pin::pin!(async {
        match grace {
            Some(grace) => body.wait_until_abandoned(grace).await,
            None => std::future::pending().await,
        }
    });
    if leader.lease.is_none() {
        abandoned.await;
    } else if tokio::time::timeout(fresh_for, &mut abandoned).await.is_err() {
        leader.close();
        abandoned.await;
    }
    leader.close();
    // A request may have joined just before the flight closed.
    body.wait_until_unread().await;
}

/// From here on the body only passes through, so no request can join any more.
fn stop_storing(
    leader: &mut Leader,
    fill: &Fill<'_>,
    status: StatusCode,
    is_error: bool,
    reason: NoCacheReason,
) {
    if !is_error {
        fill.note_result(status, Err(reason));
    }
    leader.close();
    leader.flight().body.start_window();
}

/// Ends a flight whose body was truncated. Its readers get an error, and never what looks like a whole body.
fn abort(leader: &mut Leader, fill: &Fill<'_>, failure: FetchError) -> FillResult {
    fetch::log_truncated(fill.request, &failure);
    fill.note_failure(true);
    leader.fail(failure.clone());
    Err(FillError::Failed(failure))
}

impl From<JudgedBody> for ResponseBody {
    fn from(body: JudgedBody) -> Self {
        match body {
            JudgedBody::Unchanged(content) => Self::Cached(content),
            JudgedBody::Incoming(IncomingBody { source, .. }) => Self::Streaming(source),
        }
    }
}
