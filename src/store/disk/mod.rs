//! The disk tier: a file an entry, named by its id, so that a hit needs no index and no start-up scan.
//!
//! The state says what is on disk and what is still to be done there; no I/O happens under its lock. One
//! writer thread changes files. Another scans the directory once, to fill the state's index, with a [`Snapshot`]
//! of the last process's index if there is one. Whatever a request waits for goes through an [`IoLane`], which bounds
//! its time and its descriptors. A small record in the page cache needs no wait, and is read by `cached`.

mod cached;
mod call_log;
mod directory;
mod eviction;
mod index;
mod journal;
mod lane;
mod load;
mod outbox;
mod pending_purges;
mod scan;
mod snapshot;
mod spool;
mod state;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

pub use call_log::CallLog;
use futures_util::future::BoxFuture;
use nix::sys::resource::{Resource, getrlimit};
use parking_lot::{Condvar, Mutex};
pub use spool::Spool;
use tokio::sync::Semaphore;

#[cfg(test)]
pub use self::cached::CachedFiles;
pub use self::cached::CachedRecord;
use self::directory::{Directory, Unusable};
use self::journal::Journal;
use self::lane::IoLane;
use self::snapshot::Snapshot;
use self::spool::DiscardedFile;
use self::state::DiskState;
use super::PurgeEpoch;
use super::health::Health;
use super::index::Position;
use super::memory::Memory;
use super::tier::{LoadRequest, Metric, Tier, TierPurge, TierStats};
use crate::config::DiskSettings;
use crate::model::{
    CacheKey, Clock, Entry, EntryId, IndexRange, Purge, RedisTimeBudget, SoftPurge, Summary, Timestamp,
};

/// A small directory is known whole before the first request. A large one is served from while it is scanned.
const SCAN_TIMEOUT: Duration = Duration::from_millis(250);
const LOG_POSITION_FILE: &str = "staleway-fleet";
/// How long a request waits for a call to the disk, if it can do without.
const IO_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a response that has begun waits for its next block.
const BLOCK_TIMEOUT: Duration = Duration::from_secs(10);
/// At shutdown, a disk that finishes no job for this long is given up.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The index may take as much as `store.memory`, and this much under a smaller budget.
const MIN_INDEX_LIMIT: u64 = 32 << 20;

pub struct DiskTier {
    shared: Arc<DiskInner>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

struct DiskInner {
    size: u64,
    max_object: u64,
    /// The most that the index may weigh.
    max_index_weight: u64,
    has_reported_full_index: AtomicBool,
    /// For reading records and writing spools.
    lane: IoLane,
    /// For the blocks of responses that have begun.
    block_lane: IoLane,
    journal_lane: IoLane,
    /// One for each file of a large body that may be open.
    body_permits: Arc<Semaphore>,
    max_body_files: usize,
    directory: Directory,
    memory: Arc<Memory>,
    clock: Arc<dyn Clock>,
    state: Mutex<DiskState>,
    /// For the writer when there is work, and for whoever waits on the scan or the writer.
    changed: Condvar,
    journal: Mutex<Journal>,
    outbox: Mutex<Journal>,
    /// No request takes this lock, so it may be held for I/O.
    snapshot: Mutex<Option<Snapshot>>,
    /// Held while a head is replaced in place, when a reader could take it for damaged.
    rewriting: Mutex<()>,
    health: Health,
    /// Files to close, and partial ones to remove: either can take long.
    discarded: Mutex<Vec<DiscardedFile>>,
    /// The bytes of large bodies that are still arriving.
    spooling: AtomicU64,
    counts: DiskCounts,
}

#[derive(Default)]
struct DiskCounts {
    hits: AtomicU64,
    writes: AtomicU64,
    dropped: AtomicU64,
    evictions: AtomicU64,
    damaged: AtomicU64,
    errors: AtomicU64,
}

impl DiskTier {
    /// The error names the directory.
    pub fn open(
        path: &Path,
        settings: &DiskSettings,
        memory: Arc<Memory>,
        clock: Arc<dyn Clock>,
    ) -> Result<Self, String> {
        let max_files = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
        let max_body_files = (max_files / 16).clamp(8, 4096) as usize;
        let state = DiskState::new(memory.budget.limit() / 2);
        let shared = Arc::new(DiskInner {
            size: settings.size,
            max_object: settings.max_object.min(settings.size / 8 * 7),
            max_index_weight: memory.budget.limit().max(MIN_INDEX_LIMIT),
            has_reported_full_index: AtomicBool::new(false),
            lane: IoLane::new(IO_TIMEOUT, 4),
            block_lane: IoLane::new(BLOCK_TIMEOUT, 16),
            journal_lane: IoLane::new(IO_TIMEOUT, 1),
            body_permits: Arc::new(Semaphore::new(max_body_files)),
            max_body_files,
            directory: Directory::new(path, settings.is_read_only),
            memory,
            clock,
            state: Mutex::new(state),
            changed: Condvar::new(),
            journal: Mutex::default(),
            outbox: Mutex::default(),
            snapshot: Mutex::default(),
            rewriting: Mutex::default(),
            health: Health::default(),
            discarded: Mutex::default(),
            spooling: AtomicU64::new(0),
            counts: DiskCounts::default(),
        });
        match shared.directory.attach() {
            Ok(_) => shared.resume(),
            Err(Unusable::Refused(cause)) => {
                let action =
                    if settings.is_read_only { "replay the recordings in" } else { "use the disk store" };
                return Err(format!("cannot {action} {}: {cause}", path.display()));
            }
            Err(Unusable::Failing(error)) => shared.record_error(&error),
        }
        let spawn = |name: &str, work: fn(&DiskInner)| {
            let shared = Arc::clone(&shared);
            thread::Builder::new()
                .name(name.into())
                .spawn(move || work(&shared))
                .map_err(|error| error.to_string())
        };
        let mut threads = vec![spawn("disk-scan", DiskInner::scan_when_needed)?];
        if !settings.is_read_only {
            threads.push(spawn("disk-write", DiskInner::write_behind)?);
        }
        shared.changed.wait_while_for(&mut shared.state.lock(), |state| !state.is_scanned, SCAN_TIMEOUT);
        Ok(Self { shared, threads: threads.into() })
    }

