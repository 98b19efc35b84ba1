//! A `Connection` is the sending end of one HTTP/1 or HTTP/2 connection. A task of its own drives the
//! socket, and ends when the last handle has been dropped and the last response has been read.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};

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
}

enum Sender {
    Http1(http1::SendRequest<OutgoingBody>),
    Http2(http2::SendRequest<OutgoingBody>, Arc<Http2State>),
}

/// What all handles to one HTTP/2 connection share.
#[derive(Default)]
struct Http2State {
    has_responded: AtomicBool,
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
        Ok(Self { sender: Sender::Http1(sender), was_pooled: false })
    }

    pub async fn start_http2(socket: Box<dyn Socket>, protocol: Protocol) -> hyper::Result<Self> {
        // gRPC servers close the connection of a client that pings this often.
        let ping_interval = if protocol == Protocol::Http2 { None } else { Some(PING_INTERVAL) };
        let (sender, driver) = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .max_header_list_size(MAX_HTTP2_HEAD)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .keep_alive_interval(ping_interval)
            .handshake(TokioIo::new(socket))
            .await?;
        tokio::spawn(driver);
        Ok(Self { sender: Sender::Http2(sender, Arc::default()), was_pooled: false })
    }

    /// Waits for the response's head. The error holds the request if none of it was written.
    pub async fn send(
        &mut self,
        request: Request<OutgoingBody>,
    ) -> Result<Response<Incoming>, TrySendError<Request<OutgoingBody>>> {
        match &mut self.sender {
            Sender::Http1(sender) => sender.try_send_request(request).await,
            Sender::Http2(sender, state) => {
                let response = sender.try_send_request(request).await?;
                state.has_responded.store(true, Ordering::Relaxed);
                Ok(response)
            }
        }
    }

    /// Another handle to the same connection, if it can carry several requests at once.
    pub fn share(&self) -> Option<Self> {
        match &self.sender {
            Sender::Http1(_) => None,
            Sender::Http2(sender, state) => {
                Some(Self { sender: Sender::Http2(sender.clone(), state.clone()), was_pooled: true })
            }
        }
    }

    pub fn is_http2(&self) -> bool {
        matches!(self.sender, Sender::Http2(..))
    }

    /// Whether it is open and can take a request now.
    pub fn is_ready(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.is_ready(),
            Sender::Http2(sender, _) => sender.is_ready(),
        }
    }

    /// Waits until it can take a request, and fails if it closes first.
    pub async fn ready(&mut self) -> hyper::Result<()> {
        match &mut self.sender {
            Sender::Http1(sender) => sender.ready().await,
            Sender::Http2(sender, _) => sender.ready().await,
        }
    }

    pub fn mark_pooled(&mut self) {
        self.was_pooled = true;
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
