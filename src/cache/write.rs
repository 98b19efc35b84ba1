//! Writes, which go past the cache and end entries.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderMap, Method, Response, StatusCode};

use super::fill::Fill;
use super::limiter::Permit;
use super::patch::Finished;
use super::send::Fetched;
use super::{Cache, CacheRequest, OriginRequest, Payload, ResponseBody, UpstreamRequest, inspect};
use crate::http::fields;
use crate::model::{BoxBody, FetchError, FetchErrorKind, NoCacheReason, Timestamp};
use crate::rules::invalidation::Write;
use crate::rules::lists::collections;
use crate::rules::{invalidation, tags};
use crate::store::PurgeEpoch;

impl Cache {
    /// Once sent it outlives its client, and it resolves only when what it changed is purged.
    pub async fn write(self: &Arc<Self>, write: Arc<UpstreamRequest>, payload: Payload) -> Fetched {
        let permit = write.backend.admit_client(&write.redis_budget).await?;
        let broke_off =
            || Err(FetchError::new(FetchErrorKind::Internal, "the write ended before its response"));
        let cache = Arc::clone(self);
        let task = tokio::spawn(async move {
            let (sent, sending) =
                (cache.clock.now(), Arc::clone(&cache).send_write(Arc::clone(&write), payload, permit));
            if let Ok(fetched) = AssertUnwindSafe(sending).catch_unwind().await {
                return fetched;
            }
            // After a panic the outcome is unknown.
            let unknown = Write { upstream: &write.backend.upstream, request: write.request(), sent };
            cache.store.purge(&unknown.purges(&HeaderMap::new()), &write.redis_budget).await;
            broke_off()
        });
        task.await.unwrap_or_else(|_| broke_off())
    }

    async fn send_write(
        self: Arc<Self>,
        request: Arc<UpstreamRequest>,
        payload: Payload,
        permit: Permit,
    ) -> Fetched {
        let _fetch = self.fetches.enter();
        let (before, request_time) = (self.store.epoch(), self.clock.now());
        let write =
            Write { upstream: &request.backend.upstream, request: request.request(), sent: request_time };
        let changes = collections::changes(write.upstream, &request.method, &request.target);
        let knows_writer = matches!(payload, Payload::Whole(_)) || !request.may_hide_writer();
        let mut finished = Finished { request: &request, epoch: before, sent: request_time, reply: None };
        let mut fetched = match self.exchange_write(&request, payload, permit).await {
            Ok((response, false)) => return Ok(response),
            Err(failure) if !failure.kind.may_have_arrived() => return Err(failure),
            exchanged => exchanged.map(|(response, _)| response),
        };
        let purges = write.purges(fetched.as_ref().map_or(&HeaderMap::new(), Response::headers));
        if !changes.is_empty() {
            if let Some(response) =
                fetched.as_mut().ok().filter(|it| knows_writer && !fields::is_endless(it.headers()))
            {
                match self.read_reply(response).await {
                    Ok(body) => finished.reply = body.map(|body| (response.status(), body)),
                    Err(failure) => fetched = Err(failure),
                }
            }
            self.update_lists(&finished, &changes, purges).await;
            return fetched;
        }
        let after = self.store.purge(&purges, &request.redis_budget).await.epoch;
        let response = fetched?;
        if write.describes_itself(response.status(), response.headers()) {
            let get = CacheRequest::from(request.with(Method::GET, Bytes::new()));
            let is_latest =
                |tags: Box<[_]>| self.store.purged_since_only_by(&purges, before, &get.resource, &tags);
            if tags::from_headers(response.headers()).is_ok_and(is_latest) {
                return self.store_as_get(get, response, after, request_time).await;
            }
        }
        Ok(response)
    }

    /// The decoded body, if it can be had. The response keeps its own.
    async fn read_reply(&self, response: &mut Response<BoxBody>) -> Result<Option<Bytes>, FetchError> {
        let Ok(content) = self.read_ahead(response).await? else { return Ok(None) };
        let headers = response.headers().clone();
        Ok(self.decoded(&headers, &content).await.ok())
    }

    /// The response, and whether the write may have changed anything.
    async fn exchange_write(
        &self,
        request: &UpstreamRequest,
        payload: Payload,
        permit: Permit,
    ) -> Result<(Response<BoxBody>, bool), FetchError> {
        // Whatever its method promises, a write that is sent as a read must not be sent twice.
        let call = OriginRequest {
            idempotent: request.is_idempotent() && !request.method.is_safe(),
            ..request.call(payload)
        };
        let mut response = self.send(request, request.request().caller(), call, permit).await?;
        let status = response.status();
        if status == StatusCode::SWITCHING_PROTOCOLS {
            return Err(FetchError::new(
                FetchErrorKind::Protocol,
                "the upstream switched protocols without being asked to",
            ));
        }
        // A GraphQL mutation can do part of its work and still report errors.
        let can_tell =
            inspect::applies(&request.policy, status, response.headers()) && !request.policy.graphql;
        let failed = can_tell
            && request.method != Method::HEAD
            && self.inspect(&request.policy, &mut response).await?.is_err_and(NoCacheReason::is_error);
        Ok((response, invalidation::may_have_changed(status) && !failed))
    }

    /// Lets the response fill the entry of a GET on its way to the client.
    async fn store_as_get(
        self: &Arc<Self>,
        get: CacheRequest,
        response: Response<BoxBody>,
        epoch: PurgeEpoch,
        request_time: Timestamp,
    ) -> Fetched {
        let mut reply = Response::new(BoxBody::default());
        (*reply.status_mut(), *reply.headers_mut()) = (response.status(), response.headers().clone());
        let (seat, pilot) = self.charter(&get, epoch);
        let received = Some(Box::new((response, request_time)));
        tokio::spawn(Fill::new(pilot, Arc::new(get), None).run(received));
        let answer = seat.flight.verdict.wait().await.as_ref().map_err(FetchError::clone)?;
        *reply.body_mut() =
            answer.goods.take_body(seat.reader).map_or_else(BoxBody::default, ResponseBody::into_stream);
        Ok(reply)
    }
}
