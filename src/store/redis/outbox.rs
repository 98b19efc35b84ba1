//! This instance's own purges, on their way to the purge log.
//!
//! The [`Outbox`] holds those being sent, those that wait for Redis to come back, and those lately delivered, which
//! are sent again if Redis loses them. With a disk, the store also keeps the undelivered ones there.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::client::RedisOutcome;
use super::purge_log::{LogPosition, PurgeRecord};
use super::script::PUBLISH;
use super::sweep::name_and_bytes;
use super::write_behind::RedisJob;
use super::{LOG_LIFETIME_MILLIS, RedisTier};
use crate::model::{Entry, EntryId, Purge, RedisTimeBudget, Scope};
use crate::store::record::purges;
use crate::store::tier::TierPurge;

/// An instance that is further behind than this drops its copies.
const LOG_LENGTH: u64 = 100_000;
/// Past this, the purges that wait become one of everything.
const MAX_UNSENT: usize = 20_000;
const MAX_SENT: usize = 20_000;
const BATCH: usize = 200;
/// How long a delivered purge is kept, to be sent again should Redis lose it.
pub const SENT_RETENTION: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Outbox {
    sending: HashMap<u64, Vec<Purge>>,
    /// By their stored form, so that a repeated one waits once.
    unsent: HashMap<Vec<u8>, Purge>,
    /// Revoked entries that Redis may still have. If one cannot be erased, a purge of its URL waits instead.
    revoking: HashMap<u64, (EntryId, Purge)>,
    sent: VecDeque<(Instant, PurgeRecord)>,
    own_ids: HashSet<u64>,
    is_sending_unsent: bool,
}

impl Outbox {
    pub fn unsent(&self) -> usize {
        self.unsent.len()
    }

    pub fn is_own(&self, id: u64) -> bool {
        self.own_ids.contains(&id) || self.sending.contains_key(&id)
    }

    /// Does to an entry from Redis what our undelivered purges will. False if that is to remove it.
    pub fn spares(&self, entry: &mut Entry) -> bool {
        entry.apply_purges(self.sending.values().flatten().chain(self.unsent.values()))
    }

    /// Whether Redis may still have a revoked entry under this key.
    pub fn is_revoking(&self, key: [u8; 16]) -> bool {
        self.revoking.values().any(|(id, _)| id.key == key)
    }

    fn hold(&mut self, purges: Vec<Purge>) {
        for purge in purges {
            let is_full = self.unsent.len() >= MAX_UNSENT;
            if is_full {
                self.unsent.clear();
            }
            let purge = if is_full { Purge::everything() } else { purge };
            self.unsent.insert(purges::encode(std::slice::from_ref(&purge)), purge);
        }
    }

    fn forget_old(&mut self) {
        loop {
            let is_full = self.sent.len() > MAX_SENT;
            let oldest = self.sent.pop_front_if(|(at, _)| is_full || at.elapsed() > SENT_RETENTION);
            let Some((_, notice)) = oldest else { return };
            self.own_ids.remove(&notice.id);
        }
    }

    /// Queues again the purges that are missing from `tail`, the end of the log. A restart or a failover can lose some.
    pub fn requeue_missing(&mut self, tail: &[PurgeRecord]) {
        self.forget_old();
        let Some(first) = tail.first().map(|notice| notice.position) else { return };
        let ids: HashSet<u64> = tail.iter().map(|notice| notice.id).collect();
        for (at, notice) in std::mem::take(&mut self.sent) {
            if ids.contains(&notice.id) || (notice.position.epoch == first.epoch && notice.position < first) {
                self.sent.push_back((at, notice));
            } else {
                self.own_ids.remove(&notice.id);
                self.hold(notice.purges);
            }
        }
    }
}

impl RedisTier {
    pub fn has_undelivered(&self) -> bool {
        let outbox = self.outbox.lock();
        !outbox.sending.is_empty() || !outbox.unsent.is_empty()
    }

    /// The purges that Redis is not known to have.
    pub fn undelivered(&self) -> Vec<Purge> {
        let outbox = self.outbox.lock();
        let revoking = outbox.revoking.values().map(|(_, purge)| purge);
        outbox.sending.values().flatten().chain(outbox.unsent.values()).chain(revoking).cloned().collect()
    }

    /// Takes over the purges that an earlier process could not deliver.
    pub fn hold_unsent(&self, purges: Vec<Purge>) {
        self.outbox.lock().hold(purges);
    }

