//! Writes to Redis that no client waits for.
//!
//! Each [`RedisJob`] is a task that waits for the last job of its own key, and then for a turn among all that are in the
//! [`WriteQueue`]. So a key's jobs keep their order, and no key waits for another's large body. The release of a lease
//! takes no turn, since another instance's clients may be waiting for it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SetOnce};
use tokio::time::timeout;

use super::RedisTier;
use super::lease::LeaseId;
use crate::model::{Entry, EntryId};
use crate::store::PurgeEpoch;

const MAX_QUEUED: usize = 16_384;
const MAX_RUNNING: usize = 128;
/// A lease is held this long for a save that has not begun. After that, its waiters do better to fetch.
const MAX_WAIT_FOR_START: Duration = Duration::from_millis(250);
/// The same for a save that is under way. It is less than a lease lasts without renewal.
const MAX_WAIT_FOR_END: Duration = Duration::from_millis(1500);

pub enum RedisJob {
    Save {
        entry: Arc<Entry>,
        epoch: PurgeEpoch,
        lease: Option<LeaseId>,
    },
    /// Unless it is newer than this version, if one is given.
    Remove(EntryId, String),
    /// As `Remove`, for the entry that the outbox knows by `number`.
    Revoke {
        id: EntryId,
        version: String,
        number: u64,
    },
    Extend(Arc<Entry>),
}

/// What a task in the queue works on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Subject {
    Key([u8; 16]),
    Lease(LeaseId),
}

#[derive(Default)]
struct JobProgress {
    started: SetOnce<()>,
    done: SetOnce<()>,
}

pub struct WriteQueue {
    /// The last unfinished job of each subject.
    last: Mutex<HashMap<Subject, Arc<JobProgress>>>,
    places: Arc<Semaphore>,
    turns: Semaphore,
}

impl Default for WriteQueue {
    fn default() -> Self {
        Self {
            last: Mutex::default(),
            places: Arc::new(Semaphore::new(MAX_QUEUED)),
            turns: Semaphore::new(MAX_RUNNING),
        }
    }
}

impl WriteQueue {
    /// Takes every turn, as a long backlog does.
    #[cfg(test)]
    pub fn hold_all_turns(&self) -> impl Sized {
        self.turns.try_acquire_many(MAX_RUNNING as u32).unwrap()
    }

    /// Resolves when the jobs that are queued now are done.
    pub async fn drained(&self) {
        let jobs: Vec<_> = self.last.lock().values().cloned().collect();
        for job in jobs {
            job.done.wait().await;
        }
    }

    /// Gives the new job's progress, and that of the job before it.
    fn begin(&self, subject: Subject) -> (Arc<JobProgress>, Option<Arc<JobProgress>>) {
        let progress = Arc::<JobProgress>::default();
        let earlier = self.last.lock().insert(subject, Arc::clone(&progress));
        (progress, earlier)
    }

    fn finish(&self, subject: Subject, progress: &Arc<JobProgress>) {
        let _ = progress.done.set(());
        let mut last = self.last.lock();
        if last.get(&subject).is_some_and(|job| Arc::ptr_eq(job, progress)) {
            last.remove(&subject);
        }
    }
}

impl RedisTier {
    pub(super) fn enqueue(&self, id: EntryId, job: RedisJob) {
        let place = Arc::clone(&self.queue.places).try_acquire_owned();
        let (Ok(place), true) = (place, self.is_connected()) else {
            self.counts.dropped.fetch_add(1, Relaxed);
            if let RedisJob::Revoke { number, .. } = job {
                self.finish_revoking(number, false);
            }
            return;
        };
        let subject = Subject::Key(id.key);
        let (progress, earlier) = self.queue.begin(subject);
        self.spawn(|tier| async move {
            if let Some(earlier) = earlier {
                earlier.done.wait().await;
            }
            let _turn = tier.queue.turns.acquire().await;
            let _ = progress.started.set(());
            // Boxed, so that a job that waits is small.
            Box::pin(tier.work(job)).await;
            tier.queue.finish(subject, &progress);
            drop(place);
        });
    }

    /// Releases a lease once what was queued under its key is stored, or sooner if that takes long.
    pub(super) fn queue_release(&self, held: LeaseId, has_finished: bool) {
        if !self.is_connected() {
            return self.leases.abandon(held);
        }
        let save = self.queue.last.lock().get(&Subject::Key(held.key)).cloned();
        let subject = Subject::Lease(held);
        let (progress, _) = self.queue.begin(subject);
        self.spawn(|tier| async move {
            if let Some(save) = save
                && timeout(MAX_WAIT_FOR_START, save.started.wait()).await.is_ok()
            {
                drop(timeout(MAX_WAIT_FOR_END, save.done.wait()).await);
            }
            if Box::pin(tier.release(held, has_finished)).await.is_err() {
                tier.counts.dropped.fetch_add(1, Relaxed);
            }
            tier.queue.finish(subject, &progress);
        });
    }

    async fn work(&self, job: RedisJob) {
        let done = match job {
            RedisJob::Save { entry, epoch, lease } => self.write(&entry, epoch, lease).await,
            RedisJob::Remove(id, version) => self.erase(id, None, &version).await.map(drop),
            RedisJob::Revoke { id, version, number } => {
                let erased = self.erase(id, None, &version).await;
                self.finish_revoking(number, erased.is_ok());
                erased.map(drop)
            }
            RedisJob::Extend(entry) => self.extend(&entry).await,
        };
        if done.is_err() {
            self.counts.dropped.fetch_add(1, Relaxed);
        }
    }
}
