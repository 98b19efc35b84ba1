//! The store's cleanups. They may visit every entry, so they belong on no thread that serves requests.

use std::sync::Arc;
use std::time::Duration;

use super::Store;
use super::disk::DiskTier;
use super::tier::Tier;
use crate::model::Timestamp;

/// How often Redis is told which of its entries are being served from memory.
const REPORT_USE_EVERY: Duration = Duration::from_hours(6);

pub struct MaintenanceState {
    use_reported: Timestamp,
    noted_position: Option<(u64, u64)>,
}

impl MaintenanceState {
    pub fn new(now: Timestamp) -> Self {
        Self { use_reported: now, noted_position: None }
    }
}

impl Store {
    pub fn maintain(&self) {
        for entry in self.memory.expired(self.clock.now()) {
            let _log = self.fence.lock();
            self.memory.remove(&entry);
        }
        self.write_backlog();
        self.sync_with_disk();
        self.save_log_position();
        self.save_outbox();
        self.report_use();
        self.memory.settle();
    }

    pub(super) fn save_log_position(&self) {
        let Some((disk, redis)) = self.disk.as_ref().zip(self.redis.as_ref()) else { return };
        // Before the first contact it is a position of no log, so that the next process distrusts these copies.
        let mut maintenance = self.maintenance.lock();
        let position = redis.position().unwrap_or_default();
        if maintenance.noted_position.replace(position) != Some(position) {
            disk.set_log_position(position);
        }
    }

    fn save_outbox(&self) {
        if let Some((disk, redis)) = self.disk.as_ref().zip(self.redis.as_ref()) {
            disk.rewrite_outbox(|| redis.undelivered());
        }
    }

    fn report_use(&self) {
        let Some(redis) = &self.redis else { return };
        let now = self.clock.now();
        let since = self.maintenance.lock().use_reported;
        if now.since(since) < REPORT_USE_EVERY {
            return;
        }
        self.maintenance.lock().use_reported = now;
        let mut used = Vec::new();
        self.memory.visit(|entry| {
            if entry.last_use() >= since {
                used.push(Arc::clone(entry));
            }
        });
        for batch in used.chunks(256) {
            for entry in batch {
                redis.note_use(entry);
            }
            redis.flush();
        }
    }

    /// Blocks until the tiers have what was queued for them.
    pub fn flush(&self) {
        if let Some(redis) = &self.redis {
            redis.flush();
        }
        let Some(disk) = &self.disk else { return };
        while disk.flush() && self.write_backlog() {}
    }

    pub fn close(&self) {
        self.flush();
        if self.disk.as_ref().is_some_and(DiskTier::flush) {
            self.save_log_position();
            self.save_outbox();
        }
        self.tiers().for_each(Tier::close);
    }

    /// Queues what a full queue or a failing disk has left in memory alone. False if there was nothing.
    fn write_backlog(&self) -> bool {
        let Some(disk) = self.disk.as_ref().filter(|disk| disk.take_backlog()) else { return false };
        let mut missing = Vec::new();
        self.memory.visit(|entry| missing.push(Arc::clone(entry)));
        missing.retain(|entry| !disk.holds(entry.id()));
        for entry in &missing {
            let log = self.fence.lock();
            let epoch = log.epoch_for_copy();
            if self.memory.holds(entry) && !log.purged_since(epoch, &**entry) {
                disk.save(entry, epoch);
            }
        }
        !missing.is_empty()
    }

    fn sync_with_disk(&self) {
        let Some(disk) = &self.disk else { return };
        // An open file keeps its space, though the disk tier has let it go.
        let open_bodies: Vec<_> =
            self.open_bodies.lock().iter().filter_map(|entry| entry.upgrade()).collect();
        for entry in open_bodies.iter().filter(|entry| !disk.holds(entry.id())) {
            let _log = self.fence.lock();
            self.memory.remove(entry);
        }
        self.memory.charge_disk_index(disk.weight().min(self.memory.budget.limit() / 2));
    }

    /// Empties memory, as a restart would.
    #[cfg(test)]
    pub fn forget(&self) {
        let mut all = Vec::new();
        self.memory.visit(|entry| all.push(Arc::clone(entry)));
        all.retain(|entry| self.memory.remove(entry));
    }
}
