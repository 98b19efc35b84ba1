//! [`RecordingService`], the tower service that answers routed requests under `record` and `replay`.

use std::convert::Infallible;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Method, Response, header};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tower::Service;

use super::capture::{self, Collector, RawBody, RawRequest};
use super::model::{self, Body, BodyFile};
use super::player::Answer;
use super::{Session, relay};
use crate::cache::{Cache, UpstreamRequest, decode};
use crate::http::{digests, encoding, fields};
use crate::model::{BoxBody, FetchError, FetchErrorKind, ForwardReason, Outcome};
use crate::proxy::response::body::ProxyBody;
use crate::proxy::response::finalize::{ProxyResponse, ResponseFinalizer};
use crate::proxy::response::problem::Problem;
use crate::proxy::response::{ResponseFuture, respond_later, respond_now};
use crate::proxy::{CacheService, RoutedRequest, box_body, has_looped};

const TEST_HEADER: &str = "staleway-test";

#[derive(Clone)]
pub struct RecordingService {
    session: Arc<Session>,
    /// Only its way to the upstreams and its telemetry are used.
    cache: Arc<Cache>,
}

impl<'a, B> Service<RoutedRequest<'a, B>> for RecordingService
where
    B: http_body::Body<Data = Bytes> + Send + 'static,
{
    type Response = Response<ProxyBody>;
    type Error = Infallible;
    type Future = ResponseFuture;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, routed: RoutedRequest<'a, B>) -> ResponseFuture {
        let test = match routed.headers.remove(TEST_HEADER) {
            Some(name) => test_name(&name),
            None => self.session.current_test(),
        };
        if routed.upgrade.is_some() && self.session.recorder.is_some() {
            tracing::warn!("a protocol upgrade is passed on, but not recorded");
            return CacheService::new(Arc::clone(&self.cache)).call(routed);
        }
        let RoutedRequest { method, route, context, public_origin, .. } = routed;
        if has_looped(routed.headers, route.mount) {
            return respond_now(context.reject(&self.cache.telemetry, method, routed.path, Problem::Loop));
        }
        let headers = std::mem::take(routed.headers);
        let mut request = route.into_upstream_request(method.clone(), headers, routed.version, routed.client);
        request.trace = context.trace;
        let request = Arc::new(request);
        let body = box_body(routed.body);
        let service = self.clone();
        respond_later(async move {
            let answer = service.answer(test, &request, body).await;
            let finalizer = ResponseFinalizer {
                telemetry: &service.cache.telemetry,
                context,
                method: &request.method,
                backend: &request.backend,
                policy: &request.policy,
                target: &request.target,
                public_origin: &public_origin,
            };
            finalizer.apply(answer.unwrap_or_else(|problem| refusal(problem, &request.method)))
        })
    }
}

impl RecordingService {
    pub fn new(session: Arc<Session>, cache: Arc<Cache>) -> Self {
        Self { session, cache }
    }

    async fn answer(
        &self,
        test: String,
        request: &Arc<UpstreamRequest>,
        body: BoxBody,
    ) -> Result<ProxyResponse, Problem> {
        let body = Collector::collect(body).await.map_err(failure)?;
        let raw = self.capture(request, &body).await;
        let (answer, test, raw) =
            self.play(test, raw).await.map_err(|error| failure(capture::file_error(error)))?;
        match (answer, &self.session.recorder) {
            (Some(Answer::Recorded(response)), recorder) => {
                self.session.replayed.fetch_add(1, Relaxed);
                if let Some(ticket) = recorder.as_ref().and_then(|recorder| recorder.begin(test, raw)) {
                    ticket.submit_replayed();
                }
                replay(response, &request.method).map_err(|error| failure(capture::file_error(error)))
            }
            (_, Some(recorder)) => {
                let ticket = recorder.begin(test, raw).ok_or(Problem::RecordingFull)?;
                relay::relay(Arc::clone(&self.cache), Arc::clone(request), body, ticket)
                    .await
                    .map_err(failure)
            }
            (Some(Answer::Miss(explanation)), None) => {
                self.session.note_miss(&explanation);
                Err(Problem::NotRecorded(explanation))
            }
            (None, None) => Err(Problem::NotCached),
        }
    }