    pub fn max_object(&self) -> u64 {
        self.shared.max_object
    }

    /// How many files of large bodies may be open.
    pub fn max_body_files(&self) -> usize {
        self.shared.max_body_files
    }

    /// False only if it is certain, which takes no I/O.
    pub fn may_hold(&self, key: &CacheKey) -> bool {
        let state = self.shared.state.lock();
        !state.is_scanned || !state.copies(key).is_empty()
    }

    /// Whether the entry, in whichever version, is on disk or on its way there.
    pub fn holds(&self, id: EntryId) -> bool {
        self.shared.state.lock().holds(id)
    }

    /// Whether entries have failed to reach the disk since this was last true, and now could.
    pub fn take_backlog(&self) -> bool {
        self.shared.health.is_good() && std::mem::take(&mut self.shared.state.lock().has_backlog)
    }

    /// The memory that the index takes.
    pub fn weight(&self) -> u64 {
        self.shared.state.lock().index.weight
    }

    pub fn list(
        &self,
        range: &IndexRange,
        after: Option<Position<'_>>,
        limit: usize,
        now: Timestamp,
    ) -> Vec<Summary> {
        let items = self.shared.state.lock().index.by_label.find(range, after, limit);
        items.iter().map(|item| item.summary(now)).collect()
    }

    /// How far in the fleet's purge log the copies here are.
    pub fn log_position(&self) -> Option<(u64, u64)> {
        self.shared.directory.read_pair(LOG_POSITION_FILE)
    }

    /// Blocks. If it fails, a restart only replays more of the log.
    pub fn set_log_position(&self, position: (u64, u64)) {
        let directory = &self.shared.directory;
        if directory.is_attached() && !directory.is_read_only && self.shared.health.is_good() {
            drop(directory.write_pair(LOG_POSITION_FILE, position));
        }
    }

    /// The log of the rate limit with this id, and the times of its latest `calls` calls.
    pub fn call_log(&self, id: u64, calls: u32) -> Option<(CallLog, Vec<Timestamp>)> {
        let directory = &self.shared.directory;
        if directory.is_read_only {
            return None;
        }
        Some(CallLog::open(directory.path.join(format!("staleway-calls-{id:016x}")), calls))
    }

    /// Blocks until the queue is empty. False if the disk fails or stalls first.
    pub fn flush(&self) -> bool {
        let shared = &self.shared;
        let mut state = shared.state.lock();
        while !state.is_idle()
            && !state.is_closed
            && shared.health.is_good()
            && !state.is_stalled(STALL_TIMEOUT)
            && !shared.directory.is_read_only
        {
            shared.changed.wait_for(&mut state, Duration::from_millis(100));
        }
        state.is_idle()
    }

    async fn purge_index(&self, purge: &Purge, ids: &mut Vec<EntryId>) {
        let state = &self.shared.state;
        let mut search = state.lock().begin_purge(purge, ids);
        while state.lock().purge_batch(purge, &mut search, ids) {
            search.pause().await;
        }
    }
}

impl DiskInner {
    /// Takes up where the last process left off.
    fn resume(&self) {
        let mut purges = self.journal.lock().read(&self.directory.journal());
        if let Some((now, wall)) = self.directory.read_clock() {
            // Time away counts on top of the last process's clock, which may have been ahead of the wall's.
            self.clock.never_before(now + self.clock.wall().since(wall));
            if wall.since(self.clock.wall()) > Duration::from_secs(1) && !self.directory.is_read_only {
                tracing::warn!(
                    "the clock has gone back, so the age of stored entries is unknown: they are stale"
                );
                let stale = Purge {
                    soft_purge: Some(SoftPurge { at: now, last_resort: false }),
                    ..Purge::everything()
                };
                let noted =
                    self.journal.lock().append(&self.directory.journal(), std::slice::from_ref(&stale));
                drop(noted.and_then(|file| file.sync_data()));
                purges.push(stale);
            }
        }
        if !self.directory.is_read_only {
            self.directory.remove_partial_files();
            self.resume_snapshot();
        }
        let mut state = self.state.lock();
        for purge in &purges {
            state.pending_purges.add(purge);
        }
    }

