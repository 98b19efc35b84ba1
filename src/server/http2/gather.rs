//! h2 writes and flushes each DATA frame by itself. A [`GatheringStream`] only collects them, and [`Gathered`] sends
//! what it has collected whenever the connection has nothing more to do.

use std::error::Error;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::frames::FrameTracker;
use crate::server::conn_state::ConnState;
use crate::server::unsent::Unsent;

/// Past this, h2 has to wait until the socket has taken what was collected.
const MAX_GATHERED: usize = 64 * 1024;
const FIRST_CAPACITY: usize = 8 * 1024;

/// The plaintext of an HTTP/2 connection. Only the connection's own task takes the lock.
pub struct GatheringStream<I>(Arc<Mutex<GatherState<I>>>);

struct GatherState<I> {
    io: I,
    unsent: Unsent,
    frames: FrameTracker,
    state: Arc<ConnState>,
}

/// A connection on a [`GatheringStream`].
pub struct Gathered<C, I> {
    pub connection: Pin<Box<C>>,
    stream: GatheringStream<I>,
}

impl<C, I> Gathered<C, I> {
    pub fn new(io: I, state: Arc<ConnState>, serve: impl FnOnce(GatheringStream<I>) -> C) -> Self {
        let shared = Arc::new(Mutex::new(GatherState {
            io,
            unsent: Unsent::default(),
            frames: FrameTracker::default(),
            state,
        }));
        Self {
            connection: Box::pin(serve(GatheringStream(Arc::clone(&shared)))),
            stream: GatheringStream(shared),
        }
    }
}

impl<C: Future<Output = hyper::Result<()>>, I: AsyncWrite + Unpin> Future for Gathered<C, I> {
    type Output = Result<(), Box<dyn Error + Send + Sync>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if let Poll::Ready(ended) = self.connection.as_mut().poll(cx) {
            return Poll::Ready(Ok(ended?));
        }
        ready!(self.stream.0.lock().poll_send(cx))?;
        Poll::Pending
    }
}

impl<I: AsyncWrite + Unpin> GatherState<I> {
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let note_progress = |written: &[u8]| {
            if self.frames.advance(written) {
                self.state.note_progress();
            }
        };
        ready!(self.unsent.poll_send(&mut self.io, cx, note_progress))?;
        Pin::new(&mut self.io).poll_flush(cx)
    }
}

impl<I: AsyncRead + Unpin> AsyncRead for GatheringStream<I> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().io).poll_read(cx, buf)
    }
}

impl<I: AsyncWrite + Unpin> AsyncWrite for GatheringStream<I> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut shared = self.0.lock();
        if shared.unsent.len() >= MAX_GATHERED {
            ready!(shared.poll_send(cx))?;
        }
        if shared.unsent.is_empty() {
            shared.unsent.reserve(FIRST_CAPACITY);
        }
        // A client may allow frames of 16 MiB, which are taken a part at a time.
        let mut taken = 0;
        for buf in bufs {
            let (part, _) = buf.split_at(buf.len().min(MAX_GATHERED - taken));
            shared.unsent.push(part);
            taken += part.len();
        }
        Poll::Ready(Ok(taken))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// [`Gathered`] flushes instead.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut shared = self.0.lock();
        ready!(shared.poll_send(cx))?;
        Pin::new(&mut shared.io).poll_shutdown(cx)
    }
}
