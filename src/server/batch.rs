//! Sends a worker's small responses in batches.
//!
//! A [`BatchedSocket`] holds a small write back until the other connections that are ready have had their turn. One
//! task then sends for all of them. That takes up to a tenth less CPU under load than a send after each response.
//!
//! What the socket does not take at once is left to the connection's own task, which sends it when it next flushes.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::conn_limit::ConnPermit;
use super::conn_state::ConnState;
use super::socket::Socket;
use super::unsent::Unsent;

/// A larger write is sent at once, since copying it would cost more than the batch saves.
const MAX_HELD: usize = 16 * 1024;
/// A batch is sent as soon as it has this many sockets.
const MAX_BATCH: usize = 64;

thread_local! {
    /// The sockets of this worker that hold a write back. Each stays open until the batch is sent.
    static BATCH: RefCell<Vec<Arc<Mutex<BatchState>>>> = const { RefCell::new(Vec::new()) };
}

/// A client's socket, whose small writes are sent with the worker's next batch. Only that worker takes the lock.
#[derive(Clone)]
pub struct BatchedSocket(Arc<Mutex<BatchState>>);

struct BatchState {
    socket: Socket,
    _permit: ConnPermit,
    state: Arc<ConnState>,
    held: Unsent,
    is_in_batch: bool,
}

impl BatchedSocket {
    pub fn new(socket: Socket, permit: ConnPermit, state: Arc<ConnState>) -> Self {
        Self(Arc::new(Mutex::new(BatchState {
            socket,
            _permit: permit,
            state,
            held: Unsent::default(),
            is_in_batch: false,
        })))
    }

    /// Makes closing the socket send a reset.
    pub fn reset_on_close(&self) {
        self.0.lock().socket.reset_on_close();
    }

    /// Waits until the socket has taken what is held back.
    pub async fn send_held(&self) -> io::Result<()> {
        poll_fn(|cx| self.0.lock().poll_send_held(cx)).await
    }

    fn join_batch(&self) {
        let size = BATCH.with_borrow_mut(|batch| {
            batch.push(Arc::clone(&self.0));
            batch.len()
        });
        if size == 1 {
            // A new task runs after those that are ready now.
            tokio::spawn(async { send_batch() });
        } else if size == MAX_BATCH {
            send_batch();
        }
    }
}

fn send_batch() {
    for shared in BATCH.take() {
        let mut shared = shared.lock();
        shared.is_in_batch = false;
        // A blocked socket is left to the connection's task, which may have more to write than is held here.
        let is_sent = !shared.state.write_blocked.get()
            && matches!(shared.poll_send_held(&mut Context::from_waker(Waker::noop())), Poll::Ready(Ok(())));
        if !is_sent {
            // That task then waits for the socket, or meets the error again.
            shared.state.wake();
        }
    }
}

impl BatchState {
    fn poll_send_held(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.held.is_empty() {
            return Poll::Ready(Ok(()));
        }
        let sent = self.held.poll_send(&mut self.socket, cx, |_| self.state.note_write(true));
        self.state.write_blocked.set(sent.is_pending());
        sent
    }
}

impl AsyncRead for BatchedSocket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().socket).poll_read(cx, buf)
    }
}

impl AsyncWrite for BatchedSocket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut shared = self.0.lock();
        ready!(shared.poll_send_held(cx))?;
        let length = bufs.iter().map(|buf| buf.len()).sum();
        if length > MAX_HELD || !shared.state.batches_writes.get() {
            let written = Pin::new(&mut shared.socket).poll_write_vectored(cx, bufs);
            shared.state.note_write(written.is_ready());
            return written;
        }
        shared.held.reserve(length);
        for buf in bufs {
            shared.held.push(buf);
        }
        let was_in_batch = std::mem::replace(&mut shared.is_in_batch, true);
        drop(shared);
        if !was_in_batch {
            self.join_batch();
        }
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// A write that is in the batch counts as flushed, since hyper flushes after every response.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut shared = self.0.lock();
        if shared.is_in_batch { Poll::Ready(Ok(())) } else { shared.poll_send_held(cx) }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut shared = self.0.lock();
        ready!(shared.poll_send_held(cx))?;
        Pin::new(&mut shared.socket).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::UnixStream;

    use super::*;
    use crate::server::conn_limit::ConnLimiter;

    /// Our end of a connection, and the client's, whose reads do not wait.
    async fn connect() -> (BatchedSocket, std::os::unix::net::UnixStream) {
        let (ours, client) = UnixStream::pair().unwrap();
        ours.writable().await.unwrap();
        let state = Arc::new(ConnState::default());
        state.batches_writes.set(true);
        let permit = ConnLimiter::new(1).take().unwrap();
        (BatchedSocket::new(Socket::Unix(ours), permit, state), client.into_std().unwrap())
    }

    fn arrived(mut client: &std::os::unix::net::UnixStream) -> Vec<u8> {
        let mut bytes = Vec::new();
        drop(io::Read::read_to_end(&mut client, &mut bytes));
        bytes
    }

    #[tokio::test]
    async fn a_small_write_is_sent_after_the_task_has_yielded_even_if_its_connection_has_ended() {
        let (mut socket, client) = connect().await;
        socket.write_all(b"response").await.unwrap();
        socket.flush().await.unwrap();
        drop(socket);
        assert_eq!(arrived(&client), b"");
        tokio::task::yield_now().await;
        assert_eq!(arrived(&client), b"response");
    }

    #[tokio::test]
    async fn a_larger_write_and_a_shutdown_come_after_what_was_held() {
        let (mut socket, client) = connect().await;
        let parts = [&b"first"[..], &[b'x'; MAX_HELD + 1], b"last"];
        for part in parts {
            socket.write_all(part).await.unwrap();
        }
        socket.shutdown().await.unwrap();
        assert_eq!(arrived(&client), parts.concat());
    }

    #[tokio::test]
    async fn only_the_connections_task_ends_a_blocked_write() {
        let (mut socket, client) = connect().await;
        let state = Arc::clone(&socket.0.lock().state);
        socket.write_all(b"held").await.unwrap();
        state.write_blocked.set(true);
        tokio::task::yield_now().await;
        assert!(state.write_blocked.get());
        socket.flush().await.unwrap();
        assert_eq!(arrived(&client), b"held");
    }

    #[tokio::test]
    async fn a_full_batch_is_sent_at_once() {
        let mut connections = Vec::new();
        for _ in 0..MAX_BATCH {
            connections.push(connect().await);
        }
        tokio::task::yield_now().await;
        for (socket, _) in &mut connections {
            socket.write_all(b"x").await.unwrap();
        }
        assert!(connections.iter().all(|(_, client)| arrived(client) == b"x"));
    }

    #[tokio::test]
    async fn what_a_full_socket_does_not_take_is_sent_by_the_next_flush() {
        let (mut socket, client) = connect().await;
        let state = Arc::clone(&socket.0.lock().state);
        let mut written = 0;
        while !state.write_blocked.get() {
            written += socket.write(&[b'x'; 1000]).await.unwrap();
            tokio::task::yield_now().await;
        }
        assert!(socket.flush().now_or_never().is_none());
        let mut client = UnixStream::from_std(client).unwrap();
        let mut all = vec![0; written];
        let (flushed, read) = tokio::join!(socket.flush(), client.read_exact(&mut all));
        assert!(flushed.is_ok() && read.is_ok() && !state.write_blocked.get());
    }
}
