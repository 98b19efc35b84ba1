//! What a connection is doing, for the scanner to read.
//!
//! All of it is touched by one worker thread only. It is atomic because hyper wants `Send`, so plain loads
//! and stores do, and none of them is a locked instruction.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::Waker;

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
    pub http2: Flag,
    pub http10: Flag,
    /// The latest HTTP/1 request came with a body, of which more may be on its way.
    pub had_body: Flag,
    pub lingering: Flag,
    /// It is over the limit, and open only to be told so.
    pub refused: Flag,
    /// The connection closed, or was upgraded and is no longer ours.
    pub ended: Flag,
    /// Requests whose response has not been handed to hyper whole.
    pub open_requests: Count,
    /// Those of them whose last chunk hyper has yet to get rid of.
    pub backed_up: Count,
    requests: Count,
    writes: Count,
    write_blocked: Flag,
    between_requests: Flag,
    finish: Flag,
    pub waker: OnceLock<Waker>,
}

/// A phase lasts while it compares equal, so the counts in it are what restarts its time limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnPhase {
    Head { requests: u32 },
    Busy,
    Stalled { writes: u32 },
    Idle { writes: u32 },
    Lingering,
    Refused,
}

impl ConnState {
    pub fn note_read(&self) {
        if self.open_requests.get() == 0 {
            self.between_requests.set(false);
        }
    }

    pub fn note_write(&self, accepted: bool) {
        self.write_blocked.set(!accepted);
        self.writes.add(accepted.into());
    }

    pub fn note_request(&self) {
        self.requests.add(1);
        self.open_requests.add(1);
        self.between_requests.set(true);
    }

    pub fn phase(&self) -> ConnPhase {
        let (open, writes) = (self.open_requests.get(), self.writes.get());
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
        self.finish.set(true);
        if let Some(waker) = self.waker.get() {
            waker.wake_by_ref();
        }
    }

    pub fn is_closing(&self) -> bool {
        self.finish.get()
    }
}
