//! Clients, which come to the cache as the proxy does.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use fastrand::Rng;
use futures_util::FutureExt;
use http::{HeaderMap, Method};
use http_body_util::BodyExt;
use tokio::time::{sleep, timeout};

use super::origin::body_of;
use super::record::{Head, PurgeKind, Read, Received};
use super::world::{START, World, pick};
use crate::cache::{Backend, CacheError, CacheRequest, CacheResponse, Payload, UpstreamRequest};
use crate::model::FOREVER;
use crate::policy::Policy;

#[derive(Clone, Copy, Debug, Default)]
pub struct Request {
    pub resource: usize,
    /// The first has no credentials, and `EXPIRING` has a JWT.
    pub caller: u8,
    /// Sent as `Accept`, on which the origin never says that it varies.
    pub format: u8,
    /// Sent as a secret parameter, which `query_only` does not name.
    pub secret: u8,
    pub flavour: u8,
    pub is_head: bool,
    pub extra: Option<(&'static str, &'static str)>,
    pub leaves_after: Option<u64>,
    pub between_chunks: u64,
}

pub const NO_CACHE: (&str, &str) = ("cache-control", "no-cache");
pub const MAX_STALE: (&str, &str) = ("cache-control", "max-stale=2");
pub const RANGE: (&str, &str) = ("range", "bytes=0-9");

pub const EXPIRING: u8 = 3;
/// The JWT's `exp`, in seconds after the start.
pub const EXPIRES_AFTER: u64 = 6;

pub fn target(resource: usize, secret: u8) -> String {
    format!("/{resource}?apikey={secret}")
}

fn authorization(caller: u8) -> String {
    if caller != EXPIRING {
        return format!("Bearer {caller}");
    }
    let claims = format!(r#"{{"exp":{}}}"#, START.millis() / 1000 + EXPIRES_AFTER);
    format!("Bearer e30.{}.c2ln", URL_SAFE_NO_PAD.encode(claims))
}

impl Request {
    pub fn random(rng: &mut Rng, resource: usize) -> Self {
        Self {
            resource,
            caller: rng.u8(..4),
            format: u8::from(rng.u8(..6) == 0),
            secret: u8::from(rng.u8(..8) == 0),
            flavour: rng.u8(..2),
            is_head: rng.u8(..16) == 0,
            extra: (rng.u8(..5) == 0).then(|| pick(rng, &[NO_CACHE, MAX_STALE, RANGE])),
            leaves_after: (rng.u8(..6) == 0).then(|| pick(rng, &[0, 10, 500])),
            between_chunks: pick(rng, &[0, 0, 0, 0, 50, 7_000]),
        }
    }
}

pub fn request(
    backend: &Arc<Backend>,
    policy: &Arc<Policy>,
    method: Method,
    target: String,
    headers: HeaderMap,
) -> UpstreamRequest {
    UpstreamRequest {
        backend: Arc::clone(backend),
        policy: Arc::clone(policy),
        method,
        target,
        headers,
        body: Bytes::new(),
        parsed: None,
        client_token: None,
        trace: None,
        redis_budget: Default::default(),
        extensions: Default::default(),
    }
}

impl World {
    /// `number` goes along in a header that enters no key.
    fn outbound(
        &self,
        method: Method,
        target: String,
        number: usize,
        mut headers: HeaderMap,
    ) -> UpstreamRequest {
        let backend = Arc::clone(&self.site.lock().1);
        headers.insert("traceparent", number.into());
        request(&backend, &backend.upstream.policy, method, target, headers)
    }

    pub async fn read(self: Arc<Self>, request: Request) {
        let (setup, began) = (self.site.lock().0, self.now());
        let number = self.record.lock().reads.len();
        self.record.lock().reads.push(Read { request, setup, began, failure: None, head: None, body: None });
        let (caller, flavour) = (authorization(request.caller), request.flavour.to_string());
        let mut fields =
            vec![("x-flavour", &*flavour), ("accept", ["*/*", "text/csv"][usize::from(request.format)])];
        fields.extend(
            (request.caller > 0).then_some(("authorization", &*caller)).into_iter().chain(request.extra),
        );
        let method = if request.is_head { Method::HEAD } else { Method::GET };
        let ask = CacheRequest::from(self.outbound(
            method,
            target(request.resource, request.secret),
            number,
            crate::http::header_map(&fields),
        ));

        let exchange = async {
            let reply = match self.cache.fresh(ask.lookup(), &ask.backend, &ask.cache_control) {
                Some(reply) => Ok(reply),
                None => self.cache.read(&Arc::new(ask)).await,
            };
            match reply {
                Ok(reply) => self.receive(number, request, reply).await,
                Err(CacheError::Failed(failure, _)) => {
                    self.record.lock().reads[number].failure = Some(failure.kind)
                }
                Err(CacheError::NotCached) => unreachable!("no client says only-if-cached"),
            }
        };
        let _left = timeout(request.leaves_after.map_or(FOREVER, Duration::from_millis), exchange).await;
    }

    async fn receive(&self, number: usize, request: Request, reply: CacheResponse) {
        let text = |name| reply.headers[name].to_str().unwrap();
        let (fetch, has_cookie) =
            (text("x-fetch").parse().unwrap(), reply.headers.contains_key("set-cookie"));
        self.record.lock().reads[number].head =
            Some(Head { at: self.now(), fetch, has_cookie, outcome: reply.outcome });
        let expected = body_of(text("etag"), self.record.lock().resources[request.resource].size);

        let (announced, mut body, mut bytes) = (reply.body.length(), reply.body.into_stream(), Vec::new());
        let received = loop {
            // As hyper does, it reads no further than the announced length.
            let is_done = request.is_head || announced == Some(bytes.len() as u64);
            // A body that nobody shares is read, and so panics, in its client's own task.
            let frame = if is_done { Ok(None) } else { AssertUnwindSafe(body.frame()).catch_unwind().await };
            let Ok(frame) = frame else { break Received::Aborted };
            match frame {
                Some(Ok(frame)) => bytes.extend_from_slice(frame.data_ref().unwrap()),
                Some(Err(_)) => break Received::Aborted,
                None if request.is_head || bytes == expected => break Received::Whole,
                None => break Received::Wrong,
            }
            sleep(Duration::from_millis(request.between_chunks)).await;
        };
        self.record.lock().reads[number].body = Some(received);
    }

    pub async fn write(self: Arc<Self>, resource: usize) {
        let number = self.writes.lock().len();
        self.writes.lock().push((resource, None));
        let request = Arc::new(self.outbound(Method::PUT, target(resource, 0), number, HeaderMap::new()));
        // A reply that leaves the outcome unknown counts too.
        drop(self.cache.write(request, Payload::Whole(Bytes::new())).await);
        if let Some(applied) = self.writes.lock()[number].1 {
            self.note_purge(vec![resource], PurgeKind::Write, applied);
        }
    }
}
