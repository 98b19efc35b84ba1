//! [`ClientStream`] is a client's socket as hyper sees it. It reports reads to the connection's `ConnState`, and
//! closes so that the client can still read the last response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::batch::BatchedSocket;
use super::conn_state::ConnState;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub struct ClientStream {
    socket: BatchedSocket,
    state: Arc<ConnState>,
    /// Bytes that were read to detect the protocol, and that hyper has yet to read.
    sniffed: Vec<u8>,
    shut_down: bool,
}

impl ClientStream {
    pub fn new(socket: BatchedSocket, state: Arc<ConnState>) -> Self {
        Self { socket, state, sniffed: Vec::new(), shut_down: false }
    }

    /// Reads until the bytes are HTTP/2's preface or cannot be, and puts them back.
    pub async fn starts_http2(&mut self) -> io::Result<bool> {
        let mut seen = Vec::with_capacity(HTTP2_PREFACE.len());
        while seen.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&seen) {
            if self.read_buf(&mut seen).await? == 0 {
                break;
            }
        }
        self.sniffed = seen;
        Ok(self.sniffed.starts_with(HTTP2_PREFACE))
    }

    /// Closing on unread bytes sends a reset, which can destroy the response before the client reads it. So
    /// this discards what a client is still sending, as after a refused upload (RFC 9112, 9.6).
    fn poll_linger(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // An upload may pause, so wait for more of it. But an idle connection that we ask to close must
        // not delay a shutdown.
        if self.state.had_body.get() && !self.state.is_closing() {
            self.state.lingering.set(true);
        }
        let mut scratch = [0; 8192];
        loop {
            let mut unread = ReadBuf::new(&mut scratch);
            match Pin::new(&mut self.socket).poll_read(cx, &mut unread) {
                Poll::Ready(Ok(())) if !unread.filled().is_empty() => self.state.lingering.set(true),
                Poll::Pending if self.state.lingering.get() => return Poll::Pending,
                _ => return Poll::Ready(()),
            }
        }
    }
}

impl Drop for ClientStream {
    /// An HTTP/1.0 body may end where the connection does. Only a reset tells its client of a truncation.
    fn drop(&mut self) {
        if self.state.http10.get() && !self.shut_down {
            self.socket.reset_on_close();
        }
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.sniffed.is_empty() {
            let fits = self.sniffed.len().min(buf.remaining());
            buf.put_slice(self.sniffed.drain(..fits).as_slice());
            return Poll::Ready(Ok(()));
        }
        ready!(Pin::new(&mut self.socket).poll_read(cx, buf))?;
        self.state.note_read();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientStream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.shut_down {
            ready!(Pin::new(&mut self.socket).poll_shutdown(cx))?;
            self.shut_down = true;
        }
        // Once HTTP is over the socket belongs to a tunnel, which may go on reading.
        if !self.state.ended.get() {
            ready!(self.poll_linger(cx));
        }
        Poll::Ready(Ok(()))
    }
}
