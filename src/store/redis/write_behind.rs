//! Writes to Redis that no client waits for.
//!
//! Each [`RedisJob`] goes to the one of the bounded [`Queues`] that its key selects, so a key's jobs keep their order.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use tokio::runtime::Handle;
use tokio::sync::mpsc::{self, Sender};

use super::RedisTier;
use super::lease::LeaseId;
use crate::model::{Entry, EntryId};
use crate::store::PurgeEpoch;

const QUEUES: usize = 32;
const QUEUE_LENGTH: usize = 512;

pub enum RedisJob {
    Save {
        entry: Arc<Entry>,
        epoch: PurgeEpoch,
        lease: Option<LeaseId>,
    },
    /// Unless it is newer than this version, if one is given.
    Remove(EntryId, String),
    Extend(Arc<Entry>),
    Release {
        held: LeaseId,
        has_finished: bool,
    },
    /// Dropped when the jobs before it are done.
    Flush(std::sync::mpsc::Sender<()>),
}

pub struct Queues(Vec<Sender<RedisJob>>);

impl Queues {
    pub fn new(runtime: &Handle, tier: &Weak<RedisTier>) -> Self {
        let queue = |_| {
            let (queue, mut jobs) = mpsc::channel(QUEUE_LENGTH);
            let tier = tier.clone();
            runtime.spawn(async move {
                while let Some((job, tier)) = jobs.recv().await.zip(tier.upgrade()) {
                    tier.work(job).await;
                }
            });
            queue
        };
        Self((0..QUEUES).map(queue).collect())
    }

    pub fn send_to_all(&self, job: impl Fn() -> RedisJob) {
        self.0.iter().for_each(|queue| drop(queue.try_send(job())));
    }
}

impl RedisTier {
    pub(super) fn enqueue(&self, id: EntryId, job: RedisJob) {
        if !self.offer(id.key, job) {
            self.counts.dropped.fetch_add(1, Relaxed);
        }
    }

    /// Whether the job was taken.
    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    pub(super) fn offer(&self, key: [u8; 16], job: RedisJob) -> bool {
        self.is_connected() && self.queues.0[usize::from(key[0]) % QUEUES].try_send(job).is_ok()
    }

    async fn work(&self, job: RedisJob) {
        let done = match job {
            RedisJob::Save { entry, epoch, lease } => self.write(&entry, epoch, lease).await,
            RedisJob::Remove(id, version) => self.erase(id, None, &version).await.map(drop),
            RedisJob::Extend(entry) => self.extend(&entry).await,
            RedisJob::Release { held, has_finished } => self.release(held, has_finished).await,
            RedisJob::Flush(done) => return drop(done),
        };
        if done.is_err() {
            self.counts.dropped.fetch_add(1, Relaxed);
        }
    }
}
