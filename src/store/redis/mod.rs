//! The tier that a fleet shares, in Redis or Valkey. No request needs it to succeed.
//!
//! [`RedisTier`] is both a [`Tier`] and the fleet's coordinator; [`RedisBuilder`] starts it.
//! A thread of its own holds the connections, follows the purge log and works off the queues. Requests send
//! their few commands through `client`, each within what is left of its time budget.

mod client;
mod connect;
mod coordinator;
mod entries;
mod large;
mod lease;
mod lists;
mod outbox;
mod purge_log;
mod rate_limit;
mod reaper;
mod script;
mod subscriber;
mod sweep;
mod write_behind;

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak, mpsc};
use std::time::Duration;

use futures_util::future::BoxFuture;
pub use lease::Lease;
use parking_lot::Mutex;
use tokio::runtime::{self, Handle};
use tokio::sync::oneshot;

use self::client::RedisClient;
use self::connect::RedisConnector;
use self::large::LargeTransfers;
use self::lease::Leases;
use self::outbox::Outbox;
use self::purge_log::PurgeLog;
use self::rate_limit::Pauses;
use self::reaper::Reaper;
use self::script::Names;
use self::write_behind::{RedisJob, WriteQueue};
use super::tier::{LoadRequest, Metric, Tier, TierPurge, TierStats};
use super::{PurgeEpoch, Store};
use crate::config::RedisSettings;
use crate::model::{Clock, Entry, Purge, RedisTimeBudget};

/// No entry stays longer in Redis unless it is used.
const MAX_TTL: Duration = Duration::from_hours(30 * 24);
/// The log and the index outlive every entry.
const LOG_LIFETIME_MILLIS: u64 = MAX_TTL.as_secs() * 1000 + 86_400_000;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

pub struct RedisTier {
    this: Weak<Self>,
    store: Weak<Store>,
    clock: Arc<dyn Clock>,
    names: Names,
    max_object: u64,
    runtime: Handle,
    /// Dropping it ends the thread.
    running: Mutex<Option<oneshot::Sender<()>>>,
    client: RedisClient,
    log: PurgeLog,
    outbox: Mutex<Outbox>,
    pub(super) queue: WriteQueue,
    large: LargeTransfers,
    reaper: Reaper,
    /// The globs for which a task here waits to sweep, by name.
    sweeps: Mutex<HashMap<String, bool>>,
    leases: Leases,
    pauses: Pauses,
    counts: RedisCounts,
}

#[derive(Default)]
struct RedisCounts {
    hits: AtomicU64,
    misses: AtomicU64,
    writes: AtomicU64,
    dropped: AtomicU64,
    damaged: AtomicU64,
    lease_wins: AtomicU64,
    lease_waits: AtomicU64,
    lease_takeovers: AtomicU64,
    resets: AtomicU64,
    lag_millis: AtomicU64,
}

/// Holds the tier's runtime until its thread is started.
pub struct RedisBuilder {
    runtime: runtime::Runtime,
    settings: RedisSettings,
}

impl RedisBuilder {
    pub fn new(settings: &RedisSettings) -> std::io::Result<Self> {
        Ok(Self {
            runtime: runtime::Builder::new_current_thread().enable_all().build()?,
            settings: settings.clone(),
        })
    }

    pub fn tier(&self, store: Weak<Store>, clock: Arc<dyn Clock>) -> Arc<RedisTier> {
        Arc::new_cyclic(|this| RedisTier {
            this: this.clone(),
            store,
            clock,
            names: Names::new(&self.settings.prefix),
            max_object: self.settings.max_object,
            runtime: self.runtime.handle().clone(),
            running: Mutex::default(),
            client: RedisClient::default(),
            log: PurgeLog::default(),
            outbox: Mutex::default(),
            queue: WriteQueue::default(),
            large: LargeTransfers::default(),
            reaper: Reaper::default(),
            sweeps: Mutex::default(),
            leases: Leases::default(),
            pauses: Pauses::default(),
            counts: RedisCounts::default(),
        })
    }

