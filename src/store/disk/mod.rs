//! The disk tier: a file an entry, named by its id, so that a hit needs no index and no start-up scan.
//!
//! The state says what is on disk and what is still to be done there; no I/O happens under its lock. One
//! writer thread changes files. Another scans the directory once, to fill the state's index. Reads and the
//! purge journal go through tokio's blocking pool.

mod directory;
mod eviction;
mod index;
mod journal;
mod load;
mod pending_purges;
mod scan;
mod spool;
mod state;
mod writer;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::{Condvar, Mutex};
pub use spool::Spool;

use self::directory::{Directory, Unusable};
use self::journal::Journal;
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

pub struct DiskTier {
    shared: Arc<DiskInner>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

struct DiskInner {
    size: u64,
    max_object: u64,
    directory: Directory,
    memory: Arc<Memory>,
    clock: Arc<dyn Clock>,
    state: Mutex<DiskState>,
    /// For the writer when there is work, and for whoever waits on the scan or the writer.
    changed: Condvar,
    journal: Mutex<Journal>,
    /// Held while a head is replaced in place, when a reader could take it for damaged.
    rewriting: Mutex<()>,
    health: Health,
    /// Files to close, and partial ones to remove: either can take long.
    discarded: Mutex<Vec<(Option<File>, Option<PathBuf>)>>,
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
        let shared = Arc::new(DiskInner {
            size: settings.size,
            max_object: settings.max_object.min(settings.size / 8 * 7),
            directory: Directory::new(path),
            memory,
            clock,
            state: Mutex::default(),
            changed: Condvar::new(),
            journal: Mutex::default(),
            rewriting: Mutex::default(),
            health: Health::default(),
            discarded: Mutex::default(),
            spooling: AtomicU64::new(0),
            counts: DiskCounts::default(),
        });
        match shared.directory.attach() {
            Ok(_) => shared.resume(),
            Err(Unusable::Refused(cause)) => {
                return Err(format!("cannot use the disk store {}: {cause}", path.display()));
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
        let threads = vec![
            spawn("disk-scan", DiskInner::scan_when_needed)?,
            spawn("disk-write", DiskInner::write_behind)?,
        ];
        shared.changed.wait_while_for(&mut shared.state.lock(), |state| !state.is_scanned, SCAN_TIMEOUT);
        Ok(Self { shared, threads: threads.into() })
    }

    pub fn max_object(&self) -> u64 {
        self.shared.max_object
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
        if self.shared.directory.is_attached() && self.shared.health.is_good() {
            drop(self.shared.directory.write_pair(LOG_POSITION_FILE, position));
        }
    }

    /// Blocks until the queue is empty, or the disk fails.
    pub fn flush(&self) {
        let shared = &self.shared;
        let mut state = shared.state.lock();
        while !state.is_idle() && !state.is_closed && shared.health.is_good() {
            shared.changed.wait_for(&mut state, Duration::from_millis(100));
        }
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
        let mut purges = self.journal.lock().read(&self.directory);
        if let Some((now, wall)) = self.directory.read_clock() {
            // Time away counts on top of the last process's clock, which may have been ahead of the wall's.
            self.clock.never_before(now + self.clock.wall().since(wall));
            if wall.since(self.clock.wall()) > Duration::from_secs(1) {
                tracing::warn!(
                    "the clock has gone back, so the age of stored entries is unknown: they are stale"
                );
                let stale = Purge {
                    soft_purge: Some(SoftPurge { at: now, last_resort: false }),
                    ..Purge::everything()
                };
                let noted = self.journal.lock().append(&self.directory, std::slice::from_ref(&stale));
                drop(noted.and_then(|file| file.sync_data()));
                purges.push(stale);
            }
        }
        self.directory.remove_partial_files();
        let mut state = self.state.lock();
        purges.iter().for_each(|purge| state.pending_purges.add(purge));
    }

    /// Logs the first error of a run.
    fn record_error(&self, error: &std::io::Error) {
        self.counts.errors.fetch_add(1, Relaxed);
        if self.health.fail(error.to_string()) {
            let path = self.directory.path.display();
            tracing::warn!("the disk store {path} is failing, so the cache carries on from memory: {error}");
        }
        // The writer is who finds out that it works again.
        self.changed.notify_all();
    }

    fn recover(&self) {
        if self.health.recover() {
            tracing::info!("the disk store {} works again", self.directory.path.display());
        }
    }
}

impl Tier for DiskTier {
    fn load<'a>(&'a self, wanted: &'a LoadRequest<'a>) -> BoxFuture<'a, Vec<Entry>> {
        Box::pin(self.shared.load(wanted))
    }

    fn save(&self, entry: &Arc<Entry>, _: PurgeEpoch) {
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
            if self.shared.state.lock().is_durable() {
                return TierPurge { ids, warning: None };
            }
            let (shared, purges) = (Arc::clone(&self.shared), purges.to_vec());
            let noted = tokio::task::spawn_blocking(move || shared.make_durable(&purges)).await;
            let warning = noted.unwrap_or_else(|error| Err(error.into())).err().map(|error| {
                format!(
                    "the purge could not be written to disk ({error}); a restart before it is would undo it"
                )
            });
            TierPurge { ids, warning }
        })
    }

    fn report(&self) -> TierStats {
        let (shared, counts) = (&self.shared, &self.shared.counts);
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
        self.threads.lock().drain(..).for_each(|thread| drop(thread.join()));
        self.shared.directory.release();
    }
}

impl Drop for DiskTier {
    fn drop(&mut self) {
        self.close();
    }
}