    /// Erases an entry in the background, and reads nothing under its key meanwhile.
    pub fn revoke(&self, entry: &Entry) {
        let number = fastrand::u64(..);
        let id = entry.id();
        let upstream = Some(entry.resource.upstream.clone());
        let purge = Purge { upstream, scope: Scope::Url(entry.resource.url.clone()), soft_purge: None };
        self.outbox.lock().revoking.insert(number, (id, purge));
        self.enqueue(id, RedisJob::Revoke { id, version: self.version_text(entry.version()), number });
    }

    pub(super) fn finish_revoking(&self, number: u64, is_erased: bool) {
        let mut outbox = self.outbox.lock();
        if let Some((_, purge)) = outbox.revoking.remove(&number)
            && !is_erased
        {
            outbox.hold(vec![purge]);
        }
    }

    /// Delivery goes on when the time budget has run out.
    pub(super) async fn announce(&self, purges: &[Purge], redis_budget: &RedisTimeBudget) -> TierPurge {
        let id = fastrand::u64(..);
        let (logged, is_logged) = oneshot::channel();
        let began = tokio::time::Instant::now();
        self.outbox.lock().sending.insert(id, purges.to_vec());
        let delivery = self.spawn(|tier| async move { tier.deliver(id, logged).await });
        let is_logged = matches!(
            tokio::time::timeout(redis_budget.left().min(RedisTimeBudget::USUAL), is_logged).await,
            Ok(Ok(()))
        );
        let mut ids = Vec::new();
        if is_logged
            && let Some(delivery) = delivery
            && let Ok(Ok(Ok(erased))) = tokio::time::timeout_at(began + redis_budget.left(), delivery).await
        {
            ids = erased;
        }
        redis_budget.spend(began.elapsed());
        let warning =
            "the purge could not reach Redis; it holds on this instance, and is delivered when Redis returns";
        TierPurge { ids, warning: (!is_logged).then(|| warning.into()) }
    }

    async fn deliver(&self, id: u64, logged: oneshot::Sender<()>) -> RedisOutcome<Vec<EntryId>> {
        let purges = self.outbox.lock().sending.get(&id).cloned().unwrap_or_default();
        let delivered = async {
            let keys = [&*self.names.log, &self.names.index, &self.names.expiry];
            let marks: Vec<_> = purges.iter().filter(|purge| purge.is_sparse()).map(name_and_bytes).collect();
            let command =
                PUBLISH.with(&keys, (LOG_LIFETIME_MILLIS, LOG_LENGTH, id, purges::encode(&purges), &marks));
            let position: LogPosition = self.client.call_background(command).await?;
            let mut ended = Vec::new();
            let _ = logged.send(());
            for purge in purges.iter().filter(|purge| !purge.is_sparse()) {
                self.erase_covered(purge, None, &mut ended).await?;
            }
            for (name, _) in marks {
                self.sweep_soon(name);
            }
            // Only then does the log take over from `sending` in judging what is read.
            self.log.reach(self, position).await?;
            Ok((position, ended))
        };
        let delivered = delivered.await;
        let mut outbox = self.outbox.lock();
        outbox.sending.remove(&id);
        match &delivered {
            Ok((position, _)) => {
                outbox.own_ids.insert(id);
                outbox
                    .sent
                    .push_back((Instant::now(), PurgeRecord { position: *position, id, at: 0, purges }));
                outbox.forget_old();
            }
            Err(_) => outbox.hold(purges),
        }
        delivered.map(|(_, ended)| ended)
    }

    pub(super) fn send_unsent(&self) {
        let mut outbox = self.outbox.lock();
        if outbox.unsent.is_empty() || outbox.is_sending_unsent {
            return;
        }
        outbox.is_sending_unsent = true;
        self.spawn(|tier| async move {
            while let Some(id) = tier.next_batch() {
                if tier.deliver(id, oneshot::channel().0).await.is_err() {
                    break;
                }
            }
            tier.outbox.lock().is_sending_unsent = false;
        });
    }

    fn next_batch(&self) -> Option<u64> {
        let mut outbox = self.outbox.lock();
        let batch: Vec<Purge> =
            outbox.unsent.extract_if(|_, _| true).take(BATCH).map(|(_, purge)| purge).collect();
        if batch.is_empty() {
            return None;
        }
        let id = fastrand::u64(..);
        outbox.sending.insert(id, batch);
        Some(id)
    }
}