    /// Logs the first error of a run.
    fn record_error(&self, error: &std::io::Error) {
        self.counts.errors.fetch_add(1, Relaxed);
        if matches!(error.kind(), std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded) {
            self.state.lock().has_run_out_of_space = true;
        }
        if self.health.fail(error.to_string()) {
            let path = self.directory.path.display();
            tracing::warn!("the disk store {path} is failing, so the cache carries on from memory: {error}");
        }
        // The writer is who finds out that it works again.
        self.changed.notify_all();
    }

    /// Runs blocking work that a request waits for.
    async fn run<T: Send + 'static>(
        &self,
        lane: &IoLane,
        work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
    ) -> std::io::Result<T> {
        let result = lane.run(work).await;
        if result.is_err() && lane.is_stalled() {
            self.record_error(&lane::timed_out());
        }
        result
    }

    fn recover(&self) {
        if !self.lane.is_stalled() && !self.journal_lane.is_stalled() && self.health.recover() {
            tracing::info!("the disk store {} works again", self.directory.path.display());
        }
    }
}

impl Tier for DiskTier {
    fn load<'a>(&'a self, wanted: &'a LoadRequest<'a>) -> BoxFuture<'a, Vec<Entry>> {
        Box::pin(self.shared.load(wanted))
    }

    fn save(&self, entry: &Arc<Entry>, _: PurgeEpoch) {
        if self.shared.directory.is_read_only {
            return;
        }
        let mut state = self.shared.state.lock();
        if entry.content.len() > self.shared.max_object {
            state.delete(entry.id());
        } else if !state.write(entry) {
            self.shared.counts.dropped.fetch_add(1, Relaxed);
        }
        self.shared.changed.notify_all();
    }

    fn remove(&self, entry: &Entry) {
        self.shared.state.lock().delete(entry.id());
        self.shared.changed.notify_all();
    }

    fn purge<'a>(&'a self, purges: &'a [Purge], _: &'a RedisTimeBudget) -> BoxFuture<'a, TierPurge> {
        Box::pin(async move {
            let mut ids = Vec::new();
            for purge in purges {
                self.purge_index(purge, &mut ids).await;
            }
            if self.shared.directory.is_read_only || self.shared.state.lock().is_durable() {
                return TierPurge { ids, warning: None };
            }
            let shared = Arc::clone(&self.shared);
            let purges = purges.to_vec();
            let noted =
                self.shared.run(&self.shared.journal_lane, move || shared.make_durable(&purges)).await;
            let warning = noted.err().map(|error| {
                format!(
                    "the purge could not be written to disk ({error}); a restart before it is would undo it"
                )
            });
            TierPurge { ids, warning }
        })
    }

    fn report(&self) -> TierStats {
        let shared = &self.shared;
        let counts = &self.shared.counts;
        let (entries, bytes, queued, is_scanned) = {
            let state = shared.state.lock();
            (state.index.len() as u64, state.index.bytes, state.queued() as u64, state.is_scanned)
        };
        let figures = vec![
            Metric::count("disk_entries", "Entries", entries),
            Metric::count("disk_bytes", "Used", bytes),
            Metric::count("disk_limit_bytes", "Size", shared.size),
            Metric::count("disk_hits_total", "Entries read", counts.hits.load(Relaxed)),
            Metric::count("disk_writes_total", "Entries written", counts.writes.load(Relaxed)),
            Metric::count("disk_queued", "Changes queued", queued),
            Metric::count("disk_dropped_total", "Writes put off", counts.dropped.load(Relaxed)),
            Metric::count("disk_evictions_total", "Evictions", counts.evictions.load(Relaxed)),
            Metric::count("disk_damaged_total", "Damaged records", counts.damaged.load(Relaxed)),
            Metric::count("disk_errors_total", "I/O errors", counts.errors.load(Relaxed)),
            Metric::count("disk_scanning", "Scans under way", u64::from(!is_scanned)),
        ];
        TierStats { name: "disk", problem: shared.health.problem(), figures, latency: None }
    }

    fn close(&self) {
        self.flush();
        self.shared.state.lock().is_closed = true;
        self.shared.changed.notify_all();
        let threads = std::mem::take(&mut *self.threads.lock());
        if threads.is_empty() {
            return;
        }
        let began = Instant::now();
        while !threads.iter().all(JoinHandle::is_finished) {
            let state = self.shared.state.lock();
            let is_writing = !state.is_idle() && !self.shared.directory.is_read_only;
            if (is_writing && state.is_stalled(STALL_TIMEOUT))
                || (!is_writing && began.elapsed() > STALL_TIMEOUT)
            {
                return tracing::warn!("stopping without the disk store, which does not answer");
            }
            drop(state);
            thread::sleep(Duration::from_millis(1));
        }
        self.shared.directory.release();
    }
}

impl Drop for DiskTier {
    fn drop(&mut self) {
        self.close();
    }
}
