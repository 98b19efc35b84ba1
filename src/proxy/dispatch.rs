//! A request that cannot be answered at once.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Response, StatusCode};
use http_body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::response::deliver;
use super::tunnel::Upgrade;
use super::{dev, tunnel};
use crate::cache::{Cache, CacheRequest, Payload, UpstreamRequest};
use crate::model::{BoxBody, FetchError, FetchErrorKind, ForwardReason, NoCacheReason, Outcome};
use crate::proxy::request::classify::Way;
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::deliver::DeliveryOptions;
use crate::proxy::response::finalize::{ProxyResponse, PublicOrigin, RequestContext, ResponseFinalizer};
use crate::proxy::response::problem::Problem;

/// The body of an idempotent request is held up to this size, so that the request can be sent again.
const MAX_REPLAYED: u64 = 64 * 1024;

pub type Answered = Result<Response<ProxyBody>, Infallible>;

pub struct PendingRequest {
    pub cache: Arc<Cache>,
    pub way: Way,
    pub delivery: DeliveryOptions,
    pub public_origin: PublicOrigin,
    pub context: RequestContext,
    pub upgrade: Option<Upgrade>,
    pub only_if_cached: bool,
}

impl PendingRequest {
    pub async fn run(mut self, mut request: UpstreamRequest, body: Incoming) -> Answered {
        let payload = match self.take_body(&mut request, body).await {
            Ok(payload) => payload,
            Err(failure) => {
                return Ok(self.finish(&request, Err(Problem::Upstream(failure, ForwardReason::Bypass))));
            }
        };
        let is_whole = matches!(payload, Payload::Whole(_));
        let is_read = self.way.reads(is_whole.then(|| request.view()));
        let too_large = (!is_whole).then_some((ForwardReason::Bypass, Some(NoCacheReason::RequestBody)));
        Ok(match self.way.bypass.or(too_large) {
            bypass if request.policy.offline => {
                let cache_request = CacheRequest::from(request);
                let reply = Box::pin(dev::replay(&self.cache, &cache_request, is_read, bypass)).await;
                self.finish(
                    &cache_request,
                    reply.map(|reply| deliver::reply(reply, &self.delivery, &cache_request.headers)),
                )
            }
            _ if !is_read => Box::pin(self.write(request, payload)).await,
            None => return self.read(Arc::new(request.into())).await,
            Some(_) if self.only_if_cached => self.finish(&request, Err(Problem::NotCached)),
            Some((why, reason)) => {
                if let Some(upgrade) = &self.upgrade {
                    upgrade.offer(&mut request.headers);
                }
                let request = Arc::new(request);
                let response = self.pass(&request, payload).await;
                self.finish(&request, relayed(response, &request.method, why, reason))
            }
        })
    }

    /// Reads the body whole where that is needed and it fits. Otherwise it streams.
    async fn take_body(&self, request: &mut UpstreamRequest, body: Incoming) -> Result<Payload, FetchError> {
        if body.is_end_stream() {
            return Ok(Payload::Whole(Bytes::new()));
        }
        let is_replayable =
            request.is_idempotent() && body.size_hint().exact().is_some_and(|length| length <= MAX_REPLAYED);
        let body = body
            .map_err(|_| FetchError::new(FetchErrorKind::ClientBody, "the request's body broke off"))
            .boxed_unsync();
        let limit = match () {
            () if self.way.needs_body || request.may_hide_writer() => request.policy.max_key_body,
            () if is_replayable => MAX_REPLAYED,
            () => return Ok(Payload::Streaming(body)),
        };
        let buffered =
            tokio::time::timeout(request.backend.upstream.timeout, Box::pin(self.cache.buffer(body, limit)))
                .await;
        let buffered = buffered
            .map_err(|_| FetchError::new(FetchErrorKind::ClientBody, "the request's body stalled"))??;
        Ok(match buffered.whole().and_then(|content| self.cache.flatten(&content)) {
            Ok(body) => {
                request.body = body.clone();
                Payload::Whole(body)
            }
            Err(_) => Payload::Streaming(BoxBody::new(buffered)),
        })
    }

    pub async fn read(self, cache_request: Arc<CacheRequest>) -> Answered {
        let reply = self.cache.read(&cache_request).await.map_err(Problem::from);
        Ok(self.finish(
            &cache_request,
            reply.map(|reply| deliver::reply(reply, &self.delivery, &cache_request.headers)),
        ))
    }

    async fn write(&self, request: UpstreamRequest, payload: Payload) -> Response<ProxyBody> {
        let request = Arc::new(request);
        let response = self.cache.write(Arc::clone(&request), payload).await;
        self.finish(&request, relayed(response, &request.method, ForwardReason::Method, None))
    }

    async fn pass(
        &mut self,
        request: &Arc<UpstreamRequest>,
        payload: Payload,
    ) -> Result<Response<BoxBody>, FetchError> {
        let response = self.cache.forward(request, payload).await?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            tunnel::open(self.upgrade.take(), response)
        } else {
            Ok(response)
        }
    }

    fn finish(
        &self,
        request: &UpstreamRequest,
        answer: Result<ProxyResponse, Problem>,
    ) -> Response<ProxyBody> {
        let answer = answer.unwrap_or_else(|problem| problem.into_answer(request.method == Method::HEAD));
        ResponseFinalizer {
            telemetry: &self.cache.telemetry,
            context: self.context,
            method: &request.method,
            backend: &request.backend,
            policy: &request.policy,
            target: &request.target,
            public_origin: &self.public_origin,
        }
        .apply(answer)
    }
}

fn relayed(
    response: Result<Response<BoxBody>, FetchError>,
    method: &Method,
    why: ForwardReason,
    reason: Option<NoCacheReason>,
) -> Result<ProxyResponse, Problem> {
    let (head, body) = response.map_err(|failure| Problem::Upstream(failure, why))?.into_parts();
    let body = if method == Method::HEAD { ProxyBody::empty() } else { ProxyBody::Stream(body) };
    Ok(ProxyResponse {
        status: head.status,
        headers: head.headers,
        body,
        outcome: Outcome::Forwarded { why, reason },
        saved: Default::default(),
    })
}
