//! An [`IoLane`] runs the disk's blocking calls for requests: a few at a time, and each with a deadline.
//!
//! A blocking call cannot be cancelled, so one that passes its deadline keeps its thread and its place in the lane.
//! A slow or hung disk therefore holds a fixed number of threads and descriptors, however many requests come.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

const MAX_RUNNING: usize = 16;

pub struct IoLane {
    permits: Arc<Semaphore>,
    timeout: Duration,
    /// The calls that still run past their deadline.
    overdue: Arc<AtomicUsize>,
    /// With this many, the disk counts as hung, and no request waits for it.
    max_overdue: usize,
}

impl IoLane {
    pub fn new(timeout: Duration, max_overdue: usize) -> Self {
        Self { permits: Arc::new(Semaphore::new(MAX_RUNNING)), timeout, overdue: Arc::default(), max_overdue }
    }

    pub fn is_stalled(&self) -> bool {
        self.overdue.load(Relaxed) >= self.max_overdue
    }

    /// The deadline covers the wait for a turn too.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        if self.is_stalled() {
            return Err(timed_out());
        }
        let deadline = Instant::now() + self.timeout;
        let Ok(Ok(permit)) = timeout_at(deadline, Arc::clone(&self.permits).acquire_owned()).await else {
            return Err(timed_out());
        };
        let mut running = spawn_blocking(move || {
            let _permit = permit;
            work()
        });
        if let Ok(result) = timeout_at(deadline, &mut running).await {
            return result?;
        }
        let overdue = Arc::clone(&self.overdue);
        overdue.fetch_add(1, Relaxed);
        tokio::spawn(async move {
            drop(running.await);
            overdue.fetch_sub(1, Relaxed);
        });
        Err(timed_out())
    }
}

pub fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the disk does not answer in time")
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn a_hung_call_fails_at_its_deadline_and_later_ones_are_not_begun_until_it_ends() {
        let lane = IoLane::new(Duration::from_millis(10), 1);
        let (gate, closed) = mpsc::channel::<()>();
        let hung = lane.run(move || Ok(closed.recv())).await;
        assert_eq!(hung.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert!(lane.is_stalled() && lane.run(|| Ok(())).await.is_err());
        drop(gate);
        while lane.is_stalled() {
            tokio::task::yield_now().await;
        }
        assert_eq!(lane.permits.available_permits(), MAX_RUNNING);
    }
}
