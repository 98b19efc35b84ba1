//! `run_worker` is the main loop of a worker thread. It gets sockets as `WorkerMessage`s, starts a task for
//! each, and runs the `TimeoutScanner`. At shutdown it lets the open requests finish.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use super::batch::BatchedSocket;
use super::conn_limit::{ConnLimiter, refuse};
use super::conn_state::ConnState;
use super::socket::{DetachedSocket, Socket};
use super::timeouts::{SCAN_INTERVAL, TimeoutScanner};
use super::{Handler, Http1Options, ServerTls, connection};
use crate::proxy::Peer;

const DRAIN_INTERVAL: Duration = Duration::from_millis(5);

pub enum WorkerMessage {
    /// A socket that was accepted on this worker's own runtime.
    Serve(Socket, Option<SocketAddr>),
    /// A socket that was accepted on another worker's runtime.
    Adopt(DetachedSocket, Option<SocketAddr>),
    /// Stop, after letting open requests finish for this long.
    Stop(Duration),
}

pub async fn run_worker<H: Handler>(
    mut messages: UnboundedReceiver<WorkerMessage>,
    tls: Option<ServerTls>,
    limiter: Arc<ConnLimiter>,
    http1: Arc<Http1Options>,
    new_handler: impl Fn(Peer) -> H,
) {
    let mut scanner = TimeoutScanner::default();
    let mut ticks = interval(SCAN_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let grace = loop {
        let message = tokio::select! {
            message = messages.recv() => message,
            _ = ticks.tick(), if !scanner.is_empty() => {
                scanner.scan();
                continue;
            }
        };
        let (socket, address) = match message {
            Some(WorkerMessage::Serve(socket, address)) => (Ok(socket), address),
            Some(WorkerMessage::Adopt(socket, address)) => (socket.attach(), address),
            Some(WorkerMessage::Stop(grace)) => break grace,
            None => break Duration::ZERO,
        };
        let socket = match socket {
            Ok(socket) => socket,
            Err(error) => {
                tracing::warn!("cannot move a connection to its worker: {error}");
                continue;
            }
        };
        let Some(permit) = limiter.take() else { continue };
        let state = Arc::new(ConnState::new(Arc::clone(&http1)));
        state.refused.set(permit.is_refusal);
        let local_address = socket.local_address();
        let socket = BatchedSocket::new(socket, permit, state.clone());
        let task = if state.refused.get() {
            tokio::spawn(connection::serve(socket, tls.clone(), refuse, state.clone()))
        } else {
            let handler = new_handler(Peer { address, local_address, tls: tls.is_some() });
            tokio::spawn(connection::serve(socket, tls.clone(), handler, state.clone()))
        };
        scanner.watch(state, task.abort_handle());
    };
    if !grace.is_zero() {
        drain(scanner, grace).await;
    }
}

async fn drain(mut scanner: TimeoutScanner, grace: Duration) {
    let deadline = Instant::now() + grace;
    // Connections that were just accepted get to read the request that is waiting for them.
    sleep(DRAIN_INTERVAL).await;
    scanner.close_all();
    while !scanner.is_empty() {
        if Instant::now() >= deadline {
            tracing::warn!(
                connections = scanner.len(),
                "the shutdown deadline passed; closing busy connections"
            );
            return;
        }
        sleep(DRAIN_INTERVAL).await;
        scanner.scan();
    }
}
