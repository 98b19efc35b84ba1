//! The kept-alive connections to one upstream, for every scheme and protocol.
//!
//! A `Pool` holds one `ConnectionSet` for each worker thread and `Protocol`, so workers share no lock and no
//! socket. `Pool::send` takes a `Connection` from the set or opens one, has `Addressing` write the request's
//! host in the form that this connection needs, and sends. An HTTP/1 connection returns to the set when its
//! exchange is over. An HTTP/2 connection stays in the set, and requests share it up to its stream limit.
//!
//! The pool never repeats a request that may have reached the upstream. Its `SendError` says how far the
//! request got, and the caller decides.

mod addressing;
mod connection;
mod http2;
mod pinned;
mod sent;
mod set;

use std::cell::RefCell;
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use thread_local::ThreadLocal;
use tokio::time::Instant;

use self::addressing::Addressing;
use self::connection::Connection;
pub use self::http2::StreamSlot;
pub use self::pinned::PinnedConnections;
use self::pinned::PoolId;
pub use self::sent::SentCount;
use self::set::ConnectionSet;
use super::connect::Connector;
use super::errors;
use super::protocol::Protocol;
use super::request_body::OutgoingBody;
use crate::model::FetchError;
use crate::policy::{Endpoint, Upstream};
use crate::tls::SetupError;

/// Whether a request may use a pooled connection.
#[derive(Clone, Copy)]
pub enum Reuse {
    /// It may, unless the connections are past `max_connection_age` at this time.
    Allowed { now: Instant },
    /// The same, but it takes no HTTP/1 connection that has been idle. The one that it opens is pooled afterwards.
    NotIdle { now: Instant },
}

/// Why a request got no response.
pub struct SendError {
    pub failure: FetchError,
    pub delivery: Delivery,
}

/// How far a request got before it failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// No byte of it was written.
    NotSent,
    /// An HTTP/2 upstream said that it did not process it (RFC 9113, 8.7).
    Unprocessed,
    /// It may have been processed, or the upstream may have been closing a kept-alive connection.
    UnknownOnReusedConnection,
    /// It may have been processed.
    Unknown,
}

impl SendError {
    pub fn not_sent(failure: FetchError) -> Self {
        Self { failure, delivery: Delivery::NotSent }
    }

    pub fn unknown(failure: FetchError) -> Self {
        Self { failure, delivery: Delivery::Unknown }
    }

    /// Whether it is certain that the upstream did nothing for the request.
    pub fn was_not_processed(&self) -> bool {
        matches!(self.delivery, Delivery::NotSent | Delivery::Unprocessed)
    }
}

pub struct Pool {
    id: PoolId,
    connector: Arc<Connector>,
    addressing: Addressing,
    max_age: Duration,
    workers: ThreadLocal<RefCell<WorkerSets>>,
}

/// One worker's connections. Each set is made at its first use.
#[derive(Default)]
struct WorkerSets {
    negotiated: Option<Arc<ConnectionSet>>,
    http1: Option<Arc<ConnectionSet>>,
    http2: Option<Arc<ConnectionSet>>,
}

impl Pool {
    pub fn new(upstream: &Arc<Upstream>, endpoint: &Endpoint) -> Result<Self, SetupError> {
        Ok(Self {
            id: (upstream.name.clone(), endpoint.clone()),
            connector: Arc::new(Connector::new(upstream, endpoint)?),
            addressing: Addressing::new(endpoint),
            max_age: upstream.max_connection_age,
            workers: ThreadLocal::new(),
        })
    }

