//! [`Unsent`] holds the bytes that a connection has taken from hyper, and has not yet sent.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::AsyncWrite;

#[derive(Default)]
pub struct Unsent(BytesMut);

impl Unsent {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn reserve(&mut self, additional: usize) {
        self.0.reserve(additional);
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// Writes all of the bytes to `io`, and shows `on_write` each part that it takes.
    pub fn poll_send(
        &mut self,
        io: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context<'_>,
        mut on_write: impl FnMut(&[u8]),
    ) -> Poll<io::Result<()>> {
        while !self.0.is_empty() {
            let written = ready!(Pin::new(&mut *io).poll_write(cx, &self.0))?;
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            on_write(self.0.split_at(written).0);
            if written == self.0.len() {
                // An idle connection keeps no buffer.
                self.0 = BytesMut::new();
            } else {
                self.0.advance(written);
            }
        }
        Poll::Ready(Ok(()))
    }
}
