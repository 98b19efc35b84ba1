//! An upstream whose every answer says which fetch it was, and for whom.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use futures_util::TryFutureExt;
use http::{Method, Response};
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::time::sleep;

use super::record::{Fetch, WriteAttempt};
use super::world::{World, pick};
use crate::cache::{Origin, OriginRequest, Purpose};
use crate::model::{BoxBody, FetchError, FetchErrorKind, exactly};
use crate::upstream::{Failover, SendError};

#[derive(Clone, Copy, Debug, Default)]
pub struct Resource {
    pub audience: Audience,
    pub varies: bool,
    pub max_age: Option<u64>,
    pub while_revalidating: u64,
    pub if_error: Option<u64>,
    pub must_revalidate: bool,
    pub sets_cookie: bool,
    pub size: usize,
    pub version: u32,
}

/// All but the first differ from caller to caller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Audience {
    #[default]
    Public,
    Unstated,
    Private,
    NoStore,
    VariesOnCredentials,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Good,
    Status(u16),
    Fails(FetchErrorKind),
    Cut,
    Panic,
    PanicInBody,
}

/// How one call goes.
#[derive(Clone, Copy)]
pub struct Script {
    pub fate: Fate,
    pub head_after: u64,
    pub between_chunks: u64,
    pub states_length: bool,
}

impl Resource {
    pub fn random(rng: &mut Rng) -> Self {
        use Audience::*;
        Self {
            audience: pick(rng, &[Public, Public, Public, Unstated, Private, NoStore, VariesOnCredentials]),
            varies: rng.bool(),
            max_age: pick(rng, &[None, Some(0), Some(1), Some(1), Some(5)]),
            while_revalidating: pick(rng, &[0, 3]),
            if_error: pick(rng, &[None, Some(0), Some(6)]),
            must_revalidate: rng.u8(..8) == 0,
            sets_cookie: rng.u8(..6) == 0,
            size: pick(rng, &[0, 100, 100, 100, 5_000, 5_000, 11_000, 11_000, 300_000]),
            version: 0,
        }
    }

    fn cache_control(&self) -> String {
        let audience = match self.audience {
            Audience::Public | Audience::VariesOnCredentials => Some("public"),
            Audience::Private => Some("private"),
            Audience::NoStore => Some("no-store"),
            Audience::Unstated => None,
        };
        // Beside `Unstated` it would say that callers may share (RFC 9111, 3.5).
        let strict = audience.and(self.must_revalidate.then_some("must-revalidate"));
        let windows = [
            ("max-age", self.max_age),
            ("stale-while-revalidate", Some(self.while_revalidating)),
            ("stale-if-error", self.if_error),
        ];
        let windows = windows.into_iter().filter_map(|(name, seconds)| Some(format!("{name}={}", seconds?)));
        windows.chain(audience.into_iter().chain(strict).map(String::from)).collect::<Vec<_>>().join(", ")
    }

    pub fn forbids_stale(&self) -> bool {
        self.must_revalidate && self.audience != Audience::Unstated
    }
}

impl Script {
    fn random(rng: &mut Rng, percent_faulty: u8) -> Self {
        use Fate::*;
        use FetchErrorKind::*;
        let faults = [
            Status(503),
            Status(429),
            Status(401),
            Status(404),
            Fails(Refused),
            Fails(Timeout),
            Fails(Terminated),
            Cut,
            Cut,
            Panic,
            PanicInBody,
        ];
        Self {
            fate: if rng.u8(..100) < percent_faulty { pick(rng, &faults) } else { Good },
            head_after: pick(rng, &[0, 1, 20, 20, 300, 2_000]),
            between_chunks: pick(rng, &[0, 0, 5, 400]),
            states_length: rng.bool(),
        }
    }
}

/// The whole body that goes with an `ETag`.
pub fn body_of(etag: &str, size: usize) -> Bytes {
    etag.repeat(size.div_ceil(etag.len())).into()
}

pub struct Scripted(pub Weak<World>);

/// Notes the end of a fetch, which is when the cache lets go of it.
struct Open(Arc<World>, usize);

impl Drop for Open {
    fn drop(&mut self) {
        let now = self.0.now();
        self.0.record.lock().fetches.get_mut(self.1).into_iter().for_each(|fetch| fetch.ended = Some(now));
    }
}

impl Scripted {
    /// The real failover layer, around this many URLs that all answer alike.
    pub fn into_service(self, urls: usize) -> Origin {
        let scripted = Arc::new(self);
        let classify = |failure: FetchError| {
            if failure.kind.may_have_arrived() {
                SendError::unknown(failure)
            } else {
                SendError::not_sent(failure)
            }
        };
        let url = tower::service_fn(move |call| Arc::clone(&scripted).answer(call).map_err(classify));
        Origin::new(Failover::new(vec![url; urls]))
    }

