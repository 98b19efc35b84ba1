//! Whose turn it is to fetch, where a fleet shares the work.

use std::time::{Duration, Instant};

use super::{Cache, CacheRequest};
use crate::model::RedisTimeBudget;
use crate::store::{Claim, ClaimRequest, Lease, TierKind};

/// A holder that dies sends no signal.
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(500);

pub enum Turn {
    /// There is no lease without a fleet, or while Redis is away.
    Ours(Option<Lease>),
    /// Another instance has stored what was wanted, and it is in memory now.
    Landed,
    /// Another instance has fetched, and stored nothing of use.
    Fruitless,
}

impl Cache {
    /// Waits while another instance holds the lease of this lane, for `patience` at most.
    pub(super) async fn take_turn(
        &self,
        ask: &CacheRequest,
        lane: u64,
        (redis_budget, patience): (&RedisTimeBudget, Duration),
        has_landed: impl Fn() -> bool,
    ) -> Turn {
        let fleet = self.store.coordinator();
        if !fleet.is_shared() {
            return Turn::Ours(None);
        }
        let (mut awaited, mut insists, began) = (None::<String>, false, Instant::now());
        loop {
            // The wait is the upstream's doing, and not Redis's, so each look has an allowance of its own.
            let (released, renewed) = (fleet.released(&ask.key), RedisTimeBudget::default());
            let redis_budget = if awaited.is_some() { &renewed } else { redis_budget };
            let (claim, has_newer) = fleet
                .claim(
                    ClaimRequest {
                        key: &ask.key,
                        resource: &ask.resource,
                        variant_lock: lane,
                        awaited: awaited.as_deref(),
                        insists,
                    },
                    redis_budget,
                )
                .await;
            if has_newer {
                self.store.promote(&ask.key, TierKind::Redis, redis_budget).await;
            }
            insists = matches!(claim, Claim::Deferred);
            match claim {
                _ if has_landed() => return Turn::Landed,
                Claim::Won(lease) => return Turn::Ours(Some(lease)),
                Claim::Deferred => continue,
                Claim::Done => return Turn::Fruitless,
                Claim::Held(holder) if began.elapsed() < patience => awaited = Some(holder),
                Claim::Held(_) | Claim::Unavailable => return Turn::Ours(None),
            }
            drop(tokio::time::timeout(LOOK_AGAIN_AFTER, released).await);
        }
    }
}
