//! Writes. Each is sent by a task of its own, which invalidates what the write has changed before the client
//! hears of it.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderMap, Method, Response, StatusCode};
use tokio_util::sync::CancellationToken;

use super::coalesce::{Leader, lead};
use super::fetch::{Fill, body_check};
use super::limits::Admission;
use super::lists::patch::{self, CompletedWrite};
use super::origin::{OriginResponse, Purpose};
use super::{Cache, CacheRequest, ClientHost, FillError, OriginRequest, Payload, UpstreamRequest, body};
use crate::http::fields;
use crate::model::{BoxBody, FetchError, FetchErrorKind, NoCacheReason, Purge};
use crate::rules::body_errors::Finding;
use crate::rules::invalidation::{self, Write};
use crate::rules::lists::collections;
use crate::rules::tags;
use crate::store::PurgeEpoch;

type WriteResult = Result<Response<BoxBody>, FetchError>;

/// What the upstream's answer says about a write.
enum Effect {
    Unchanged(Response<BoxBody>),
    MaybeChanged(Response<BoxBody>),
}

/// A write whose purges have not been carried out. If its task is dropped, as at the shutdown deadline, it leaves
/// them for [`Cache::finish_dropped_writes`].
struct UnfinishedWrite<'a> {
    cache: &'a Cache,
    write: &'a Write<'a>,
    /// The headers of the response, if they have come.
    reply: HeaderMap,
    is_done: bool,
}

impl UnfinishedWrite<'_> {
    /// All that the write may have changed, with no list patched.
    fn purges(&self) -> Vec<Purge> {
        let Write { upstream, request, .. } = *self.write;
        let mut purges = self.write.purges(&self.reply);
        for change in collections::changes(upstream, request.method, request.target) {
            purges.extend(change.fallback_purges(request.policy, None, self.cache.now()));
        }
        purges
    }
}

impl Drop for UnfinishedWrite<'_> {
    fn drop(&mut self) {
        if !self.is_done {
            let purges = self.purges();
            self.cache.tasks.owed_purges.lock().extend(purges);
        }
    }
}

pub async fn write(cache: &Arc<Cache>, request: Arc<UpstreamRequest>, payload: Payload) -> WriteResult {
    // Until it leaves the upstream's queue, a write ends with its client.
    let queued = request.backend.share.take_for_client()?;
    let permit = request.backend.limits.admit_client(&request).await?;
    drop(queued);
    let client_left = CancellationToken::new();
    let _waiting = client_left.clone().drop_guard();
    let mut call = OriginRequest::new(Arc::clone(&request), request.view().caller(), payload);
    call.purpose = Purpose::Write;
    call.admission = Admission::Granted(permit);
    call.client_left = Some(client_left);
    // Whatever its method promises, a write that is sent as a read must not be sent twice.
    call.idempotent &= !request.method.is_safe();
    let task = cache.tasks.spawn_write(run(Arc::clone(cache), request, call));
    task.await.unwrap_or_else(|_| Err(interrupted()))
}

fn interrupted() -> FetchError {
    FetchError::new(FetchErrorKind::Internal, "the write ended before its response")
}

async fn run(cache: Arc<Cache>, request: Arc<UpstreamRequest>, call: OriginRequest) -> WriteResult {
    let _fetch = cache.tasks.fetches.enter();
    let client_host = request.extensions.get().and_then(|ClientHost(host)| host.to_str().ok());
    let write = Write {
        upstream: &request.backend.upstream,
        request: request.view(),
        sent: cache.now(),
        client_host,
    };
    let mut unfinished =
        UnfinishedWrite { cache: &cache, write: &write, reply: HeaderMap::new(), is_done: false };
    let sending = send_and_invalidate(&cache, &request, &write, &mut unfinished.reply, call);
    let result = AssertUnwindSafe(sending).catch_unwind().await;
    if result.is_err() {
        // After a panic the outcome is unknown.
        cache.store.purge(&unfinished.purges(), &request.redis_budget).await;
    }
    unfinished.is_done = true;
    result.unwrap_or_else(|_| Err(interrupted()))
}