    async fn capture(&self, request: &UpstreamRequest, body: &RawBody) -> RawRequest {
        let mut body = body.clone();
        if let Ok(Some(coding)) = encoding::from_headers(&request.headers)
            && let Ok(decoded) = Collector::collect(decode::decoded(body.clone().into_stream(), coding)).await
        {
            body = decoded;
        }
        let upstream = Arc::clone(&request.backend.upstream);
        let is_configured =
            self.session.upstreams.iter().any(|configured| Arc::ptr_eq(configured, &upstream));
        RawRequest {
            host: (!is_configured).then(|| upstream.endpoint.authority.to_string()),
            upstream,
            policy: Arc::clone(&request.policy),
            method: request.method.clone(),
            target: request.target.clone(),
            headers: capture::copy_headers(&request.headers),
            body,
        }
    }

    /// Asks the player, if there is one, and gives the arguments back. A large body is read off the worker's thread.
    async fn play(&self, test: String, raw: RawRequest) -> io::Result<(Option<Answer>, String, RawRequest)> {
        let is_large = raw.body.is_spooled();
        let session = Arc::clone(&self.session);
        let play = move || {
            let answer = session.player.as_ref().map(|player| player.answer(&test, &raw)).transpose()?;
            Ok((answer, test, raw))
        };
        if is_large { tokio::task::spawn_blocking(play).await? } else { play() }
    }
}

/// Python and Node send a header's characters as Latin-1, and other clients as UTF-8.
fn test_name(value: &HeaderValue) -> String {
    match str::from_utf8(value.as_bytes()) {
        Ok(name) => name.trim().into(),
        Err(_) => value.as_bytes().iter().copied().map(char::from).collect(),
    }
}

fn failure(error: FetchError) -> Problem {
    Problem::Upstream(error, ForwardReason::Bypass)
}

fn refusal(problem: Problem, method: &Method) -> ProxyResponse {
    let is_miss = matches!(problem, Problem::NotRecorded(_));
    let mut response = problem.into_answer(method == Method::HEAD);
    if is_miss {
        // The SDKs of OpenAI, Anthropic and others would wait and try a 504 again.
        response.headers.insert("x-should-retry", HeaderValue::from_static("false"));
    }
    response
}

fn replay(recorded: model::Response, method: &Method) -> io::Result<ProxyResponse> {
    let mut headers = HeaderMap::new();
    for (name, value) in &recorded.headers.0 {
        let value = HeaderValue::from_bytes(value.as_bytes()).map_err(io::Error::other)?;
        headers.try_append(name, value).map_err(io::Error::other)?;
    }
    // Someone may have pasted these into the file.
    fields::strip_hop_by_hop(&mut headers);
    // The body may have been compacted, redacted or edited, and a client would refuse it by its old checksum.
    fields::remove_where(&mut headers, digests::is_digest);
    let body = if method == Method::HEAD {
        ProxyBody::empty()
    } else {
        headers.remove(header::CONTENT_LENGTH);
        replay_body(recorded.body, recorded.truncated)?
    };
    let outcome = Outcome::Replayed { ttl: 0 };
    Ok(ProxyResponse {
        status: recorded.status,
        headers,
        extensions: Default::default(),
        body,
        outcome,
        cache_use: Default::default(),
    })
}

fn replay_body(body: Body, is_truncated: bool) -> io::Result<ProxyBody> {
    let content = match body {
        Body::Plain(bytes) | Body::Json(bytes) | Body::Form(bytes) => ProxyBody::Whole(bytes),
        Body::Multipart(parts) => ProxyBody::Whole(model::join_parts(&parts).1.into()),
        Body::Events(events) => {
            let frames = stream::iter(events).map(|event| Ok(Frame::data(event)));
            ProxyBody::Stream(BoxBody::new(StreamBody::new(frames)))
        }
        Body::File(file) => {
            let file = match file {
                BodyFile::Stored(path) => Arc::new(File::open(path)?),
                BodyFile::Pending { file, .. } => file,
            };
            let length = file.metadata()?.len();
            ProxyBody::Stream(capture::stream_file(file, length))
        }
    };
    if !is_truncated {
        return Ok(content);
    }
    let error = FetchError::new(FetchErrorKind::Incomplete, "the recorded response broke off here");
    let frames = content.into_data_stream().map(|chunk| chunk.map(Frame::data));
    Ok(ProxyBody::Stream(BoxBody::new(StreamBody::new(
        frames.chain(stream::once(relay::after_flush(error))),
    ))))
}
