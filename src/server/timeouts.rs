//! Each worker has a `TimeoutScanner`, which enforces the time limits of its connections. A scan reads each
//! connection's `ConnPhase`, and closes the connection if it has been in that phase for too long.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::conn_state::{ConnPhase, ConnState};

pub const SCAN_INTERVAL: Duration = Duration::from_secs(1);
/// For a request's head, from its first byte; on a new connection, from the start and with the TLS handshake.
const HEAD_TIMEOUT: Duration = Duration::from_secs(20);
/// Longer than common client pools keep a connection, so that the client closes first and loses no request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const STALL_TIMEOUT: Duration = Duration::from_secs(60);
const LINGER_TIMEOUT: Duration = Duration::from_secs(5);
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);
/// For an idle HTTP/2 client to acknowledge our GOAWAY.
const GOAWAY_TIMEOUT: Duration = Duration::from_secs(2);

struct WatchedConnection {
    state: Arc<ConnState>,
    task: AbortHandle,
    phase: ConnPhase,
    since: Instant,
}

#[derive(Default)]
pub struct TimeoutScanner {
    connections: Vec<WatchedConnection>,
}

impl TimeoutScanner {
    pub fn watch(&mut self, state: Arc<ConnState>, task: AbortHandle) {
        // A finished task's memory is held by its handle, and short connections can come by the thousand.
        if self.connections.len() == self.connections.capacity() {
            self.connections.retain(|connection| !connection.task.is_finished());
            self.connections.reserve(self.connections.len());
        }
        self.connections.push(WatchedConnection { phase: state.phase(), state, task, since: Instant::now() });
    }

    pub fn len(&self) -> usize {
        self.connections.len()
    }

    pub fn is_empty(&self) -> bool {
        self.connections.is_empty()
    }

    pub fn scan(&mut self) {
        let now = Instant::now();
        self.connections.retain(|connection| !connection.task.is_finished());
        for connection in &mut self.connections {
            connection.check(now);
        }
    }

    /// Asks every connection to close once its requests are answered.
    pub fn close_all(&mut self) {
        let now = Instant::now();
        for connection in &mut self.connections {
            connection.request_close(now);
        }
    }
}

impl WatchedConnection {
    fn check(&mut self, now: Instant) {
        let phase = self.state.phase();
        if phase != self.phase {
            self.phase = phase;
            self.since = now;
        }
        let lasted = now.duration_since(self.since);
        let limit = match phase {
            ConnPhase::Busy => return,
            ConnPhase::Idle { .. } if self.state.is_closing() => GOAWAY_TIMEOUT,
            ConnPhase::Idle { .. } if lasted >= IDLE_TIMEOUT => return self.request_close(now),
            ConnPhase::Idle { .. } => return,
            ConnPhase::Head { .. } => HEAD_TIMEOUT,
            ConnPhase::Stalled { .. } => STALL_TIMEOUT,
            ConnPhase::Lingering => LINGER_TIMEOUT,
            ConnPhase::Refused => REFUSAL_TIMEOUT,
        };
        if lasted >= limit {
            tracing::debug!(?phase, "closing a client connection that timed out");
            self.task.abort();
        }
    }

    fn request_close(&mut self, now: Instant) {
        self.since = now;
        self.state.request_close();
    }
}
