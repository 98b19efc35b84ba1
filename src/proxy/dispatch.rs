//! Requests that have to wait for their body, a slower cache tier or the upstream.
//!
//! A [`PendingRequest`] owns what is needed to answer the client later. It reads the request's body where that is
//! needed, and then calls the method of the cache that fits the request's [`Disposition`].

use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Response, StatusCode};
use http_body::Body;
use http_body_util::BodyExt;

use super::dev;
use super::request::classify::{BodyState, BypassReason, Disposition, RequestFacts, classify};
use super::request::extensions;
use super::response::body::ProxyBody;
use super::response::deliver::{self, DeliveryOptions};
use super::response::finalize::{ProxyResponse, PublicOrigin, RequestContext, ResponseFinalizer};
use super::response::problem::Problem;
use super::tunnel::{self, Upgrade};
use crate::cache::{Cache, CacheRequest, CacheResponse, Payload, UpstreamRequest};
use crate::model::{BoxBody, CacheUse, FetchError, FetchErrorKind, ForwardReason, NoCacheReason, Outcome};
use crate::rules::request_kind;
use crate::upstream::TokenCheck;

/// A body is buffered up to this size if its request may be sent again: an idempotent one, or any under `auth`.
const MAX_RETRY_BODY: u64 = 64 * 1024;

pub struct PendingRequest {
    pub cache: Arc<Cache>,
    pub facts: RequestFacts,
    pub delivery: DeliveryOptions,
    pub public_origin: PublicOrigin,
    pub context: RequestContext,
    pub upgrade: Option<Upgrade>,
}

impl PendingRequest {
    /// Answers a request whose body is still unread. Rare branches are boxed to keep this future small.
    pub async fn dispatch<B>(
        self,
        mut disposition: Disposition,
        mut request: UpstreamRequest,
        body: B,
    ) -> Response<ProxyBody>
    where
        B: Body<Data = Bytes> + Send + 'static,
    {
        let payload = match self.take_body(disposition, &mut request, body).await {
            Ok(payload) => payload,
            Err(error) => return self.finish(&request, Err(Problem::Upstream(error, ForwardReason::Bypass))),
        };
        if matches!(payload, Payload::Whole(_))
            && (disposition == Disposition::LookupWithBody || request.may_hide_writer())
        {
            Box::pin(request.parse_body_in_turn()).await;
        }
        if disposition == Disposition::LookupWithBody {
            let body_state = match payload {
                Payload::Whole(_) => BodyState::Buffered,
                Payload::Streaming(_) => BodyState::Streaming,
            };
            disposition = classify(&request.view(), self.facts, body_state);
        }
        if disposition == Disposition::Lookup && request_kind::is_jsonrpc(&request.policy, &request.method) {
            return Box::pin(self.read_jsonrpc(Arc::new(request.into()))).await;
        }
        if self.facts.flags.preconditions {
            Box::pin(self.cache.restore_etags(&mut request)).await;
        }
        if request.policy.offline {
            let request = CacheRequest::from(request);
            let recording = Box::pin(dev::replay(&self.cache, &request, disposition)).await;
            return self.deliver(&request, recording);
        }
        match disposition {
            Disposition::Lookup | Disposition::LookupWithBody => self.read(Arc::new(request.into())).await,
            Disposition::Write => Box::pin(self.write(request, payload)).await,
            Disposition::Bypass(reason) => self.bypass(request, payload, reason).await,
            Disposition::Tunnel => self.bypass(request, payload, BypassReason::UPGRADE).await,
        }
    }

    /// As `dispatch`, for a request whose JWT names a key that the proxy does not have yet.
    pub async fn dispatch_with_new_keys<B>(
        mut self,
        token: TokenCheck,
        mut request: UpstreamRequest,
        body: B,
    ) -> Response<ProxyBody>
    where
        B: Body<Data = Bytes> + Send + 'static,
    {
        let token = token.with_new_keys(&mut request.headers).await;
        self.facts.has_unverified_token = token.is_unverified();
        request.client_token = token.into_token();
        let disposition = classify(&request.view(), self.facts, BodyState::Unread);
        self.dispatch(disposition, request, body).await
    }

    /// Buffers the body if it is needed and fits. Otherwise the body streams to the upstream.
    async fn take_body<B>(
        &self,
        disposition: Disposition,
        request: &mut UpstreamRequest,
        body: B,
    ) -> Result<Payload, FetchError>
    where
        B: Body<Data = Bytes> + Send + 'static,
    {
        if body.is_end_stream() {
            return Ok(Payload::Whole(Bytes::new()));
        }
        let is_small = body.size_hint().exact().is_some_and(|length| length <= MAX_RETRY_BODY);
        let body = box_body(body);
        let limit = if disposition == Disposition::LookupWithBody || request.may_hide_writer() {
            request.policy.max_key_body
        } else if is_small && (request.is_idempotent() || request.backend.upstream.auth.is_some()) {
            MAX_RETRY_BODY
        } else {
            if self.facts.flags.expects_continue {
                extensions::forward_expectation(request);
            }
            return Ok(Payload::Streaming(body));
        };

        let buffering = Box::pin(self.buffer(body, limit, is_small));
        let Ok(payload) = tokio::time::timeout(request.timeout(), buffering).await else {
            return Err(FetchError::new(FetchErrorKind::ClientBody, "the request's body stalled"));
        };
        if let Ok(Payload::Whole(bytes)) = &payload {
            request.body = bytes.clone();
        }
        payload
    }

