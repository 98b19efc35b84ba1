//! One thread's share of the connections, from their arrival to the end of a shutdown.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use super::pulse::Pulse;
use super::seats::{Seats, refuse};
use super::socket::{Detached, Socket, Wire};
use super::sweeper::{SWEEP_EVERY, Sweeper};
use super::{Handler, Tls, connection};
use crate::proxy::Peer;

const DRAIN_POLL: Duration = Duration::from_millis(5);

pub enum Order {
    /// A socket that was accepted on this worker's own runtime.
    Serve(Socket, Option<SocketAddr>),
    Adopt(Detached, Option<SocketAddr>),
    /// Lets requests finish for this long.
    Stop(Duration),
}

pub async fn work<H: Handler>(
    mut orders: UnboundedReceiver<Order>,
    tls: Option<Tls>,
    seats: Arc<Seats>,
    open: impl Fn(Peer) -> H,
) {
    let mut sweeper = Sweeper::default();
    let mut ticks = interval(SWEEP_EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let grace = loop {
        let order = tokio::select! {
            order = orders.recv() => order,
            _ = ticks.tick(), if !sweeper.is_empty() => {
                sweeper.sweep();
                continue;
            }
        };
        let (socket, address) = match order {
            Some(Order::Serve(socket, address)) => (Ok(socket), address),
            Some(Order::Adopt(socket, address)) => (socket.attach(), address),
            Some(Order::Stop(grace)) => break grace,
            None => break Duration::ZERO,
        };
        match socket {
            Ok(socket) => {
                let Some(seat) = seats.take() else { continue };
                let pulse = Arc::<Pulse>::default();
                pulse.refused.set(seat.is_refusal);
                let wire = Wire::new(socket, seat, pulse.clone());
                let task = if pulse.refused.get() {
                    tokio::spawn(connection::serve(wire, tls.clone(), refuse, pulse.clone()))
                } else {
                    let handler = open(Peer { address, tls: tls.is_some() });
                    tokio::spawn(connection::serve(wire, tls.clone(), handler, pulse.clone()))
                };
                sweeper.watch(pulse, task.abort_handle());
            }
            Err(error) => tracing::warn!("cannot take on a connection: {error}"),
        }
    };
    if !grace.is_zero() {
        drain(sweeper, grace).await;
    }
}

async fn drain(mut sweeper: Sweeper, grace: Duration) {
    let deadline = Instant::now() + grace;
    // Connections that were just accepted get to read the request that is waiting for them.
    sleep(DRAIN_POLL).await;
    sweeper.finish_all();
    while !sweeper.is_empty() {
        if Instant::now() >= deadline {
            return tracing::warn!(
                connections = sweeper.len(),
                "cutting requests that outlasted the shutdown"
            );
        }
        sleep(DRAIN_POLL).await;
        sweeper.sweep();
    }
}
