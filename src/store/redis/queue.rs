//! What goes to Redis behind the response. The jobs of one key keep their order.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use tokio::runtime::Handle;
use tokio::sync::mpsc::{self, Sender};

use super::RedisTier;
use super::lease::Held;
use crate::model::{Entry, EntryId};
use crate::store::PurgeEpoch;

const QUEUES: usize = 32;
const QUEUE_LENGTH: usize = 512;

pub enum Job {
    Save {
        entry: Arc<Entry>,
        epoch: PurgeEpoch,
        lease: Option<Held>,
    },
    /// Unless it is newer than this version, if one is given.
    Remove(EntryId, String),
    Extend(Arc<Entry>),
    Release {
        held: Held,
        has_finished: bool,
    },
    /// Dropped when the jobs before it are done.
    Tell(std::sync::mpsc::Sender<()>),
}

pub struct Queues(Vec<Sender<Job>>);

impl Queues {
    pub fn new(runtime: &Handle, fleet: &Weak<RedisTier>) -> Self {
        let queue = |_| {
            let ((queue, mut jobs), fleet) = (mpsc::channel(QUEUE_LENGTH), fleet.clone());
            runtime.spawn(async move {
                while let Some((job, fleet)) = jobs.recv().await.zip(fleet.upgrade()) {
                    fleet.work(job).await;
                }
            });
            queue
        };
        Self((0..QUEUES).map(queue).collect())
    }

    pub fn send_to_all(&self, job: impl Fn() -> Job) {
        self.0.iter().for_each(|queue| drop(queue.try_send(job())));
    }
}

impl RedisTier {
    pub(super) fn enqueue(&self, id: EntryId, job: Job) {
        self.counts.dropped.fetch_add((!self.offer(id.key, job)).into(), Relaxed);
    }

    /// Whether the job was taken.
    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    pub(super) fn offer(&self, key: [u8; 16], job: Job) -> bool {
        self.is_in_contact() && self.queues.0[usize::from(key[0]) % QUEUES].try_send(job).is_ok()
    }

    async fn work(&self, job: Job) {
        let done = match job {
            Job::Save { entry, epoch, lease } => self.write(&entry, epoch, lease).await,
            Job::Remove(id, version) => self.erase(id, None, &version).await.map(drop),
            Job::Extend(entry) => self.extend(&entry).await,
            Job::Release { held, has_finished } => self.release(held, has_finished).await,
            Job::Tell(done) => return drop(done),
        };
        self.counts.dropped.fetch_add(done.is_err().into(), Relaxed);
    }
}
