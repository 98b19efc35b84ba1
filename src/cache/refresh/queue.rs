//! The [`Refresher`] runs background jobs on a bounded number of tasks. Each upstream has a queue of its own, the
//! queues are served round-robin, and no upstream can occupy every task.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::cache::Backend;
use crate::cache::tasks::Tasks;
use crate::config::RefreshSettings;

type Job = BoxFuture<'static, ()>;

pub struct Refresher {
    queues: Arc<Mutex<Queues>>,
    tasks: Arc<Tasks>,
}

pub struct PoolUse {
    pub queued: usize,
    pub running: usize,
    pub limits: RefreshSettings,
}

struct Queues {
    limits: RefreshSettings,
    /// One for each upstream that has work, in the order in which they are served next.
    by_upstream: VecDeque<UpstreamQueue>,
}

struct UpstreamQueue {
    upstream: Arc<str>,
    jobs: VecDeque<Job>,
    running: usize,
    max_running: usize,
}

/// A job that has left its upstream's queue.
struct Dequeued {
    upstream: Arc<str>,
    job: Job,
}

impl Refresher {
    pub fn new(limits: RefreshSettings, tasks: Arc<Tasks>) -> Self {
        Self { queues: Arc::new(Mutex::new(Queues { limits, by_upstream: VecDeque::new() })), tasks }
    }

    /// False if the job was dropped because the queue is full.
    pub fn submit(&self, backend: &Backend, job: Job) -> bool {
        let mut queues = self.queues.lock();
        queues.push(backend, job);
        let started = queues.start_next();
        let dropped = queues.shed(&backend.upstream.name);
        drop(queues);
        if let Some(first) = started {
            self.tasks.spawn(work(Arc::clone(&self.queues), first));
        }
        dropped.is_none_or(|dropped| dropped.upstream != backend.upstream.name)
    }

    /// Whether a job that can wait would leave half of the queue to others.
    pub fn has_spare_room(&self) -> bool {
        let PoolUse { queued, running, limits } = self.usage();
        queued < limits.queue / 2 || (queued == 0 && running < limits.workers)
    }

    pub fn usage(&self) -> PoolUse {
        self.queues.lock().usage()
    }
}

/// Runs `first`, and then further jobs for as long as there are any.
async fn work(queues: Arc<Mutex<Queues>>, first: Dequeued) {
    let mut next = Some(first);
    while let Some(Dequeued { upstream, job }) = next {
        // The panic hook has reported a panic, and the job must still stop counting as running.
        drop(AssertUnwindSafe(job).catch_unwind().await);
        let mut queues = queues.lock();
        if let Some(queue) = queues.find(&upstream) {
            queue.running -= 1;
        }
        next = queues.start_next();
    }
}

impl Queues {
    fn find(&mut self, upstream: &str) -> Option<&mut UpstreamQueue> {
        self.by_upstream.iter_mut().find(|queue| &*queue.upstream == upstream)
    }

    fn push(&mut self, backend: &Backend, job: Job) {
        let upstream = &backend.upstream.name;
        if let Some(queue) = self.find(upstream) {
            return queue.jobs.push_back(job);
        }
        let max_running = self.limits.workers - backend.neighbours.min(self.limits.workers / 2);
        self.by_upstream.push_front(UpstreamQueue {
            upstream: Arc::clone(upstream),
            jobs: [job].into(),
            running: 0,
            max_running,
        });
    }

    fn start_next(&mut self) -> Option<Dequeued> {
        self.by_upstream.retain(|queue| queue.running > 0 || !queue.jobs.is_empty());
        if self.usage().running >= self.limits.workers {
            return None;
        }
        let is_ready = |queue: &UpstreamQueue| !queue.jobs.is_empty() && queue.running < queue.max_running;
        let position = self.by_upstream.iter().position(is_ready)?;
        self.by_upstream.rotate_left(position + 1);
        let queue = self.by_upstream.back_mut()?;
        queue.running += 1;
        Some(Dequeued { upstream: Arc::clone(&queue.upstream), job: queue.jobs.pop_front()? })
    }

    /// Past the limit, takes the newest job from the longest queue, or from that of `newcomer` if it is as long.
    fn shed(&mut self, newcomer: &str) -> Option<Dequeued> {
        if self.usage().queued <= self.limits.queue {
            return None;
        }
        let longest = self
            .by_upstream
            .iter_mut()
            .max_by_key(|queue| (queue.jobs.len(), &*queue.upstream == newcomer))?;
        Some(Dequeued { upstream: Arc::clone(&longest.upstream), job: longest.jobs.pop_back()? })
    }

    fn usage(&self) -> PoolUse {
        PoolUse {
            queued: self.by_upstream.iter().map(|queue| queue.jobs.len()).sum(),
            running: self.by_upstream.iter().map(|queue| queue.running).sum(),
            limits: self.limits,
        }
    }
}
