//! hyper's server cannot send a 1xx response. So they wait in the connection's [`InterimQueue`], and the
//! `Http1Stream` writes them itself while hyper has nothing half written.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;

use super::conn_state::{ConnState, Flag};
use crate::model::InterimSender;

/// Further responses are dropped while this much is waiting for a client that does not read.
const MAX_QUEUED: usize = 64 * 1024;

#[derive(Default)]
pub struct InterimQueue {
    /// A request on this connection has had a sender. Until then, nothing here needs its lock.
    is_used: Flag,
    state: Mutex<QueueState>,
}

#[derive(Default)]
struct QueueState {
    bytes: Vec<u8>,
    /// How many final responses have begun. A sender works only until this changes.
    answered: u64,
}

/// A sender for the request that the connection is working on.
pub fn sender(connection: &Arc<ConnState>) -> InterimSender {
    connection.interim.is_used.set(true);
    let request = connection.interim.state.lock().answered;
    let connection = Arc::downgrade(connection);
    InterimSender::new(move |status, headers| {
        let Some(connection) = connection.upgrade() else { return };
        let mut state = connection.interim.state.lock();
        if state.answered == request && state.bytes.len() < MAX_QUEUED {
            encode(status, &headers, &mut state.bytes);
            drop(state);
            connection.wake();
        }
    })
}

impl InterimQueue {
    /// Ends the current request's sender, since its final response comes next. What is queued is dropped unless it
    /// `can_go_first`.
    pub fn close(&self, can_go_first: bool) {
        if self.is_used.get() {
            let mut state = self.state.lock();
            state.answered += 1;
            if !can_go_first {
                state.bytes.clear();
            }
        }
    }

    pub fn take(&self) -> Vec<u8> {
        if self.is_used.get() { std::mem::take(&mut self.state.lock().bytes) } else { Vec::new() }
    }
}

fn encode(status: StatusCode, headers: &HeaderMap, bytes: &mut Vec<u8>) {
    let reason = status.canonical_reason().unwrap_or_default();
    bytes.extend_from_slice(format!("HTTP/1.1 {} {reason}\r\n", status.as_str()).as_bytes());
    for (name, value) in headers {
        bytes.extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
    }
    bytes.extend_from_slice(b"\r\n");
}
