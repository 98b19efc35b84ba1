//! One client connection: TLS, the choice of protocol, and hyper's limits.

use std::error::Error;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use http::{Request, Version};
use hyper::body::{Body, Incoming};
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};

use super::pulse::Pulse;
use super::socket::Wire;
use super::tracked::Tracked;
use super::{Handler, Tls};

const MAX_HEAD: u32 = 64 * 1024;
const MAX_HEADERS: usize = 256;
/// What an HTTP/1 connection may buffer in each direction, and an HTTP/2 stream toward its client.
const MAX_BUFFER: usize = MAX_HEAD as usize;
const MAX_STREAMS: u32 = 256;
/// Streams that a client reset before we saw them. An honest one may cancel all that it has open.
const MAX_PENDING_RESETS: usize = MAX_STREAMS as usize;
/// Streams that we reset for a client's protocol errors.
const MAX_ERROR_RESETS: usize = 1024;
/// Less than the connection's, so that one upload to a slow upstream does not hold up the others.
const STREAM_WINDOW: u32 = 512 * 1024;
const CONNECTION_WINDOW: u32 = 4 * 1024 * 1024;

type Outcome = Result<(), Box<dyn Error + Send + Sync>>;

pub async fn serve(wire: Wire, tls: Option<Tls>, handler: impl Handler, pulse: Arc<Pulse>) {
    // A task keeps one waker for life.
    poll_fn(|cx| Poll::Ready(pulse.waker.get_or_init(|| cx.waker().clone()))).await;
    // Boxed, so that a connection takes only the memory that its own kind needs.
    let outcome = match tls {
        Some(tls) => Box::pin(encrypted(wire, tls, handler, &pulse)).await,
        None => cleartext(wire, handler, &pulse).await,
    };
    pulse.ended.set(true);
    if let Err(error) = outcome {
        tracing::debug!("a client's connection failed: {error}");
    }
}

async fn cleartext(mut wire: Wire, handler: impl Handler, pulse: &Arc<Pulse>) -> Outcome {
    let Some(http2) = unless_finishing(wire.starts_http2(), pulse).await else { return Ok(()) };
    speak(wire, http2?, handler, pulse).await
}

async fn encrypted(wire: Wire, tls: Tls, handler: impl Handler, pulse: &Arc<Pulse>) -> Outcome {
    let Some(stream) = unless_finishing(tls.acceptor().accept(wire), pulse).await.transpose()? else {
        return Ok(());
    };
    let http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    speak(stream, http2, handler, pulse).await
}

async fn speak<I>(io: I, http2: bool, handler: impl Handler, pulse: &Arc<Pulse>) -> Outcome
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    pulse.http2.set(http2);
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        pulse.http10.set(request.version() == Version::HTTP_10);
        pulse.had_body.set(!http2 && !request.body().is_end_stream());
        Tracked::new(handler.handle(request), pulse)
    });
    let io = TokioIo::new(io);
    if http2 {
        let connection = http2::Builder::new(TokioExecutor::new())
            .max_header_list_size(MAX_HEAD)
            .max_concurrent_streams(MAX_STREAMS)
            .max_pending_accept_reset_streams(MAX_PENDING_RESETS)
            .max_local_error_reset_streams(MAX_ERROR_RESETS)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(MAX_BUFFER)
            .serve_connection(io, service);
        drive(Box::pin(connection), http2::Connection::graceful_shutdown, pulse).await
    } else {
        let connection = http1::Builder::new()
            .header_read_timeout(None)
            .max_header_size(MAX_HEAD as usize)
            .max_headers(MAX_HEADERS)
            .max_buf_size(MAX_BUFFER)
            .serve_connection(io, service)
            .with_upgrades();
        drive(Box::pin(connection), http1::UpgradeableConnection::graceful_shutdown, pulse).await
    }
}

async fn drive<C>(mut connection: Pin<Box<C>>, finish: fn(Pin<&mut C>), pulse: &Pulse) -> Outcome
where
    C: Future<Output = hyper::Result<()>>,
{
    if let Some(outcome) = unless_finishing(connection.as_mut(), pulse).await {
        return Ok(outcome?);
    }
    finish(connection.as_mut());
    Ok(connection.await?)
}

/// `work` goes first, so that a request that has already arrived is still taken.
async fn unless_finishing<T>(work: impl Future<Output = T>, pulse: &Pulse) -> Option<T> {
    let mut work = pin!(work);
    poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Pending if pulse.should_finish() => Poll::Ready(None),
        polled => polled.map(Some),
    })
    .await
}
