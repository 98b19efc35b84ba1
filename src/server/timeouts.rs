//! The time limits of one worker's connections.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::conn_state::{ConnPhase, ConnState};

pub const SCAN_INTERVAL: Duration = Duration::from_secs(1);
/// For a request's head, from its first byte; on a new connection, from the start and with the TLS handshake.
const HEAD: Duration = Duration::from_secs(20);
/// Longer than common client pools keep a connection, so that the client closes first and loses no request.
const IDLE: Duration = Duration::from_secs(120);
const STALLED_READER: Duration = Duration::from_secs(60);
const LINGER: Duration = Duration::from_secs(5);
const REFUSAL: Duration = Duration::from_secs(2);
/// For an idle HTTP/2 client to acknowledge our GOAWAY.
const GOODBYE: Duration = Duration::from_secs(2);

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

    pub fn close_all(&mut self) {
        let now = Instant::now();
        for connection in &mut self.connections {
            connection.finish(now);
        }
    }
}

impl WatchedConnection {
    fn check(&mut self, now: Instant) {
        let phase = self.state.phase();
        if phase != self.phase {
            (self.phase, self.since) = (phase, now);
        }
        let lasted = now.duration_since(self.since);
        let limit = match phase {
            ConnPhase::Busy => return,
            ConnPhase::Idle { .. } if self.state.is_closing() => GOODBYE,
            ConnPhase::Idle { .. } if lasted >= IDLE => return self.finish(now),
            ConnPhase::Idle { .. } => return,
            ConnPhase::Head { .. } => HEAD,
            ConnPhase::Stalled { .. } => STALLED_READER,
            ConnPhase::Lingering => LINGER,
            ConnPhase::Refused => REFUSAL,
        };
        if lasted >= limit {
            tracing::debug!(?phase, "closing a connection at its time limit");
            self.task.abort();
        }
    }

    fn finish(&mut self, now: Instant) {
        self.since = now;
        self.state.request_close();
    }
}