    async fn answer(self: Arc<Self>, call: OriginRequest) -> Result<Response<BoxBody>, FetchError> {
        let world = self.0.upgrade().unwrap();
        if call.request.target == "/" {
            // The probe that stands in for a write.
            return Ok(Response::default());
        }
        let script = world.scripts.lock().pop_front();
        let script = script.unwrap_or_else(|| Script::random(&mut world.rng.lock(), world.percent_faulty));
        let number = call.request.headers["traceparent"].to_str().unwrap().parse().unwrap();
        match call.request.method {
            Method::PUT => write(world, number, script).await,
            _ => read(world, number, call, script).await,
        }
    }
}

async fn write(world: Arc<World>, number: usize, script: Script) -> Result<Response<BoxBody>, FetchError> {
    let began = world.now();
    world.record.lock().write_attempts.push(WriteAttempt { write: number, fate: script.fate, began });
    sleep(Duration::from_millis(script.head_after)).await;
    let status = match script.fate {
        Fate::Fails(kind) if !kind.may_have_arrived() => return Err(FetchError::new(kind, "scripted")),
        Fate::Status(status) => status,
        _ => 204,
    };
    if status == 204 {
        let (resource, applied) = &mut world.writes.lock()[number];
        world.record.lock().resources[*resource].version += 1;
        *applied = Some(world.now());
    }
    sleep(Duration::from_millis(script.between_chunks)).await;
    match script.fate {
        Fate::Fails(kind) => Err(FetchError::new(kind, "scripted")),
        _ => Ok(Response::builder().status(status).body(BoxBody::default()).unwrap()),
    }
}

async fn read(
    world: Arc<World>,
    read: usize,
    call: OriginRequest,
    script: Script,
) -> Result<Response<BoxBody>, FetchError> {
    let (Script { fate, .. }, is_head, began) = (script, call.request.method == Method::HEAD, world.now());
    let (open, request, resource) = {
        let mut record = world.record.lock();
        let is_probe = call.purpose == Purpose::Refresh && call.deadline.is_some();
        record.fetches.push(Fetch { read, is_head, is_probe, fate, began, answered: None, ended: None });
        let request = record.reads[read].request;
        (Open(Arc::clone(&world), record.fetches.len() - 1), request, record.resources[request.resource])
    };
    sleep(Duration::from_millis(script.head_after)).await;

    world.record.lock().fetches[open.1].answered = Some(world.now());
    let caller = Some(request.caller).filter(|_| resource.audience != Audience::Public);
    let flavour = Some(request.flavour).filter(|_| resource.varies);
    let etag = format!("\"{}-{caller:?}-{flavour:?}-{}\"", request.resource, resource.version);
    let head = Response::builder().header("x-fetch", open.1).header("etag", &etag);
    let mut head = match fate {
        Fate::Fails(kind) => return Err(FetchError::new(kind, "scripted")),
        Fate::Panic => panic_quietly(),
        Fate::Status(429) => head.status(429).header("retry-after", 2),
        Fate::Status(status) => head.status(status),
        _ => head.header("cache-control", resource.cache_control()),
    };
    let optional = [
        (true, "surrogate-key", if request.resource % 2 == 0 { "even" } else { "odd" }),
        (resource.varies, "vary", "x-flavour"),
        (resource.audience == Audience::VariesOnCredentials, "vary", "authorization"),
        (resource.sets_cookie, "set-cookie", "session=1"),
    ];
    for (_, name, value) in optional.into_iter().filter(|(is_sent, ..)| *is_sent) {
        head = head.header(name, value);
    }
    let sent = call.changed_headers.as_ref().unwrap_or(&call.request.headers);
    let is_unchanged = sent.get("if-none-match").is_some_and(|known| *known == etag);
    Ok(match () {
        () if is_unchanged && fate == Fate::Good => head.status(304).body(BoxBody::default()),
        () if is_head => head.body(BoxBody::default()),
        () => head.body(stream(body_of(&etag, resource.size), script, open)),
    }
    .unwrap())
}

fn stream(whole: Bytes, script: Script, open: Open) -> BoxBody {
    let (length, step) = (whole.len(), whole.len().div_ceil(4));
    let next = move |(mut rest, open): (Bytes, Open)| async move {
        if rest.is_empty() {
            return None;
        }
        sleep(Duration::from_millis(script.between_chunks)).await;
        let frame = match script.fate {
            Fate::Cut if rest.len() <= step => Err(FetchError::new(FetchErrorKind::Incomplete, "scripted")),
            Fate::PanicInBody if rest.len() <= step => panic_quietly(),
            _ => Ok(Frame::data(rest.split_to(step.min(rest.len())))),
        };
        Some((frame, (rest, open)))
    };
    let body = BoxBody::new(StreamBody::new(futures_util::stream::unfold((whole, open), next)));
    if script.states_length { exactly(length as u64, body) } else { body }
}

fn panic_quietly() -> ! {
    std::panic::resume_unwind(Box::new("scripted"))
}
