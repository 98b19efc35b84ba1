//! A `Connection` is the sending end of one HTTP/1 or HTTP/2 connection. A task of its own drives the
//! socket, and ends when the last handle has been dropped and the last response has been read.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioIo, TokioTimer};

use super::http2::{Executor, Http2State, StreamSlot, UNKNOWN_LIMIT};
use crate::model::FetchError;
use crate::upstream::connect::{Connector, Socket};
use crate::upstream::errors;
use crate::upstream::protocol::Protocol;
use crate::upstream::request_body::OutgoingBody;

const MAX_HEADERS: usize = 256;
/// Bounds an HTTP/1 head, and each chunk of a body. A slow client holds a few chunks outside the memory budget.
const MAX_HTTP1_BUFFER: usize = 64 * 1024;
const MAX_HTTP2_HEAD: u32 = 256 * 1024;
/// What one response may buffer here while its client is slow.
const STREAM_WINDOW: u32 = 512 * 1024;
/// Large enough that streams with slow clients cannot use it up and stall the others.
const CONNECTION_WINDOW: u32 = 1 << 30;
/// Without pings a dead HTTP/2 connection would stay pooled, and time out every request given to it.
const PING_INTERVAL: Duration = Duration::from_secs(30);

pub struct Connection {
    sender: Sender,
    /// False for the request that opened the connection.
    was_pooled: bool,
    /// The HTTP/2 stream that this handle may use. The handle that stays in the pool has none.
    stream: Option<StreamSlot>,
}

enum Sender {
    Http1(http1::SendRequest<OutgoingBody>),
    Http2(http2::SendRequest<OutgoingBody>, Arc<Http2State>),
}

impl Connection {
    pub async fn open(connector: Arc<Connector>, protocol: Protocol) -> Result<Self, FetchError> {
        let connected = connector.connect(protocol).await?;
        let opened = if connected.is_http2 {
            Self::start_http2(connected.socket, protocol).await
        } else {
            Self::start_http1(connected.socket, connector.preserves_header_case).await
        };
        opened.map_err(|error| errors::from_exchange(&error))
    }

    pub async fn start_http1(socket: Box<dyn Socket>, preserves_header_case: bool) -> hyper::Result<Self> {
        let (sender, driver) = http1::Builder::new()
            .max_headers(MAX_HEADERS)
            .max_buf_size(MAX_HTTP1_BUFFER)
            .preserve_header_case(preserves_header_case)
            .title_case_headers(preserves_header_case)
            // RFC 9112, 5.1 and 5.2: a proxy repairs both.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .handshake(TokioIo::new(socket))
            .await?;
        // The driver's errors reach the request or the body that they concern.
        tokio::spawn(driver.with_upgrades());
        Ok(Self { sender: Sender::Http1(sender), was_pooled: false, stream: None })
    }

    pub async fn start_http2(socket: Box<dyn Socket>, protocol: Protocol) -> hyper::Result<Self> {
        // gRPC servers close the connection of a client that pings this often.
        let ping_interval = if protocol == Protocol::Http2 { None } else { Some(PING_INTERVAL) };
        let executor = Executor::default();
        let (sender, driver) = http2::Builder::new(executor.clone())
            .initial_max_send_streams(UNKNOWN_LIMIT)
            .timer(TokioTimer::new())
            .max_header_list_size(MAX_HTTP2_HEAD)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .keep_alive_interval(ping_interval)
            .handshake(TokioIo::new(socket))
            .await?;
        let state = Http2State::drive(driver, executor);
        Ok(Self {
            stream: Some(state.open_stream()),
            sender: Sender::Http2(sender, state),
            was_pooled: false,
        })
    }

    /// Waits for the response's head. The error holds the request if none of it was written.
    pub async fn send(
        &mut self,
        request: Request<OutgoingBody>,
    ) -> Result<Response<Incoming>, TrySendError<Request<OutgoingBody>>> {
        match &mut self.sender {
            Sender::Http1(sender) => sender.try_send_request(request).await,
            Sender::Http2(sender, state) => {
                let mut response = sender.try_send_request(request).await.inspect_err(|error| {
                    if errors::is_go_away(error.error()) {
                        state.is_going_away.store(true, Ordering::Relaxed);
                    }
                })?;
                if let Some(stream) = self.stream.take() {
                    response.extensions_mut().insert(stream);
                }
                state.has_responded.store(true, Ordering::Relaxed);
                Ok(response)
            }
        }
    }

    /// Another handle to an HTTP/2 connection, for the pool to keep.
    pub fn handle(&self) -> Option<Self> {
        let Sender::Http2(sender, state) = &self.sender else { return None };
        Some(Self { sender: Sender::Http2(sender.clone(), state.clone()), was_pooled: true, stream: None })
    }

    /// A handle for one more request, if this is an HTTP/2 connection below its stream limit.
    pub fn share(&self) -> Option<Self> {
        let Sender::Http2(_, state) = &self.sender else { return None };
        if state.open_streams() >= state.capacity()? {
            return None;
        }
        Some(Self { stream: Some(state.open_stream()), ..self.handle()? })
    }

    /// Whether it is an HTTP/2 connection with at least half of its streams free.
    pub fn has_ample_room(&self) -> bool {
        let Sender::Http2(_, state) = &self.sender else { return false };
        self.is_ready() && state.capacity().is_some_and(|capacity| state.open_streams() <= capacity / 2)
    }

    pub fn is_http2(&self) -> bool {
        matches!(self.sender, Sender::Http2(..))
    }

    /// Whether it is open and takes requests. An HTTP/2 connection does once its stream limit is known.
    pub fn is_ready(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.is_ready(),
            Sender::Http2(sender, state) => sender.is_ready() && state.takes_requests(),
        }
    }

    /// Waits until it can take a request, and fails if it closes first.
    pub async fn ready(&mut self) -> hyper::Result<()> {
        match &mut self.sender {
            Sender::Http1(sender) => sender.ready().await,
            Sender::Http2(sender, state) => {
                state.wait_for_settings().await;
                sender.ready().await
            }
        }
    }

    pub fn mark_pooled(&mut self) {
        self.was_pooled = true;
        self.stream = None;
    }

    pub fn was_pooled(&self) -> bool {
        self.was_pooled
    }

    /// Whether the upstream could have taken it for a kept-alive connection, and closed it for that reason.
    pub fn is_reused(&self) -> bool {
        match &self.sender {
            Sender::Http1(_) => self.was_pooled,
            Sender::Http2(_, state) => state.has_responded.load(Ordering::Relaxed),
        }
    }
}
