//! What HTTP/1 needs beyond hyper. [`Http1Options`] are a listener's settings. An [`Http1Stream`] lies between hyper
//! and the socket, above TLS: it writes 1xx responses, and lets a client that half-closes have its hit.
//!
//! The end of a client's input looks the same whether it has half-closed or left. So hyper learns of it only once the
//! response has stood still for a moment, which a hit never does. Writing to a client that has left fails anyway.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep};

use super::conn_state::{ConnState, Flag};

/// How long a hit from memory may stand still.
const MEMORY_HIT_TIMEOUT: Duration = Duration::from_millis(10);
/// The same, where a hit may come from the disk or from Redis.
const TIER_HIT_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Http1Options {
    pub preserves_header_case: bool,
    pub has_storage_tiers: bool,
    /// Some upstream has `forward_1xx`. A reload can change it.
    pub sends_interim: Flag,
}

pub struct Http1Stream<I> {
    io: I,
    state: Arc<ConnState>,
    /// The rest of the 1xx responses that are being written.
    interim: Bytes,
    /// Runs from the end of the client's input, and anew from each write after that.
    standstill: Option<Pin<Box<Sleep>>>,
    is_inside_tunnel: bool,
}

impl<I: AsyncWrite + Unpin> Http1Stream<I> {
    pub fn new(io: I, state: Arc<ConnState>) -> Self {
        Self { io, is_inside_tunnel: state.has_tunnel.get(), state, interim: Bytes::new(), standstill: None }
    }

    /// Whether it now carries an intercepted tunnel. The stream inside that tunnel then does this one's work.
    fn carries_tunnel(&self) -> bool {
        self.state.has_tunnel.get() && !self.is_inside_tunnel
    }

    /// Ready when hyper may learn that the client's input has ended.
    fn poll_end_of_input(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let state = &self.state;
        let is_blocked = state.write_blocked.get();
        if state.ended.get() || self.carries_tunnel() || (state.open_requests.get() == 0 && !is_blocked) {
            return Poll::Ready(());
        }
        let limit = if state.http1.has_storage_tiers { TIER_HIT_TIMEOUT } else { MEMORY_HIT_TIMEOUT };
        let standstill = self.standstill.get_or_insert_with(|| Box::pin(sleep(limit)));
        if is_blocked { Poll::Pending } else { standstill.as_mut().poll(cx) }
    }

    /// Writes the queued 1xx responses, unless hyper is in the middle of a write.
    fn poll_interim(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.state.mid_write.get() {
            if self.interim.is_empty() {
                let queued = self.state.interim.take();
                if queued.is_empty() {
                    break;
                }
                self.interim = queued.into();
            }
            match ready!(Pin::new(&mut self.io).poll_write(cx, &self.interim))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.interim.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Runs one of hyper's writes, after any 1xx responses.
    fn poll_hypers_write(
        &mut self,
        cx: &mut Context<'_>,
        write: impl FnOnce(Pin<&mut I>, &mut Context<'_>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if self.carries_tunnel() {
            return write(Pin::new(&mut self.io), cx);
        }
        ready!(self.poll_interim(cx))?;
        self.state.mid_write.set(true);
        let written = ready!(write(Pin::new(&mut self.io), cx));
        if self.standstill.take().is_some() {
            // The read that is being held back must be tried again.
            cx.waker().wake_by_ref();
        }
        Poll::Ready(written)
    }
}

impl<I: AsyncRead + AsyncWrite + Unpin> AsyncRead for Http1Stream<I> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let read = ready!(Pin::new(&mut self.io).poll_read(cx, buf));
        let has_ended = match &read {
            Ok(()) => buf.filled().len() == before,
            // This is how TLS reports an end without `close_notify`.
            Err(error) => error.kind() == io::ErrorKind::UnexpectedEof,
        };
        if has_ended {
            ready!(self.poll_end_of_input(cx));
        }
        Poll::Ready(read)
    }
}

impl<I: AsyncWrite + Unpin> AsyncWrite for Http1Stream<I> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_hypers_write(cx, |io, cx| io.poll_write(cx, buf))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_hypers_write(cx, |io, cx| io.poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    /// hyper flushes each time that it runs, and only once it has written all that it had.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.carries_tunnel() {
            return Pin::new(&mut self.io).poll_flush(cx);
        }
        self.state.mid_write.set(false);
        ready!(self.poll_interim(cx))?;
        let was_blocked = self.state.write_blocked.get();
        ready!(Pin::new(&mut self.io).poll_flush(cx))?;
        // TLS has just written what it had buffered.
        if was_blocked && self.standstill.take().is_some() {
            cx.waker().wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
