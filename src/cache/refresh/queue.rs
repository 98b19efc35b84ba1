//! The [`Refresher`] runs background jobs on a bounded number of tasks. Each upstream has a queue of its own, and so
//! has each route with limits. The queues are served round-robin, and no upstream can occupy every task.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arcstr::ArcStr;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::cache::UpstreamRequest;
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
    /// Those that have work, in the order in which they are served next.
    active: VecDeque<Queue>,
}

#[derive(Clone, PartialEq, Eq)]
struct QueueId {
    upstream: ArcStr,
    /// As `RouteLimits::owner`.
    route: String,
}

struct Queue {
    id: QueueId,
    jobs: VecDeque<Job>,
    running: usize,
    /// A job keeps its task while it waits for a limit, so a queue with a tight one gets few.
    max_running: usize,
    /// For all of the upstream's queues together.
    max_of_upstream: usize,
}

/// A job that has left its queue.
struct Dequeued {
    id: QueueId,
    job: Job,
}

impl Refresher {
    pub fn new(limits: RefreshSettings, tasks: Arc<Tasks>) -> Self {
        Self { queues: Arc::new(Mutex::new(Queues { limits, active: VecDeque::new() })), tasks }
    }

    /// False if the job was dropped because the queue is full.
    pub fn submit(&self, request: &UpstreamRequest, job: Job) -> bool {
        let id = QueueId {
            upstream: request.backend.upstream.name.clone(),
            route: request.policy.route_limits.owner.clone(),
        };
        let mut queues = self.queues.lock();
        queues.push(&id, request, job);
        let started = queues.start_next();
        let dropped = queues.shed(&id);
        drop(queues);
        if let Some(first) = started {
            self.tasks.spawn(work(Arc::clone(&self.queues), first));
        }
        dropped.is_none_or(|dropped| dropped.id != id)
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
    while let Some(Dequeued { id, job }) = next {
        // The panic hook has reported a panic, and the job must still stop counting as running.
        drop(AssertUnwindSafe(job).catch_unwind().await);
        let mut queues = queues.lock();
        if let Some(queue) = queues.find(&id) {
            queue.running -= 1;
        }
        next = queues.start_next();
    }
}

impl Queues {
    fn find(&mut self, id: &QueueId) -> Option<&mut Queue> {
        self.active.iter_mut().find(|queue| queue.id == *id)
    }

    fn push(&mut self, id: &QueueId, request: &UpstreamRequest, job: Job) {
        if let Some(queue) = self.find(id) {
            return queue.jobs.push_back(job);
        }
        let workers = self.limits.workers;
        self.active.push_front(Queue {
            id: id.clone(),
            jobs: [job].into(),
            running: 0,
            max_running: request.backend.limits.max_refreshes(&request.policy, workers),
            max_of_upstream: workers - request.backend.neighbours.min(workers / 2),
        });
    }

    fn start_next(&mut self) -> Option<Dequeued> {
        self.active.retain(|queue| queue.running > 0 || !queue.jobs.is_empty());
        if self.usage().running >= self.limits.workers {
            return None;
        }
        let position = self.active.iter().position(|queue| self.may_start(queue))?;
        self.active.rotate_left(position + 1);
        let queue = self.active.back_mut()?;
        queue.running += 1;
        Some(Dequeued { id: queue.id.clone(), job: queue.jobs.pop_front()? })
    }

    fn may_start(&self, queue: &Queue) -> bool {
        let of_upstream = self.active.iter().filter(|other| other.id.upstream == queue.id.upstream);
        !queue.jobs.is_empty()
            && queue.running < queue.max_running
            && of_upstream.map(|other| other.running).sum::<usize>() < queue.max_of_upstream
    }

    /// Past the limit, takes the newest job from the longest queue, or from that of `newcomer` if it is as long.
    fn shed(&mut self, newcomer: &QueueId) -> Option<Dequeued> {
        if self.usage().queued <= self.limits.queue {
            return None;
        }
        let longest = self.active.iter_mut().max_by_key(|queue| (queue.jobs.len(), queue.id == *newcomer))?;
        Some(Dequeued { id: longest.id.clone(), job: longest.jobs.pop_back()? })
    }

    fn usage(&self) -> PoolUse {
        PoolUse {
            queued: self.active.iter().map(|queue| queue.jobs.len()).sum(),
            running: self.active.iter().map(|queue| queue.running).sum(),
            limits: self.limits,
        }
    }
}
