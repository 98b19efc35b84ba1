//! `serve` runs one client connection: it does the TLS handshake, chooses HTTP/1 or HTTP/2, and has hyper
//! pass each request to the `Handler`. When the `ConnState` asks it to close, it finishes its open requests
//! first.

use std::error::Error;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use http::{Request, Version};
use hyper::body::{Body, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use super::active_request::ActiveRequest;
use super::batch::BatchedSocket;
use super::client_stream::ClientStream;
use super::conn_state::ConnState;
use super::http1::Http1Stream;
use super::http2::{EagerExecutor, Gathered};
use super::{Handler, ServerTls, interim, tunnel};
use crate::proxy::intercept::TunnelSlot;

const MAX_HEAD: u32 = 64 * 1024;
const MAX_HEADERS: usize = 256;
/// What an HTTP/1 connection may buffer in each direction, and an HTTP/2 stream toward its client.
const MAX_BUFFER: usize = MAX_HEAD as usize;
const MAX_STREAMS: u32 = 256;
/// Streams that a client reset before we saw them. A well-behaved client may cancel all that it has open.
const MAX_PENDING_RESETS: usize = MAX_STREAMS as usize;
/// Streams that we reset for a client's protocol errors.
const MAX_ERROR_RESETS: usize = 1024;
/// Less than the connection's, so that one upload to a slow upstream does not hold up the others.
const STREAM_WINDOW: u32 = 512 * 1024;
const CONNECTION_WINDOW: u32 = 4 * 1024 * 1024;

pub type ConnResult = Result<(), Box<dyn Error + Send + Sync>>;

pub async fn serve(
    socket: BatchedSocket,
    tls: Option<ServerTls>,
    handler: impl Handler,
    state: Arc<ConnState>,
) {
    // A task's waker never changes, so it is stored once.
    poll_fn(|cx| Poll::Ready(state.waker.get_or_init(|| cx.waker().clone()))).await;
    let stream = ClientStream::new(socket.clone(), Arc::clone(&state));
    // Boxed, so that a connection takes only the memory that its own kind needs.
    let mut outcome = match tls {
        Some(tls) => Box::pin(serve_tls(stream, tls, handler, &state)).await,
        None => serve_cleartext(stream, handler, &state).await,
    };
    if let Some(accepted) = state.tunnel.get().and_then(TunnelSlot::take)
        && outcome.is_ok()
    {
        outcome = Box::pin(tunnel::serve(accepted, &state)).await;
    }
    if let Err(error) = outcome {
        tracing::debug!("a client's connection failed: {error}");
        // hyper does not shut a failed connection down, and the end of an earlier response may still be held back.
        drop(socket.send_held().await);
    }
    state.ended.set(true);
}

async fn serve_cleartext(
    mut stream: ClientStream,
    handler: impl Handler,
    state: &Arc<ConnState>,
) -> ConnResult {
    let Some(http2) = unless_closing(stream.starts_http2(), state).await else { return Ok(()) };
    serve_http(stream, http2?, handler, state).await
}

async fn serve_tls(
    stream: ClientStream,
    tls: ServerTls,
    handler: impl Handler,
    state: &Arc<ConnState>,
) -> ConnResult {
    let Some(handshake) = unless_closing(tls.acceptor().accept(stream), state).await else {
        return Ok(());
    };
    let stream = handshake?;
    let (_, session) = stream.get_ref();
    let http2 = session.alpn_protocol() == Some(b"h2");
    serve_http(stream, http2, handler, state).await
}

pub async fn serve_http<I>(io: I, http2: bool, handler: impl Handler, state: &Arc<ConnState>) -> ConnResult
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    state.http2.set(http2);
    let service = hyper::service::service_fn(move |mut request: Request<Incoming>| {
        if state.http1.sends_interim.get() && request.version() == Version::HTTP_11 {
            request.extensions_mut().insert(interim::sender(state));
        }
        if request.method() == http::Method::CONNECT {
            request.extensions_mut().insert(state.tunnel.get_or_init(TunnelSlot::default).clone());
        }
        state.batches_writes.set(request.extensions().get::<OnUpgrade>().is_none());
        state.http10.set(request.version() == Version::HTTP_10);
        state.had_body.set(!http2 && !request.body().is_end_stream());
        ActiveRequest::new(handler.handle(request), state)
    });
    if http2 {
        let connection = Gathered::new(io, Arc::clone(state), |io| {
            http2_settings().serve_connection(TokioIo::new(io), service)
        });
        run_until_closed(connection, |gathered| gathered.connection.as_mut().graceful_shutdown(), state).await
    } else {
        let connection = http1::Builder::new()
            .header_read_timeout(None)
            .max_header_size(MAX_HEAD as usize)
            .max_headers(MAX_HEADERS)
            .max_buf_size(MAX_BUFFER)
            .preserve_header_case(state.http1.preserves_header_case)
            .title_case_headers(state.http1.preserves_header_case)
            .serve_connection(TokioIo::new(Http1Stream::new(io, Arc::clone(state))), service)
            .with_upgrades();
        run_until_closed(Box::pin(connection), |connection| connection.as_mut().graceful_shutdown(), state)
            .await
    }
}

fn http2_settings() -> http2::Builder<EagerExecutor> {
    let mut builder = http2::Builder::new(EagerExecutor);
    builder
        .max_header_list_size(MAX_HEAD)
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_PENDING_RESETS)
        .max_local_error_reset_streams(MAX_ERROR_RESETS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buf_size(MAX_BUFFER);
    builder
}

async fn run_until_closed<C, E>(mut connection: C, shut_down: fn(&mut C), state: &ConnState) -> ConnResult
where
    C: Future<Output = Result<(), E>> + Unpin,
    E: Into<Box<dyn Error + Send + Sync>>,
{
    if let Some(outcome) = unless_closing(&mut connection, state).await {
        return outcome.map_err(Into::into);
    }
    shut_down(&mut connection);
    connection.await.map_err(Into::into)
}

/// Runs `work`, or returns `None` once the connection is asked to close. `work` is polled first, so that a
/// request that has already arrived is still served.
pub async fn unless_closing<T>(work: impl Future<Output = T>, state: &ConnState) -> Option<T> {
    let mut work = pin!(work);
    poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Pending if state.is_closing() => Poll::Ready(None),
        polled => polled.map(Some),
    })
    .await
}
