//! A `Server` owns the worker threads behind one listening socket, each with its own `WorkerRuntime`. The
//! first worker also accepts, and assigns connections to all of them round-robin.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::runtime::{self, Runtime};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::bind::Acceptor;
use super::conn_limit::ConnLimiter;
use super::log_throttle::LogThrottle;
use super::worker::{WorkerMessage, run_worker};
use super::{Handler, Listener, ServerTls};
use crate::proxy::Peer;

/// The pause after an accept fails for lack of descriptors or memory.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);

/// A running server. Dropping it closes every connection at once.
pub struct Server {
    address: Option<SocketAddr>,
    stop: Option<oneshot::Sender<Duration>>,
    /// Each worker holds a receiver while it serves connections, so the channel closes when all have finished.
    serving: watch::Sender<()>,
    /// The workers' runtimes run until this is dropped.
    running: Option<watch::Receiver<()>>,
    abort: CancellationToken,
    threads: Vec<JoinHandle<()>>,
    runtime: runtime::Handle,
}

impl Server {
    /// `new_handler` is called once for each connection, on that connection's thread.
    pub fn start<H: Handler>(
        name: &str,
        listener: Listener,
        tls: Option<ServerTls>,
        workers: usize,
        new_handler: impl Fn(Peer) -> H + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let address = listener.local_addr();
        let limiter = ConnLimiter::new(listener.max_connections);
        let http1 = Arc::clone(&listener.http1);
        // Every runtime is built before the first accept, after which clients could use up the descriptors.
        let mut runtimes = Vec::new();
        for _ in 0..workers.max(1) {
            runtimes.push(WorkerRuntime::new()?);
        }
        let (Some(first), Some(last)) = (runtimes.first(), runtimes.last()) else {
            return Err(io::Error::other("a server needs at least one worker"));
        };
        let background = last.handle.clone();

        let (senders, receivers): (Vec<_>, Vec<_>) = runtimes.iter().map(|_| unbounded_channel()).unzip();
        let (stop, stopped) = oneshot::channel();
        let acceptor = {
            let _context = first.handle.enter();
            listener.register()?
        };
        first.handle.spawn(accept(acceptor, senders, stopped));

        let new_handler = Arc::new(new_handler);
        let abort = CancellationToken::new();
        let (keep_running, running) = watch::channel(());
        let serving = watch::Sender::new(());
        let mut threads = Vec::new();
        for (index, (runtime, messages)) in runtimes.into_iter().zip(receivers).enumerate() {
            let new_handler = new_handler.clone();
            let tls = tls.clone();
            let limiter = limiter.clone();
            let http1 = http1.clone();
            let keep_running = keep_running.clone();
            let abort = abort.clone();
            let all_serving = serving.clone();
            let this_serving = serving.subscribe();
            let thread = thread::Builder::new().name(format!("{name}-{index}")).spawn(move || {
                let work = async {
                    run_worker(messages, tls, limiter, http1, &*new_handler).await;
                    // Another worker's client may be reading from a fetch that runs here.
                    drop(this_serving);
                    all_serving.closed().await;
                    keep_running.closed().await;
                };
                runtime.run(async { abort.run_until_cancelled(work).await.unwrap_or_default() });
            })?;
            threads.push(thread);
        }
        Ok(Self {
            address,
            stop: Some(stop),
            serving,
            running: Some(running),
            abort,
            threads,
            runtime: background,
        })
    }

    /// For tasks that are to run as long as the server does.
    pub fn runtime(&self) -> &runtime::Handle {
        &self.runtime
    }

    /// Cancelling it ends the workers at once, also during `stop`.
    pub fn abort_token(&self) -> CancellationToken {
        self.abort.clone()
    }

    /// `None` for a Unix socket.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.address
    }

    /// Stops accepting, and blocks until the open requests are answered and then `drain` has resolved, or until
    /// `grace` is over. The workers' tasks run for that long, and are dropped then.
    pub fn stop(mut self, grace: Duration, drain: impl Future<Output = ()> + Send + 'static) {
        let serving = self.serving.clone();
        let running = self.running.take();
        self.runtime.spawn(async move {
            let drained = async {
                serving.closed().await;
                drain.await;
            };
            drop(timeout(grace, drained).await);
            drop(running);
        });
        if let Some(stop) = self.stop.take() {
            let _ = stop.send(grace);
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop = None;
        self.running = None;
        for thread in self.threads.drain(..) {
            // A panic has already been printed.
            let _ = thread.join();
        }
    }
}

/// A runtime that can be dropped in async code, and that does not wait for a hung name lookup.
struct WorkerRuntime {
    /// `None` only during the drop.
    runtime: Option<Runtime>,
    handle: runtime::Handle,
}

impl WorkerRuntime {
    fn new() -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }

    fn run(self, future: impl Future<Output = ()>) {
        if let Some(runtime) = &self.runtime {
            runtime.block_on(future);
        }
    }
}

impl Drop for WorkerRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// Accepts until the server is stopped, then closes the listening socket and tells the workers to stop.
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
    let mut warnings = LogThrottle::default();
    for (index, worker) in workers.iter().enumerate().cycle() {
        let message = acceptor.accept().await.and_then(|(socket, address)| match index {
            0 => Ok(WorkerMessage::Serve(socket, address)),
            _ => Ok(WorkerMessage::Adopt(socket.detach()?, address)),
        });
        match message {
            Ok(message) => {
                // This fails only if the worker has ended, and then the connection closes.
                let _ = worker.send(message);
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if warnings.should_log() {
                    tracing::warn!("cannot accept connections for now: {error}");
                }
                sleep(ACCEPT_BACKOFF).await;
            }
        }
    }
}
