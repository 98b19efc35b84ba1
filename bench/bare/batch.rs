//! Sends small responses in batches, as Staleway does. A client that does not take one at once ends the program.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, join};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedWriteHalf;

/// A socket, and what it has yet to send.
type Held = Arc<Mutex<(OwnedWriteHalf, Vec<u8>)>>;

thread_local! {
    static BATCH: RefCell<Vec<Held>> = const { RefCell::new(Vec::new()) };
}

struct Writer(Held);

pub fn batched(stream: TcpStream) -> impl AsyncRead + AsyncWrite + Unpin + Send {
    let (reader, writer) = stream.into_split();
    join(reader, Writer(Arc::new(Mutex::new((writer, Vec::new())))))
}

async fn send_batch() {
    for held in BATCH.take() {
        let (socket, bytes) = &mut *held.lock().expect("no earlier panic");
        // Any other error is that of a client that has left.
        let is_blocked = match socket.try_write(bytes) {
            Ok(written) => written < bytes.len(),
            Err(error) => error.kind() == io::ErrorKind::WouldBlock,
        };
        if is_blocked {
            eprintln!("a client did not take its response at once");
            std::process::exit(1);
        }
        bytes.clear();
    }
}

impl AsyncWrite for Writer {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    /// Otherwise hyper would copy each body once more.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let (_, bytes) = &mut *self.0.lock().expect("no earlier panic");
        if bytes.is_empty() {
            BATCH.with_borrow_mut(|batch| {
                if batch.is_empty() {
                    tokio::spawn(send_batch());
                }
                batch.push(Arc::clone(&self.0));
            });
        }
        let before = bytes.len();
        for buf in bufs {
            bytes.extend_from_slice(buf);
        }
        Poll::Ready(Ok(bytes.len() - before))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
