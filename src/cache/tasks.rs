//! [`Tasks`] owns the work that outlives a request: fills, writes and refreshes. A [`Gauge`] counts one kind of work.

use std::sync::Arc;

use tokio::task::JoinHandle;
use tokio_util::task::TaskTracker;

#[derive(Default)]
pub struct Tasks {
    tracker: TaskTracker,
    /// Fetches from an upstream, until their bodies are stored or handed to a client.
    pub fetches: Gauge,
    /// Requests that wait for the head of a fetched response.
    pub waiting: Gauge,
}

impl Tasks {
    /// Runs `work` on the current worker. It is boxed because spawning moves a future several times.
    pub fn spawn<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        self.tracker.spawn(Box::pin(work))
    }
}

/// A count of things under way, which stays right when they are cancelled or panic.
#[derive(Default)]
pub struct Gauge(Arc<()>);

/// Counts in a [`Gauge`] until it is dropped.
pub struct Counted {
    _reference: Arc<()>,
}

impl Gauge {
    pub fn enter(&self) -> Counted {
        Counted { _reference: Arc::clone(&self.0) }
    }

    pub fn get(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}