    /// Blocks until the first contact has been made or has failed, for `timeout` at most.
    pub fn start(self, tier: &Arc<RedisTier>, timeout: Duration) -> std::io::Result<()> {
        let (running, stopped) = oneshot::channel();
        let (first_try, tried) = mpsc::channel::<()>();
        *tier.running.lock() = Some(running);
        self.runtime.spawn(Arc::clone(tier).stay_connected(RedisConnector::new(self.settings), first_try));
        std::thread::Builder::new().name("redis".into()).spawn(move || {
            drop(self.runtime.block_on(stopped));
            self.runtime.shutdown_background();
        })?;
        let _ = tried.recv_timeout(timeout);
        Ok(())
    }
}

impl RedisTier {
    fn spawn<F: Future<Output: Send> + Send + 'static>(
        &self,
        work: impl FnOnce(Arc<Self>) -> F,
    ) -> Option<tokio::task::JoinHandle<F::Output>> {
        Some(self.runtime.spawn(work(self.this.upgrade()?)))
    }

    pub fn is_connected(&self) -> bool {
        self.client.connections().is_ok()
    }

    /// Blocks until the queues are worked off, or that has taken too long.
    pub fn flush(&self) {
        let (done, all_done) = mpsc::channel::<()>();
        self.spawn(|tier| async move {
            tier.queue.drained().await;
            drop(done);
        });
        let _ = all_done.recv_timeout(FLUSH_TIMEOUT);
    }
}

impl Tier for RedisTier {
    fn load<'a>(&'a self, wanted: &'a LoadRequest<'a>) -> BoxFuture<'a, Vec<Entry>> {
        Box::pin(async { self.read(wanted).await.unwrap_or_default() })
    }

    fn save(&self, entry: &Arc<Entry>, epoch: PurgeEpoch) {
        let lease = self.leases.held_for(&entry.key);
        self.enqueue(entry.id(), RedisJob::Save { entry: Arc::clone(entry), epoch, lease });
    }

    fn remove(&self, entry: &Entry) {
        self.enqueue(entry.id(), RedisJob::Remove(entry.id(), self.version_text(entry.version())));
    }

    fn purge<'a>(
        &'a self,
        purges: &'a [Purge],
        redis_budget: &'a RedisTimeBudget,
    ) -> BoxFuture<'a, TierPurge> {
        Box::pin(self.announce(purges, redis_budget))
    }

    fn report(&self) -> TierStats {
        let counts = &self.counts;
        let count = |metric, label, count: &AtomicU64| Metric::count(metric, label, count.load(Relaxed));
        let lag = self.log.lag(Duration::from_millis(counts.lag_millis.load(Relaxed)));
        let figures = vec![
            Metric::count("redis_connected", "In contact", self.is_connected().into()),
            count("redis_hits_total", "Entries read", &counts.hits),
            count("redis_misses_total", "Lookups that found nothing", &counts.misses),
            count("redis_writes_total", "Entries written", &counts.writes),
            count("redis_dropped_total", "Writes dropped", &counts.dropped),
            count("redis_damaged_total", "Damaged records", &counts.damaged),
            count("redis_errors_total", "Errors", &self.client.errors),
            count("redis_lease_wins_total", "Leases won", &counts.lease_wins),
            count("redis_lease_waits_total", "Waits for another instance", &counts.lease_waits),
            count("redis_lease_takeovers_total", "Leases taken over", &counts.lease_takeovers),
            Metric::count(
                "redis_purges_unsent",
                "Purges not yet delivered",
                self.outbox.lock().unsent() as u64,
            ),
            count("redis_log_resets_total", "Resets of the purge log", &counts.resets),
            Metric { metric: "redis_log_lag_seconds", label: "Purge log lag", value: lag.as_secs_f64() },
        ];
        let latency = Some(("redis_duration_seconds", self.client.timings.total()));
        TierStats { name: "redis", problem: self.client.health.problem(), figures, latency }
    }

    fn close(&self) {
        self.flush();
        let unsent = self.outbox.lock().unsent();
        if self.running.lock().take().is_some() && unsent > 0 {
            tracing::warn!("stopping with {unsent} purges that never reached Redis");
        }
    }
}