    /// Sends a request whose URI has only a path and query, and waits for the response's head.
    pub async fn send(
        &self,
        mut request: Request<OutgoingBody>,
        protocol: Protocol,
        reuse: Reuse,
        sent: &SentCount,
    ) -> Result<Response<Incoming>, SendError> {
        if let Some(pinned) = PinnedConnections::needed_by(&request) {
            return Box::pin(self.send_pinned(request, protocol, pinned, sent)).await;
        }
        let (Reuse::Allowed { now } | Reuse::NotIdle { now }) = reuse;
        let set = self.current_set(protocol, now);
        let takes_pooled = matches!(reuse, Reuse::Allowed { .. }) || set::speaks_http2(&set);
        loop {
            let pooled = if takes_pooled { set::take(&set) } else { None };
            // Boxed, so that a request that finds a connection does not carry these large futures.
            let connection = match pooled {
                Some(connection) => Ok(connection),
                None if takes_pooled => Box::pin(self.connect(&set, protocol)).await,
                None => Box::pin(Connection::open(self.connector.clone(), protocol)).await,
            };
            let mut connection = connection.map_err(SendError::not_sent)?;
            self.address(&mut request, &connection, protocol)?;
            sent.add();
            let mut error = match connection.send(request).await {
                Ok(response) => {
                    if !connection.is_http2() {
                        set::release(connection, set);
                    }
                    return Ok(response);
                }
                Err(error) => error,
            };
            sent.note_failure(&error);
            let delivery = match error.take_message() {
                // The connection closed while it was in the pool.
                Some(unsent) if connection.was_pooled() => {
                    request = unsent;
                    continue;
                }
                Some(_) => Delivery::NotSent,
                None if errors::was_refused_unprocessed(error.error()) => Delivery::Unprocessed,
                None if connection.is_reused() => Delivery::UnknownOnReusedConnection,
                None => Delivery::Unknown,
            };
            return Err(SendError { failure: errors::from_exchange(error.error()), delivery });
        }
    }

    fn address(
        &self,
        request: &mut Request<OutgoingBody>,
        connection: &Connection,
        protocol: Protocol,
    ) -> Result<(), SendError> {
        let addressed = if connection.is_http2() {
            self.addressing.for_http2(request)
        } else if let Some(proxy) = self.connector.relay(protocol) {
            self.addressing.for_forward_proxy(request, proxy.authorization.as_ref())
        } else {
            self.addressing.for_http1(request)
        };
        addressed.map_err(|error| SendError::not_sent(errors::from_address(error)))
    }

    /// This worker's set. One that is past `max_connection_age` is replaced whole: its idle connections
    /// close at once, and its busy ones when their requests end, since those hold only a `Weak`.
    fn current_set(&self, protocol: Protocol, now: Instant) -> Weak<ConnectionSet> {
        let mut sets = self.workers.get_or_default().borrow_mut();
        let slot = match protocol {
            Protocol::Negotiated => &mut sets.negotiated,
            Protocol::Http1 => &mut sets.http1,
            Protocol::Http2 => &mut sets.http2,
        };
        if slot.as_ref().is_some_and(|set| set.age(now) >= self.max_age) {
            *slot = None;
        }
        Arc::downgrade(slot.get_or_insert_with(|| ConnectionSet::new(now)))
    }

    /// Gets a connection for a request that found none in the set.
    async fn connect(&self, set: &Weak<ConnectionSet>, protocol: Protocol) -> Result<Connection, FetchError> {
        // Where HTTP/2 is expected, one request connects and the others wait to share its connection.
        let expects_http2 = || protocol == Protocol::Http2 || set::speaks_http2(set);
        let mut connect_lock = None;
        if expects_http2() {
            connect_lock = set::lock_for_connect(set).await;
        }
        if !expects_http2() {
            connect_lock = None;
        }
        if let Some(connection) = set::take(set) {
            return Ok(connection);
        }
        let waits_for_settings = connect_lock.is_some();
        let connector = self.connector.clone();
        let opening = async move {
            let mut connection = Connection::open(connector, protocol).await?;
            if waits_for_settings {
                // If the connection has failed, sending on it gives the cause.
                drop(connection.ready().await);
            }
            Ok(connection)
        };
        let connected = set::released_or_opened(set, opening).await;
        set::note_connected(set, connected.as_ref().is_ok_and(Connection::is_http2));
        connected
    }
}
