//! `ConnState` records what one connection is doing. Its socket and its requests write to it, and the
//! `TimeoutScanner` reads it as a `ConnPhase`, which decides the time limit.
//!
//! Only one worker thread touches it. `Flag` and `Count` are atomic because hyper needs `Send`, so they use
//! plain loads and stores and no locked instruction.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use super::Http1Options;
use super::interim::InterimQueue;
use crate::proxy::intercept::TunnelSlot;

#[derive(Default)]
pub struct Flag(AtomicBool);

impl Flag {
    pub fn get(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: bool) {
        self.0.store(value, Relaxed);
    }
}

#[derive(Default)]
pub struct Count(AtomicU32);

impl Count {
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    pub fn add(&self, change: i32) {
        self.0.store(self.get().wrapping_add_signed(change), Relaxed);
    }
}

#[derive(Default)]
pub struct ConnState {
    pub http1: Arc<Http1Options>,
    pub interim: InterimQueue,
    /// hyper has begun a write, and has not flushed since.
    pub mid_write: Flag,
    pub http2: Flag,
    pub http10: Flag,
    /// Small writes may be held back. Not so before the first request, nor for an upgrade or a `CONNECT`: there,
    /// nothing would send what a batch has left unsent.
    pub batches_writes: Flag,
    /// The latest HTTP/1 request came with a body, of which more may be on its way.
    pub had_body: Flag,
    /// It has sent its last response, and discards input until the client stops sending.
    pub lingering: Flag,
    /// It is over the limit, and open only to be told so.
    pub refused: Flag,
    /// The connection closed, or was upgraded and is no longer ours.
    pub ended: Flag,
    /// Requests whose response has not been handed to hyper whole.
    pub open_requests: Count,
    /// Open requests whose latest chunk hyper has not yet sent on.
    pub backed_up: Count,
    /// All requests so far.
    requests: Count,
    /// All writes so far that carried part of a response.
    writes: Count,
    pub write_blocked: Flag,
    /// No byte of another request has arrived since the last one.
    between_requests: Flag,
    close_requested: Flag,
    /// A `CONNECT` was intercepted, and the requests now come inside it.
    pub has_tunnel: Flag,
    /// Made at the first `CONNECT`.
    pub tunnel: OnceLock<TunnelSlot>,
    /// Wakes the connection's task, so that it sees a request to close.
    pub waker: OnceLock<Waker>,
}

/// A phase lasts while it compares equal, so the counts in it are what restarts its time limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnPhase {
    /// Waiting for the rest of a request's head.
    Head { requests: u32 },
    /// Working on a request. There is no limit here, since the upstream has its own.
    Busy,
    /// The client is not reading its response.
    Stalled { writes: u32 },
    /// Kept alive, with no request open.
    Idle { writes: u32 },
    /// Discarding input before it closes.
    Lingering,
    /// Over the connection limit.
    Refused,
}

impl ConnState {
    pub fn new(http1: Arc<Http1Options>) -> Self {
        Self { http1, ..Self::default() }
    }

    pub fn note_read(&self) {
        if self.open_requests.get() == 0 {
            self.between_requests.set(false);
        }
    }

    pub fn note_write(&self, accepted: bool) {
        self.write_blocked.set(!accepted);
        // On HTTP/2, only the `FrameTracker` can tell what a write carried.
        if accepted && !self.http2.get() {
            self.note_progress();
        }
    }

    pub fn note_progress(&self) {
        self.writes.add(1);
    }

    pub fn note_request(&self) {
        self.requests.add(1);
        self.open_requests.add(1);
        self.between_requests.set(true);
    }

    pub fn phase(&self) -> ConnPhase {
        let open = self.open_requests.get();
        let writes = self.writes.get();
        if self.refused.get() {
            ConnPhase::Refused
        } else if self.lingering.get() {
            ConnPhase::Lingering
        } else if self.write_blocked.get() || (open > 0 && self.backed_up.get() == open) {
            // An HTTP/2 client that stops reading closes its windows, and may never block the socket.
            ConnPhase::Stalled { writes }
        } else if open > 0 {
            ConnPhase::Busy
        } else if self.between_requests.get() || self.http2.get() {
            ConnPhase::Idle { writes }
        } else {
            ConnPhase::Head { requests: self.requests.get() }
        }
    }

    /// Asks the connection to close once its requests are answered.
    pub fn request_close(&self) {
        self.close_requested.set(true);
        self.wake();
    }

    pub fn wake(&self) {
        if let Some(waker) = self.waker.get() {
            waker.wake_by_ref();
        }
    }

    pub fn is_closing(&self) -> bool {
        self.close_requested.get()
    }
}
