//! A [`Throttle`] is the `max_concurrency` and `rate_limit` of an upstream or a route. It joins this instance's
//! [`Limiter`] with the rate that all instances share, and with the calls that the disk remembers.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::limiter::{Limiter, Priority, Slot};
use crate::model::{FetchError, FetchErrorKind, RedisTimeBudget, Timestamp};
use crate::policy::RateLimit;
use crate::store::{CallLog, Store};

/// A refresh asks Redis again this much later than a client, so that the clients of every instance go first.
const BACKGROUND_DELAY: Duration = Duration::from_millis(50);
/// The calls of a rate with at least this period are written to the disk.
const MIN_LOGGED_PERIOD: Duration = Duration::from_hours(1);

pub struct Throttle {
    /// The number by which other instances, and the disk, know it.
    pub id: u64,
    pub settings: (Option<usize>, Option<RateLimit>),
    pub limiter: Arc<Limiter>,
    log: Option<CallLog>,
}

impl Throttle {
    /// `None` if there is nothing to limit.
    pub fn new(
        id: u64,
        concurrency: Option<usize>,
        rate: Option<RateLimit>,
        store: &Store,
        now: Timestamp,
    ) -> Option<Arc<Self>> {
        let limiter = Limiter::new(concurrency, rate.as_ref())?;
        let mut log = None;
        if let Some(rate) = rate.filter(|rate| rate.per >= MIN_LOGGED_PERIOD)
            && let Some((opened, calls)) = store.call_log(id, rate.calls)
        {
            limiter.remember(calls.into_iter().map(|sent| now.since(sent)));
            log = Some(opened);
        }
        Some(Arc::new(Self { id, settings: (concurrency, rate), limiter, log }))
    }

    /// Waits first for this instance's limits, and then for the rate that all instances share.
    pub async fn acquire(
        &self,
        store: &Store,
        priority: Priority,
        deadline: Instant,
        redis_budget: &RedisTimeBudget,
    ) -> Result<Slot, FetchError> {
        let mut has_waited = false;
        loop {
            let slot = self.limiter.acquire(priority, deadline - Instant::now()).await.map_err(throttled)?;
            let Some(rate) = self.limiter.rate else { return Ok(slot) };
            // A wait for the rate is not Redis's doing, so the next question has a time budget of its own.
            let renewed = RedisTimeBudget::default();
            let redis_budget = if has_waited { &renewed } else { redis_budget };
            let Some(wait) = store.coordinator().wait_for_rate(self.id, rate, redis_budget).await else {
                return Ok(slot);
            };
            drop(slot);
            has_waited = true;
            if Instant::now() + wait > deadline {
                return Err(throttled(wait));
            }
            tokio::time::sleep(if priority == Priority::Client { wait } else { wait + BACKGROUND_DELAY })
                .await;
        }
    }

    /// Counts the call that `slot` was taken for, which is about to be sent.
    pub fn count_call(&self, slot: &mut Slot, now: Timestamp) {
        slot.count_call();
        if let Some(log) = &self.log {
            log.append(now);
        }
    }
}

fn throttled(retry_after: Duration) -> FetchError {
    let cause = "the upstream's rate_limit or max_concurrency would hold this request past its timeout";
    FetchError::new(FetchErrorKind::Throttled { retry_after }, cause)
}
