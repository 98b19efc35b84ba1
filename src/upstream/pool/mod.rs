//! Kept-alive connections. Each thread has its own, so that workers share no lock and no socket.

mod http1;

use std::cell::RefCell;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::{Either, FutureExt};
use http::header::{CONTENT_TYPE, UPGRADE};
use http::{Extensions, HeaderMap, Request, Response};
use hyper::body::Incoming;
use hyper_util::client::legacy::{self, Builder, Client, ResponseFuture};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use thread_local::ThreadLocal;
use tokio::time::Instant;

use self::http1::Http1Pool;
use crate::model::FetchError;
use crate::upstream::connect::{Connector, Destination, WasReused};
use crate::upstream::errors;
use crate::upstream::request_body::OutgoingBody;

pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
pub const MAX_HEADERS: usize = 256;
/// It bounds an HTTP/1 head, and each piece of a body, of which a slow client holds a few outside the budget.
pub const MAX_HTTP1_BUFFER: usize = 64 * 1024;
const MAX_HTTP2_HEAD: u32 = 256 * 1024;
/// What one response may buffer here while its client is slow.
const STREAM_WINDOW: u32 = 512 * 1024;
/// Large enough that streams with slow clients cannot use it up and stall the others.
const CONNECTION_WINDOW: u32 = 1 << 30;
/// A dead HTTP/2 connection would otherwise stay pooled, and time out every request given to it.
const PING_AFTER: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// HTTP/2 where ALPN offers it, else HTTP/1.1.
    Negotiated,
    Http1,
    Http2,
}

impl Protocol {
    pub fn needed_by(headers: &HeaderMap) -> Self {
        let subtype = headers.get(CONTENT_TYPE).and_then(|value| {
            let (start, rest) = value.as_bytes().split_at_checked("application/grpc".len())?;
            start.eq_ignore_ascii_case(b"application/grpc").then_some(rest)
        });
        match subtype {
            _ if headers.contains_key(UPGRADE) => Self::Http1,
            Some([] | [b'+' | b';' | b' ', ..]) => Self::Http2,
            _ => Self::Negotiated,
        }
    }
}

/// A request that got no response.
pub struct SendError {
    pub failure: FetchError,
    /// A new connection that closes is the upstream's answer. One that was kept alive may only have lost a race.
    pub may_be_race: bool,
}

impl From<FetchError> for SendError {
    fn from(failure: FetchError) -> Self {
        Self { failure, may_be_race: false }
    }
}

impl From<legacy::Error> for SendError {
    fn from(error: legacy::Error) -> Self {
        let mut extras = Extensions::new();
        error.connect_info().into_iter().for_each(|connection| connection.get_extras(&mut extras));
        let may_be_race = extras.get().is_some_and(WasReused::get) || errors::was_refused_unprocessed(&error);
        Self { failure: errors::from_exchange(&error), may_be_race }
    }
}

#[derive(Clone, Copy)]
pub enum Connection {
    Any {
        now: Instant,
    },
    /// When one kept-alive connection turns out dead, those beside it probably are too.
    New,
}

/// A pool, with the time at which it was made.
type Aging<T> = Option<(T, Instant)>;

#[derive(Default)]
struct ByProtocol {
    plain: Aging<Arc<Http1Pool>>,
    negotiated: Aging<Client<Connector, OutgoingBody>>,
    http1: Aging<Client<Connector, OutgoingBody>>,
    http2: Aging<Client<Connector, OutgoingBody>>,
}

pub struct Pools {
    destination: Arc<Destination>,
    max_age: Duration,
    threads: ThreadLocal<RefCell<ByProtocol>>,
}

impl Pools {
    pub fn new(destination: Arc<Destination>, max_age: Duration) -> Self {
        Self { destination, max_age, threads: ThreadLocal::new() }
    }

    /// A pool past `max_age` is replaced whole. Its idle connections close, and its busy ones finish first.
    fn current<'a, T>(&self, pool: &'a mut Aging<T>, now: Instant, new: impl FnOnce() -> T) -> &'a T {
        pool.take_if(|(_, created)| now.duration_since(*created) >= self.max_age);
        &pool.get_or_insert_with(|| (new(), now)).0
    }

    pub fn send(
        &self,
        protocol: Protocol,
        request: Request<OutgoingBody>,
        on: Connection,
    ) -> impl Future<Output = Result<Response<Incoming>, SendError>> {
        if !self.destination.is_plain(protocol) {
            return Either::Right(self.send_any(protocol, request, on).map(|sent| {
                let mut response = sent?;
                response.extensions_mut().remove().iter().for_each(WasReused::set);
                Ok(response)
            }));
        }
        let idle = match on {
            Connection::Any { now } => {
                let mut pools = self.threads.get_or_default().borrow_mut();
                Arc::downgrade(self.current(&mut pools.plain, now, Http1Pool::new))
            }
            Connection::New => Weak::new(),
        };
        Either::Left(http1::send(&self.destination, idle, request))
    }

    fn send_any(&self, protocol: Protocol, request: Request<OutgoingBody>, on: Connection) -> ResponseFuture {
        let connector = || Connector::new(&self.destination, protocol);
        let Connection::Any { now } = on else {
            return builder(protocol).pool_max_idle_per_host(0).build(connector()).request(request);
        };
        let mut pools = self.threads.get_or_default().borrow_mut();
        let pool = match protocol {
            Protocol::Negotiated => &mut pools.negotiated,
            Protocol::Http1 => &mut pools.http1,
            Protocol::Http2 => &mut pools.http2,
        };
        self.current(pool, now, || builder(protocol).build(connector())).request(request)
    }
}

fn builder(protocol: Protocol) -> Builder {
    let mut builder = Client::builder(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIMEOUT)
        .http1_max_headers(MAX_HEADERS)
        .http1_max_buf_size(MAX_HTTP1_BUFFER)
        // RFC 9112, 5.1 and 5.2: a proxy repairs both.
        .http1_allow_spaces_after_header_name_in_responses(true)
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .http2_only(protocol == Protocol::Http2)
        .http2_max_header_list_size(MAX_HTTP2_HEAD)
        .http2_initial_stream_window_size(STREAM_WINDOW)
        .http2_initial_connection_window_size(CONNECTION_WINDOW)
        // gRPC servers hang up on clients that ping this often.
        .http2_keep_alive_interval((protocol != Protocol::Http2).then_some(PING_AFTER));
    builder
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_grpc_proper_needs_http2() {
        for (content_type, protocol) in [
            ("application/grpc", Protocol::Http2),
            ("Application/GRPC+proto", Protocol::Http2),
            ("application/grpc-web+proto", Protocol::Negotiated),
            ("text/plain", Protocol::Negotiated),
        ] {
            let headers = HeaderMap::from_iter([(CONTENT_TYPE, content_type.parse().unwrap())]);
            assert_eq!(Protocol::needed_by(&headers), protocol, "{content_type}");
        }
    }
}
