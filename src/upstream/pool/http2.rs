//! What the handles of one HTTP/2 connection share.
//!
//! [`Http2State`] knows the upstream's limit on concurrent streams, and counts the open ones: each request holds a
//! [`StreamSlot`] until its response's body is dropped. hyper would queue a request behind streams that may never
//! end, so the pool gives a full connection no more requests.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, ready};

use hyper::client::conn::http2;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::upstream::connect::Socket;
use crate::upstream::request_body::OutgoingBody;

/// The stream limit until the upstream's SETTINGS arrive. No server chooses this number.
pub const UNKNOWN_LIMIT: usize = 99_991;

type Driver = http2::Connection<TokioIo<Box<dyn Socket>>, OutgoingBody, Executor>;

pub struct Http2State {
    /// Only the driver knows the stream limit. `None` once it has ended.
    driver: Mutex<Option<Driver>>,
    progress: Arc<Notify>,
    /// Each open stream holds a clone.
    streams: StreamSlot,
    pub has_responded: AtomicBool,
    pub is_going_away: AtomicBool,
}

/// Counts as one open stream of its connection.
#[derive(Clone, Default)]
pub struct StreamSlot(Arc<()>);

/// Spawns hyper's tasks, and signals whenever one has run. hyper has no other sign that SETTINGS have arrived.
#[derive(Clone, Default)]
pub struct Executor(Arc<Notify>);

impl<F: Future<Output: Send> + Send + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, task: F) {
        let progress = Arc::clone(&self.0);
        tokio::spawn(async move {
            let mut task = pin!(task);
            poll_fn(|cx| {
                let polled = task.as_mut().poll(cx);
                progress.notify_waiters();
                polled
            })
            .await;
        });
    }
}

impl Http2State {
    /// Runs the driver in a task of its own. Its errors reach the request or the body that they concern.
    pub fn drive(driver: Driver, executor: Executor) -> Arc<Self> {
        let state = Arc::new(Self {
            driver: Mutex::new(Some(driver)),
            progress: executor.0,
            streams: StreamSlot::default(),
            has_responded: AtomicBool::new(false),
            is_going_away: AtomicBool::new(false),
        });
        let shared = Arc::clone(&state);
        tokio::spawn(poll_fn(move |cx| {
            let mut slot = shared.driver.lock();
            if let Some(driver) = &mut *slot {
                drop(ready!(Pin::new(driver).poll(cx)));
            }
            *slot = None;
            shared.progress.notify_waiters();
            Poll::Ready(())
        }));
        state
    }

    /// How many streams the pool may open. `None` before the upstream has said, and after the connection has ended.
    pub fn capacity(&self) -> Option<usize> {
        match self.driver.lock().as_ref()?.current_max_send_streams() {
            UNKNOWN_LIMIT => None,
            // hyper holds back the request that takes the last stream, and cannot say whether it was sent if a
            // GOAWAY comes just then.
            limit @ 2.. => Some(limit - 1),
            limit => Some(limit),
        }
    }

    /// Waits until the stream limit is known, or the connection has ended.
    pub async fn wait_for_settings(&self) {
        loop {
            let progress = self.progress.notified();
            if self.capacity().is_some() || self.driver.lock().is_none() {
                return;
            }
            progress.await;
        }
    }

    pub fn open_streams(&self) -> usize {
        Arc::strong_count(&self.streams.0) - 1
    }

    pub fn open_stream(&self) -> StreamSlot {
        self.streams.clone()
    }

    pub fn takes_requests(&self) -> bool {
        self.capacity().is_some() && !self.is_going_away.load(Relaxed)
    }
}