/// `reply` gets the headers of the response as soon as they have come, since its body may yet be truncated.
async fn send_and_invalidate(
    cache: &Arc<Cache>,
    request: &Arc<UpstreamRequest>,
    write: &Write<'_>,
    reply: &mut HeaderMap,
    call: OriginRequest,
) -> WriteResult {
    let epoch_before = cache.store.epoch();
    let knows_writer = (matches!(call.payload, Payload::Whole(_)) || !request.may_hide_writer())
        && !request.is_on_login_connection();
    let mut result = match send(cache, request, reply, call).await {
        Ok(Effect::Unchanged(response)) => return Ok(response),
        Ok(Effect::MaybeChanged(response)) => Ok(response),
        Err(failure) if failure.kind.may_have_arrived() => Err(failure),
        Err(failure) => return Err(failure),
    };
    let purges = write.purges(reply);

    let changes = collections::changes(write.upstream, &request.method, &request.target);
    if !changes.is_empty() {
        let mut completed = CompletedWrite { request, epoch: epoch_before, sent: write.sent, reply: None };
        if let Ok(response) = &mut result
            && knows_writer
            && !fields::is_stream(response.headers())
        {
            match read_reply(cache, response).await {
                Ok(body) => completed.reply = body.map(|body| (response.status(), body)),
                Err(failure) => result = Err(failure),
            }
        }
        patch::update_lists(cache, &completed, &changes, purges).await;
        return result;
    }

    if purges.is_empty() {
        return result;
    }
    let epoch_after = cache.store.purge(&purges, &request.redis_budget).await.epoch;
    let response = result?;
    if write.describes_itself(response.status(), response.headers())
        && !request.is_on_login_connection()
        && let Ok(tags) = tags::from_headers(response.headers())
    {
        let get = CacheRequest::from(request.deep_copy_with(Method::GET, Bytes::new()));
        if cache.store.purged_since_only_by(&purges, epoch_before, &get.resource, &tags) {
            return store_as_get(
                cache,
                get,
                OriginResponse { response, request_time: write.sent },
                epoch_after,
            )
            .await;
        }
    }
    Ok(response)
}

async fn send(
    cache: &Cache,
    request: &Arc<UpstreamRequest>,
    reply: &mut HeaderMap,
    call: OriginRequest,
) -> Result<Effect, FetchError> {
    let caller = call.caller;
    let (head, mut body) = request.backend.call(call).await?.response.into_parts();
    reply.clone_from(&head.headers);
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        return Err(FetchError::new(
            FetchErrorKind::Protocol,
            "the upstream switched protocols without being asked to",
        ));
    }
    let mut has_changed = invalidation::may_have_changed(head.status);
    if body_check::applies(request, head.status, &head.headers) && request.method != Method::HEAD {
        let check =
            body_check::read_and_check(&cache.store, request, head.status, &head.headers, &mut body).await?;
        if let Err(Finding { reason, pause }) = check {
            // A GraphQL mutation can do part of its work and still report errors, and so can a gateway's failure.
            let has_failed = reason.is_error() && !request.policy.graphql && head.status.is_success();
            has_changed &= !has_failed && reason != NoCacheReason::UnknownQuery;
            if reason == NoCacheReason::Error {
                request.backend.pause(request, caller, &head.headers, pause);
            } else if reason == NoCacheReason::Denied {
                request.note_refusal();
            }
        }
    }
    let response = Response::from_parts(head, body);
    Ok(if has_changed { Effect::MaybeChanged(response) } else { Effect::Unchanged(response) })
}

/// The decoded body, if it fits in memory. The response keeps its own.
async fn read_reply(cache: &Cache, response: &mut Response<BoxBody>) -> Result<Option<Bytes>, FetchError> {
    let Ok(content) = body::read_ahead(&cache.store, response.body_mut()).await? else { return Ok(None) };
    let headers = response.headers().clone();
    Ok(body::decoded(&cache.store, &headers, &content).await.ok())
}

/// Lets a write's response fill the entry of a GET on its way to the client (RFC 9110, 9.3.3).
async fn store_as_get(
    cache: &Arc<Cache>,
    get: CacheRequest,
    response: OriginResponse,
    epoch: PurgeEpoch,
) -> WriteResult {
    let mut reply = Response::new(BoxBody::default());
    *reply.status_mut() = response.response.status();
    *reply.headers_mut() = response.response.headers().clone();
    *reply.extensions_mut() = response.response.extensions().clone();
    let leader = Leader::private(cache, &get, epoch);
    let waiter = leader.flight().join();
    let fill = Fill::new(cache, &get, None);
    let judged = fill.judge(response).await;
    let judged = judged.inspect_err(|failure| fill.record(&Err(FillError::Failed(failure.clone()))))?;
    cache.tasks.spawn(lead::store_judged(leader, Arc::new(get), judged));
    let head = waiter.flight.result.wait().await.as_ref().map_err(FetchError::clone)?;
    if let Some(body) = head.sharing.take_body(waiter.reader) {
        *reply.body_mut() = body.into_stream();
    }
    Ok(reply)
}
