//! The threads behind one listening socket. The first also accepts, and deals connections out in turn.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::runtime::{self, Runtime};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep};

use super::bind::Acceptor;
use super::seats::Seats;
use super::worker::{Order, work};
use super::{Handler, Listener, Tls};
use crate::proxy::Peer;

/// The pause after an accept fails for want of descriptors or memory.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
const WARN_EVERY: Duration = Duration::from_secs(10);

/// Dropping it cuts every connection at once.
pub struct Server {
    address: Option<SocketAddr>,
    stop: Option<oneshot::Sender<Duration>>,
    threads: Vec<JoinHandle<()>>,
    runtime: runtime::Handle,
}

impl Server {
    /// `open` is called once a connection, on the connection's thread.
    pub fn start<H: Handler>(
        name: &str,
        listener: Listener,
        tls: Option<Tls>,
        workers: usize,
        open: impl Fn(Peer) -> H + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let (stop, stopped) = oneshot::channel();
        let (address, seats) = (listener.local_addr(), Seats::new(listener.max_connections));
        let (senders, receivers): (Vec<_>, Vec<_>) = (0..workers.max(1)).map(|_| unbounded_channel()).unzip();
        let mut accepting = Some((listener, senders, stopped));
        let (open, draining) = (Arc::new(open), watch::Sender::new(()));
        let mut threads = Vec::new();
        // All before the first accept, after which a crowd of clients could leave no descriptor for them.
        let runtimes = receivers.iter().map(|_| Detachable::new()).collect::<io::Result<Vec<_>>>()?;
        let last = runtimes
            .last()
            .and_then(|runtime| runtime.0.as_ref())
            .ok_or(io::ErrorKind::NotFound)?
            .handle()
            .clone();
        for (index, (orders, runtime)) in receivers.into_iter().zip(runtimes).enumerate() {
            if let (Some((listener, senders, stopped)), Some(runtime)) = (accepting.take(), &runtime.0) {
                let _context = runtime.enter();
                runtime.spawn(accept(listener.register()?, senders, stopped));
            }
            let (open, tls, seats, everyone, mine) =
                (open.clone(), tls.clone(), seats.clone(), draining.clone(), draining.subscribe());
            threads.push(thread::Builder::new().name(format!("{name}-{index}")).spawn(move || {
                runtime.run(async {
                    work(orders, tls, seats, &*open).await;
                    // Another worker's client may be reading from a fetch that runs here.
                    drop(mine);
                    everyone.closed().await;
                });
            })?);
        }
        Ok(Self { address, stop: Some(stop), threads, runtime: last })
    }

    /// For tasks that are to run as long as the server does.
    pub fn runtime(&self) -> &runtime::Handle {
        &self.runtime
    }

    /// `None` for a Unix socket.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.address
    }

    /// Stops accepting, and blocks until the open requests are answered or `grace` is over.
    pub fn stop(mut self, grace: Duration) {
        if let Some(stop) = self.stop.take() {
            let _ = stop.send(grace);
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop = None;
        for thread in self.threads.drain(..) {
            // A panic has already been printed.
            let _ = thread.join();
        }
    }
}

/// A runtime that can be dropped in async code, and that does not wait for a hung name lookup.
struct Detachable(Option<Runtime>);

impl Detachable {
    fn new() -> io::Result<Self> {
        Ok(Self(Some(runtime::Builder::new_current_thread().enable_all().build()?)))
    }

    fn run(self, future: impl Future<Output = ()>) {
        if let Some(runtime) = &self.0 {
            runtime.block_on(future);
        }
    }
}

impl Drop for Detachable {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

async fn accept(
    acceptor: Acceptor,
    workers: Vec<UnboundedSender<Order>>,
    stopped: oneshot::Receiver<Duration>,
) {
    let grace = tokio::select! {
        biased;
        () = deal(&acceptor, &workers) => Duration::ZERO,
        grace = stopped => grace.unwrap_or_default(),
    };
    drop(acceptor);
    for worker in workers {
        let _ = worker.send(Order::Stop(grace));
    }
}

async fn deal(acceptor: &Acceptor, workers: &[UnboundedSender<Order>]) {
    let mut warned: Option<Instant> = None;
    for (index, worker) in workers.iter().enumerate().cycle() {
        let order = acceptor.accept().await.and_then(|(socket, address)| match index {
            0 => Ok(Order::Serve(socket, address)),
            _ => Ok(Order::Adopt(socket.detach()?, address)),
        });
        match order {
            Ok(order) => drop(worker.send(order)),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if warned.is_none_or(|warned| warned.elapsed() >= WARN_EVERY) {
                    warned = Some(Instant::now());
                    tracing::warn!("cannot accept connections for now: {error}");
                }
                sleep(ACCEPT_BACKOFF).await;
            }
        }
    }
}
