//! `Http2Stream` is the plaintext of an HTTP/2 connection. It follows the frames that we write, and reports only
//! those of responses as progress. Otherwise a client could keep an idle or stalled connection open for ever, by
//! making us acknowledge its pings.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::conn_state::ConnState;

/// RFC 9113, 4.1: three bytes of length, the type, the flags and the stream.
const FRAME_HEADER: usize = 9;
const DATA: u8 = 0;
const HEADERS: u8 = 1;

pub struct Http2Stream<I> {
    io: I,
    state: Arc<ConnState>,
    frames: FrameTracker,
}

/// Where the bytes written so far end, in the sequence of frames.
#[derive(Default)]
struct FrameTracker {
    header: [u8; FRAME_HEADER],
    header_length: usize,
    payload_left: usize,
}

impl FrameTracker {
    /// Moves past `bytes`, and says whether any of them belongs to a response.
    fn advance(&mut self, mut bytes: &[u8]) -> bool {
        let mut is_progress = false;
        while let Some((&byte, rest)) = bytes.split_first() {
            if let Some(slot) = self.header.get_mut(self.header_length) {
                *slot = byte;
                self.header_length += 1;
                bytes = rest;
                if self.header_length < FRAME_HEADER {
                    continue;
                }
                let [high, middle, low, ..] = self.header;
                self.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
            }
            let [_, _, _, kind, ..] = self.header;
            is_progress |= matches!(kind, DATA | HEADERS);
            let (payload, rest) = bytes.split_at(self.payload_left.min(bytes.len()));
            self.payload_left -= payload.len();
            bytes = rest;
            if self.payload_left == 0 {
                self.header_length = 0;
            }
        }
        is_progress
    }
}

impl<I> Http2Stream<I> {
    pub fn new(io: I, state: Arc<ConnState>) -> Self {
        Self { io, state, frames: FrameTracker::default() }
    }
}

impl<I: AsyncRead + Unpin> AsyncRead for Http2Stream<I> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl<I: AsyncWrite + Unpin> AsyncWrite for Http2Stream<I> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.io).poll_write_vectored(cx, bufs))?;
        let mut left = written;
        for buf in bufs {
            let (sent, _) = buf.split_at(left.min(buf.len()));
            left -= sent.len();
            if self.frames.advance(sent) {
                self.state.note_progress();
            }
        }
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
