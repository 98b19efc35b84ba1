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
use super::conn_limit::ConnLimiter;
use super::worker::{WorkerMessage, run_worker};
use super::{Handler, Listener, ServerTls};
use crate::proxy::Peer;

/// The pause after an accept fails for want of descriptors or memory.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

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
        tls: Option<ServerTls>,
        workers: usize,
        open: impl Fn(Peer) -> H + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let (stop, stopped) = oneshot::channel();
        let (address, limiter) = (listener.local_addr(), ConnLimiter::new(listener.max_connections));
        let (senders, receivers): (Vec<_>, Vec<_>) = (0..workers.max(1)).map(|_| unbounded_channel()).unzip();
        let mut accepting = Some((listener, senders, stopped));
        let (open, draining) = (Arc::new(open), watch::Sender::new(()));
        let mut threads = Vec::new();
        // All before the first accept, after which a crowd of clients could leave no descriptor for them.
        let runtimes = receivers.iter().map(|_| WorkerRuntime::new()).collect::<io::Result<Vec<_>>>()?;
        let last = runtimes
            .last()
            .and_then(|runtime| runtime.0.as_ref())
            .ok_or(io::ErrorKind::NotFound)?
            .handle()
            .clone();
        for (index, (messages, runtime)) in receivers.into_iter().zip(runtimes).enumerate() {
            if let (Some((listener, senders, stopped)), Some(runtime)) = (accepting.take(), &runtime.0) {
                let _context = runtime.enter();
                runtime.spawn(accept(listener.register()?, senders, stopped));
            }
            let (open, tls, limiter, everyone, mine) =
                (open.clone(), tls.clone(), limiter.clone(), draining.clone(), draining.subscribe());
            threads.push(thread::Builder::new().name(format!("{name}-{index}")).spawn(move || {
                runtime.run(async {
                    run_worker(messages, tls, limiter, &*open).await;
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
struct WorkerRuntime(Option<Runtime>);

impl WorkerRuntime {
    fn new() -> io::Result<Self> {
        Ok(Self(Some(runtime::Builder::new_current_thread().enable_all().build()?)))
    }

    fn run(self, future: impl Future<Output = ()>) {
        if let Some(runtime) = &self.0 {
            runtime.block_on(future);
        }
    }
}

impl Drop for WorkerRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

async fn accept(
    acceptor: Acceptor,
    workers: Vec<UnboundedSender<WorkerMessage>>,
    stopped: oneshot::Receiver<Duration>,
) {
    let grace = tokio::select! {
        biased;
        () = assign_connections(&acceptor, &workers) => Duration::ZERO,
        grace = stopped => grace.unwrap_or_default(),
    };
    drop(acceptor);
    for worker in workers {
        let _ = worker.send(WorkerMessage::Stop(grace));
    }
}

async fn assign_connections(acceptor: &Acceptor, workers: &[UnboundedSender<WorkerMessage>]) {
    let mut warned: Option<Instant> = None;
    for (index, worker) in workers.iter().enumerate().cycle() {
        let message = acceptor.accept().await.and_then(|(socket, address)| match index {
            0 => Ok(WorkerMessage::Serve(socket, address)),
            _ => Ok(WorkerMessage::Adopt(socket.detach()?, address)),
        });
        match message {
            Ok(message) => drop(worker.send(message)),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if warned.is_none_or(|warned| warned.elapsed() >= WARNING_INTERVAL) {
                    warned = Some(Instant::now());
                    tracing::warn!("cannot accept connections for now: {error}");
                }
                sleep(ACCEPT_BACKOFF).await;
            }
        }
    }
}
