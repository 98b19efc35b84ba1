//! `EarlyResponseIo` wraps every socket to an upstream. An upstream that refuses an upload may respond and
//! close before the upload ends, and the write that then fails must not hide that response.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A socket that, once its peer has gone, discards what is written until all that the peer sent has been read.
pub struct EarlyResponseIo<S> {
    socket: S,
    /// The system reports a reset once. If a write got it, the reader would take it for a proper end.
    was_reset: bool,
    /// All that the peer sent has been read.
    is_drained: bool,
}

impl<S> EarlyResponseIo<S> {
    pub fn new(socket: S) -> Self {
        Self { socket, was_reset: false, is_drained: false }
    }

    fn ignore_if_peer_closed(&mut self, error: io::Error, length: usize) -> io::Result<usize> {
        self.was_reset |= error.kind() == ErrorKind::ConnectionReset;
        let peer_closed = matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset);
        if peer_closed && !self.is_drained { Ok(length) } else { Err(error) }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for EarlyResponseIo<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        let read = ready!(Pin::new(&mut self.socket).poll_read(cx, buf));
        let has_ended = room > 0 && buf.remaining() == room;
        self.is_drained |= has_ended;
        if has_ended && self.was_reset {
            return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
        }
        Poll::Ready(read)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for EarlyResponseIo<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.socket).poll_write(cx, buf));
        Poll::Ready(written.or_else(|error| self.ignore_if_peer_closed(error, buf.len())))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [only] = bufs {
            // `send` costs less than `writev`.
            return self.poll_write(cx, only);
        }
        let written = ready!(Pin::new(&mut self.socket).poll_write_vectored(cx, bufs));
        let length = bufs.iter().map(|buf| buf.len()).sum();
        Poll::Ready(written.or_else(|error| self.ignore_if_peer_closed(error, length)))
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn writes_fail_only_once_the_answer_has_been_read() {
        let (near, mut far) = duplex(64);
        far.write_all(b"413").await.unwrap();
        drop(far);
        let (mut socket, mut answer) = (EarlyResponseIo::new(near), String::new());
        socket.write_all(b"upload").await.unwrap();
        socket.read_to_string(&mut answer).await.unwrap();
        assert_eq!(answer, "413");
        assert_eq!(socket.write_all(b"more").await.unwrap_err().kind(), ErrorKind::BrokenPipe);
    }

    #[tokio::test]
    async fn a_reset_that_a_write_met_is_no_proper_end() {
        let (mut socket, mut answer) = (EarlyResponseIo::new(&b"half"[..]), String::new());
        socket.ignore_if_peer_closed(ErrorKind::ConnectionReset.into(), 1).unwrap();
        assert_eq!(socket.read_to_string(&mut answer).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    }
}
