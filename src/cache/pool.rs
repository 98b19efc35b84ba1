//! A bounded pool of tasks for background work. Upstreams take turns, and none can take every place.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::Backend;
use crate::config::RefreshSettings;

type Job = BoxFuture<'static, ()>;

pub struct Pool {
    limits: RefreshSettings,
    /// One for each upstream that has work, in the order of their next turns.
    queues: Mutex<VecDeque<Queue>>,
}

pub struct PoolUse {
    pub queued: usize,
    pub running: usize,
    pub limits: RefreshSettings,
}

struct Queue {
    upstream: Arc<str>,
    jobs: VecDeque<Job>,
    running: usize,
    most_running: usize,
}

impl Pool {
    pub fn new(limits: RefreshSettings) -> Arc<Self> {
        Arc::new(Self { limits, queues: Mutex::default() })
    }

    /// False if the job was dropped.
    pub fn submit(self: &Arc<Self>, backend: &Backend, job: Job) -> bool {
        let upstream = &backend.upstream.name;
        let mut queues = self.queues.lock();
        if let Some(queue) = queues.iter_mut().find(|queue| queue.upstream == *upstream) {
            queue.jobs.push_back(job);
        } else {
            let most_running = self.limits.workers - backend.neighbours.min(self.limits.workers / 2);
            queues.push_front(Queue {
                upstream: Arc::clone(upstream),
                jobs: [job].into(),
                running: 0,
                most_running,
            });
        }
        let started = self.take(&mut queues);
        // The longest queue gives way, and of equals the newcomer's.
        let longest = (load(&queues).0 > self.limits.queue)
            .then(|| queues.iter_mut().max_by_key(|queue| (queue.jobs.len(), queue.upstream == *upstream)))
            .flatten();
        let dropped = longest.map(|queue| (queue.upstream == *upstream, queue.jobs.pop_back()));
        drop(queues);

        if let Some(work) = started {
            tokio::spawn(Arc::clone(self).work(work));
        }
        !matches!(dropped, Some((true, _)))
    }

    fn take(&self, queues: &mut VecDeque<Queue>) -> Option<(Arc<str>, Job)> {
        queues.retain(|queue| queue.running > 0 || !queue.jobs.is_empty());
        if load(queues).1 >= self.limits.workers {
            return None;
        }
        let at =
            queues.iter().position(|queue| !queue.jobs.is_empty() && queue.running < queue.most_running)?;
        queues.rotate_left(at + 1);
        let queue = queues.back_mut()?;
        queue.running += 1;
        Some((Arc::clone(&queue.upstream), queue.jobs.pop_front()?))
    }

    async fn work(self: Arc<Self>, first: (Arc<str>, Job)) {
        let mut next = Some(first);
        while let Some((upstream, job)) = next {
            // The panic hook has reported it; the place in the pool must not be lost with it.
            drop(AssertUnwindSafe(job).catch_unwind().await);
            let mut queues = self.queues.lock();
            queues.iter_mut().filter(|queue| queue.upstream == upstream).for_each(|queue| queue.running -= 1);
            next = self.take(&mut queues);
        }
    }

    /// Whether a job that can wait would leave half of the queue to others.
    pub fn has_spare_room(&self) -> bool {
        let (queued, running) = load(&self.queues.lock());
        queued < self.limits.queue / 2 || (queued == 0 && running < self.limits.workers)
    }

    pub fn usage(&self) -> PoolUse {
        let (queued, running) = load(&self.queues.lock());
        PoolUse { queued, running, limits: self.limits }
    }
}

/// Jobs queued, and jobs running.
fn load(queues: &VecDeque<Queue>) -> (usize, usize) {
    queues
        .iter()
        .fold((0, 0), |(queued, running), queue| (queued + queue.jobs.len(), running + queue.running))
}
