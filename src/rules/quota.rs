//! Spreading a quota over the time until it resets (`quota_reserve`).
//!
//! A [`QuotaPacer`] follows one caller's quota, as the upstream's responses state it. It paces only optional calls:
//! the refreshes and revalidations that a stale response could cover. They earn credit at the rate that would
//! spend what is left above the reserve just as the quota resets. Other calls are never held, and lower that rate.

use std::time::Duration;

use crate::http::quota::Quota;
use crate::model::Timestamp;

/// The share of the spendable quota that optional calls may take in one burst.
const MAX_BURST_SHARE: f64 = 0.05;
/// While revalidations cost nothing, this many more may be under way at once than there is credit for.
const MAX_FREE_CALLS: f64 = 32.0;
/// A reset that is stated as zero seconds away is still up to this far.
const MIN_WINDOW: Duration = Duration::from_secs(1);

pub struct QuotaPacer {
    limit: u64,
    remaining: u64,
    /// `None` if the upstream does not say. Nothing is paced then, since nothing would end a wait.
    resets_at: Option<Timestamp>,
    /// The longest time to a reset that has been stated. The next window is taken to be as long.
    window: Duration,
    /// Optional calls that have no response yet, and so are not counted in `remaining`.
    pending: u64,
    credit: f64,
    credited_at: Timestamp,
    /// The last response was a 304 that cost nothing.
    was_free: bool,
}

/// Of several quotas, the one that allows the fewest calls a second above its reserve.
pub fn tightest(quotas: &[Quota], reserve: f64) -> Option<Quota> {
    let rate = |quota: &Quota| {
        let spendable = quota.remaining as f64 - quota.limit.unwrap_or(0) as f64 * reserve;
        quota.resets_in.map_or(f64::INFINITY, |left| spendable / left.max(MIN_WINDOW).as_secs_f64())
    };
    quotas.iter().copied().min_by(|a, b| rate(a).total_cmp(&rate(b)))
}

impl QuotaPacer {
    pub fn new(quota: Quota, now: Timestamp) -> Self {
        let mut pacer = Self {
            limit: 0,
            remaining: 0,
            resets_at: None,
            window: MIN_WINDOW,
            pending: 0,
            // `advance` lowers it to one burst.
            credit: f64::INFINITY,
            credited_at: now,
            was_free: false,
        };
        pacer.adopt(quota, now);
        pacer
    }

    /// Takes in a response. `stated` is its quota, if it has one.
    pub fn observe(&mut self, stated: Option<Quota>, is_not_modified: bool, reserve: f64, now: Timestamp) {
        self.advance(reserve, now);
        self.pending = self.pending.saturating_sub(1);
        self.was_free = is_not_modified && stated.is_none_or(|quota| quota.remaining >= self.remaining);
        if self.was_free {
            self.credit += 1.0;
        }
        if let Some(quota) = stated {
            self.adopt(quota, now);
        }
    }

    /// Whether an optional call may be made now.
    pub fn allows(&mut self, reserve: f64, now: Timestamp) -> bool {
        let overdraft = if self.was_free { MAX_FREE_CALLS } else { 0.0 };
        !self.is_at_reserve(reserve, now) && (self.resets_at.is_none() || self.credit + overdraft >= 1.0)
    }

    /// Counts an optional call that is about to be made, on credit if need be. False if the reserve forbids it.
    pub fn spend(&mut self, reserve: f64, now: Timestamp) -> bool {
        if self.is_at_reserve(reserve, now) {
            return false;
        }
        self.credit -= 1.0;
        self.pending += 1;
        true
    }

    /// Undoes `spend`.
    pub fn refund(&mut self) {
        if self.pending > 0 {
            self.pending -= 1;
            self.credit += 1.0;
        }
    }

    fn is_at_reserve(&mut self, reserve: f64, now: Timestamp) -> bool {
        self.advance(reserve, now);
        self.resets_at.is_some() && self.spendable(reserve) < (self.pending + 1) as f64
    }

    /// The share of the quota that is left.
    pub fn remaining_ratio(&self, now: Timestamp) -> f64 {
        if self.has_reset(now) { 1.0 } else { self.remaining as f64 / self.limit.max(1) as f64 }
    }

    /// Whether it holds nothing that a later call would need.
    pub fn is_disposable(&self, now: Timestamp) -> bool {
        self.resets_at.is_none() || self.has_reset(now)
    }

    fn has_reset(&self, now: Timestamp) -> bool {
        self.resets_at.is_some_and(|resets_at| resets_at <= now)
    }

    fn adopt(&mut self, quota: Quota, now: Timestamp) {
        self.limit = quota.limit.unwrap_or(self.limit).max(quota.remaining);
        self.remaining = quota.remaining;
        self.resets_at = quota.resets_in.map(|left| now + left.max(MIN_WINDOW));
        self.window = self.window.max(quota.resets_in.unwrap_or_default());
    }

    fn spendable(&self, reserve: f64) -> f64 {
        (self.remaining as f64 - (self.limit as f64 * reserve).round()).max(0.0)
    }

    /// Adds the credit that has been earned since the last time, and begins the next window if this one is over.
    fn advance(&mut self, reserve: f64, now: Timestamp) {
        let Some(resets_at) = self.resets_at else { return };
        if resets_at <= now {
            self.remaining = self.limit;
            self.resets_at = Some(now + self.window);
            self.pending = 0;
            self.credit = f64::INFINITY;
        } else {
            let share = now
                .since(self.credited_at)
                .div_duration_f64(resets_at.since(self.credited_at).max(MIN_WINDOW));
            self.credit += self.spendable(reserve) * share;
        }
        self.credit = self.credit.min((self.spendable(reserve) * MAX_BURST_SHARE).max(1.0));
        self.credited_at = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which optional calls are made, of ten that are wanted each second. The quota is 100 in 100 s.
    fn calls(cost: u64) -> Vec<u64> {
        let quota = |remaining, now: Timestamp| Quota {
            limit: Some(100),
            remaining,
            resets_in: Some(Timestamp::from_millis(100_000).since(now)),
        };
        let mut pacer = QuotaPacer::new(quota(100, Timestamp::from_millis(0)), Timestamp::from_millis(0));
        let mut remaining = 100;
        let mut seconds = Vec::new();
        for now in (0..100_000).step_by(100).map(Timestamp::from_millis) {
            if pacer.allows(0.2, now) {
                pacer.spend(0.2, now);
                remaining -= cost;
                pacer.observe(Some(quota(remaining, now)), true, 0.2, now);
                seconds.push(now.millis() / 1000);
            }
        }
        seconds
    }

    #[test]
    fn the_quota_above_the_reserve_is_spread_over_its_window() {
        let seconds = calls(1);
        assert!((77..=80).contains(&seconds.len()), "{seconds:?}");
        let in_first_half = seconds.iter().filter(|second| **second < 50).count();
        assert!((38..=44).contains(&in_first_half), "{seconds:?}");
    }

    #[test]
    fn a_304_that_costs_nothing_is_not_paced() {
        assert_eq!(calls(0).len(), 1000);
    }
}