    /// A small body is held whole even if the budget has no room, since its response may be stored already.
    /// Streaming it would keep as much memory for another attempt.
    async fn buffer(&self, body: BoxBody, limit: u64, is_small: bool) -> Result<Payload, FetchError> {
        let buffered = self.cache.buffer(body, limit).await?;
        let whole = buffered.whole().and_then(|content| self.cache.flatten(&content));
        match whole {
            Ok(bytes) => Ok(Payload::Whole(bytes)),
            Err(NoCacheReason::OverBudget) if is_small => {
                let bytes = buffered.collect().await?.to_bytes();
                // The client's own chunk would pin its connection's read buffer.
                Ok(Payload::Whole(Bytes::copy_from_slice(&bytes)))
            }
            Err(_) => Ok(Payload::Streaming(BoxBody::new(buffered))),
        }
    }

    pub async fn read(self, request: Arc<CacheRequest>) -> Response<ProxyBody> {
        let response = self.cache.read(&request).await;
        self.deliver(&request, response.map_err(Problem::from))
    }

    /// As `read`, but the reply may have been another call's, and so have the wrong `id`.
    async fn read_jsonrpc(self, request: Arc<CacheRequest>) -> Response<ProxyBody> {
        let response = if request.policy.offline {
            dev::replay(&self.cache, &request, Disposition::Lookup).await
        } else {
            self.cache.read(&request).await.map_err(Problem::from)
        };
        let response = match response {
            Ok(response) => self.cache.with_own_id(&request, response).await,
            Err(problem) => return self.finish(&request, Err(problem)),
        };
        match response {
            Ok(Some(response)) => self.deliver(&request, Ok(response)),
            Ok(None) => {
                let own = request.deep_copy_with(request.method.clone(), request.body.clone());
                let payload = Payload::Whole(request.body.clone());
                self.bypass(own, payload, BypassReason::because(NoCacheReason::RpcError)).await
            }
            Err(error) => self.finish(&request, Err(Problem::Upstream(error, ForwardReason::UriMiss))),
        }
    }

    async fn write(&self, request: UpstreamRequest, payload: Payload) -> Response<ProxyBody> {
        if request_kind::may_be_unlisted_read(&request.policy, &request.method) {
            request.backend.metrics.posted_as_write();
        }
        let request = Arc::new(request);
        let response = self.cache.write(Arc::clone(&request), payload).await;
        self.finish(&request, relay(response, &request.method, ForwardReason::Method, None))
    }

    /// Forwards a read without using the cache, and opens a tunnel if the upstream accepts an upgrade.
    async fn bypass(
        mut self,
        mut request: UpstreamRequest,
        payload: Payload,
        reason: BypassReason,
    ) -> Response<ProxyBody> {
        if self.facts.only_if_cached {
            return self.finish(&request, Err(Problem::NotCached));
        }
        if let Some(upgrade) = &self.upgrade {
            upgrade.offer(&mut request.headers);
        }
        let request = Arc::new(request);
        let response = match self.cache.forward(&request, payload).await {
            Ok(response) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
                tunnel::open(self.upgrade.take(), response)
            }
            other => other,
        };
        self.finish(&request, relay(response, &request.method, reason.forward, reason.detail))
    }

    /// Fits a response of the cache to this client's request, and finishes it.
    fn deliver(
        &self,
        request: &CacheRequest,
        response: Result<CacheResponse, Problem>,
    ) -> Response<ProxyBody> {
        let mut response =
            response.map(|response| deliver::reply(response, &self.delivery, &request.headers));
        if let Ok(response) = &mut response {
            response.cache_use.cause = request.miss_cause.get().cloned().map(Box::new);
        }
        self.finish(request, response)
    }

    fn finish(
        &self,
        request: &UpstreamRequest,
        response: Result<ProxyResponse, Problem>,
    ) -> Response<ProxyBody> {
        let response = response.unwrap_or_else(|problem| problem.into_answer(request.method == Method::HEAD));
        let finalizer = ResponseFinalizer {
            telemetry: &self.cache.telemetry,
            context: self.context,
            method: &request.method,
            backend: &request.backend,
            policy: &request.policy,
            target: &request.target,
            public_origin: &self.public_origin,
        };
        finalizer.apply(response)
    }
}

pub fn box_body(body: impl Body<Data = Bytes> + Send + 'static) -> BoxBody {
    body.map_err(|_| FetchError::new(FetchErrorKind::ClientBody, "the request's body broke off"))
        .boxed_unsync()
}

/// Passes on a response of the upstream that the cache does not store.
fn relay(
    response: Result<Response<BoxBody>, FetchError>,
    method: &Method,
    why: ForwardReason,
    reason: Option<NoCacheReason>,
) -> Result<ProxyResponse, Problem> {
    let (head, body) = response.map_err(|error| Problem::Upstream(error, why))?.into_parts();
    let body = if method == Method::HEAD { ProxyBody::empty() } else { ProxyBody::Stream(body) };
    Ok(ProxyResponse {
        status: head.status,
        headers: head.headers,
        extensions: head.extensions,
        body,
        outcome: Outcome::Forwarded { why, reason },
        cache_use: CacheUse::default(),
    })
}
