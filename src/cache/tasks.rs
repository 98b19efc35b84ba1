//! [`Tasks`] owns the work that outlives a request: fills, writes and refreshes. A [`Gauge`] counts one kind of work.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio_util::task::TaskTracker;

use crate::model::Purge;

/// How long fills and refreshes may hold up a shutdown. Unlike a write, one that is lost costs only a miss.
const FETCH_DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Tasks {
    tracker: TaskTracker,
    writes: TaskTracker,
    /// The purges of writes whose tasks were dropped before they could carry them out.
    pub owed_purges: Mutex<Vec<Purge>>,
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

    /// As `spawn`, for work that a shutdown waits for until its deadline.
    pub fn spawn_write<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.writes.spawn(Box::pin(work))
    }

    /// Resolves once every write has ended, and the other work has ended or has had its moment.
    pub async fn drain(&self) {
        self.writes.close();
        self.tracker.close();
        self.writes.wait().await;
        drop(tokio::time::timeout(FETCH_DRAIN_TIMEOUT, self.tracker.wait()).await);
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
