//! `max_concurrency` and `rate_limit`. A [`Limiter`] is a queue in front of one upstream or route, in which clients go
//! before refreshes. A call leaves it with a [`Slot`].
//!
//! The rate is a sliding window over the last calls. A token bucket would let twice the quota through in one window.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use crate::policy::RateLimit;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    Client,
    Background,
}

pub struct Limiter {
    concurrency: usize,
    /// At most so many calls in so long.
    pub rate: Option<(usize, Duration)>,
    state: Mutex<LimiterState>,
}

#[derive(Default)]
struct LimiterState {
    running: usize,
    /// Running calls that have not been sent yet. They hold a place in the rate, but have no time in it.
    reserved: usize,
    sent: VecDeque<Instant>,
    queue: BTreeMap<(Priority, u64), Arc<Notify>>,
    arrivals: u64,
}

/// A place for one call. It counts as running until it is dropped.
pub struct Slot {
    limiter: Arc<Limiter>,
    is_counted: bool,
}

/// A call's position in the queue, which it leaves when this is dropped.
struct Queued<'a> {
    limiter: &'a Limiter,
    position: (Priority, u64),
}

impl Limiter {
    /// `None` if there is nothing to limit.
    pub fn new(concurrency: Option<usize>, rate: Option<&RateLimit>) -> Option<Arc<Self>> {
        // Calls reach the upstream a little unevenly, so our window is a little longer than its own.
        let rate = rate
            .map(|rate| (rate.calls as usize, rate.per + (rate.per / 50).min(Duration::from_millis(250))));
        if concurrency.is_none() && rate.is_none() {
            return None;
        }
        Some(Arc::new(Self { concurrency: concurrency.unwrap_or(usize::MAX), rate, state: Mutex::default() }))
    }

    /// Counts calls that were made this long ago, oldest first.
    pub fn remember(&self, ages: impl Iterator<Item = Duration>) {
        let now = Instant::now();
        self.state.lock().sent.extend(ages.filter_map(|age| now.checked_sub(age)));
    }

    /// Counts the calls that `old` has counted, unless it has learned of them in another way.
    pub fn continue_from(&self, old: &Self) {
        let Some((calls, _)) = self.rate else { return };
        let sent = old.state.lock().sent.clone();
        let mut state = self.state.lock();
        if state.sent.is_empty() {
            state.sent.extend(sent.iter().skip(sent.len().saturating_sub(calls)));
        }
    }

    /// How long the rate would keep a client waiting.
    pub fn rate_delay(&self) -> Duration {
        let mut state = self.state.lock();
        let now = Instant::now();
        let ahead = state.queued_clients();
        self.earliest_start(&mut state, ahead, now) - now
    }

    /// Whether a client would have to wait.
    pub fn is_saturated(&self) -> bool {
        let mut state = self.state.lock();
        let now = Instant::now();
        let ahead = state.queued_clients();
        state.running + ahead >= self.concurrency || self.earliest_start(&mut state, ahead, now) > now
    }

    /// Fails, with the time after which to try again, as soon as it is clear that `max_wait` is too short.
    pub async fn acquire(self: &Arc<Self>, priority: Priority, max_wait: Duration) -> Result<Slot, Duration> {
        let deadline = Instant::now() + max_wait;
        let wake = Arc::new(Notify::new());
        let queued = {
            let mut state = self.state.lock();
            let now = Instant::now();
            let ahead = state.queued_clients();
            let start = self.earliest_start(&mut state, ahead, now);
            if start > deadline.max(now) {
                return Err(start - now);
            }
            state.arrivals += 1;
            let position = (priority, state.arrivals);
            state.queue.insert(position, Arc::clone(&wake));
            Queued { limiter: self, position }
        };
        loop {
            let check_at = {
                let mut state = self.state.lock();
                let now = Instant::now();
                let is_next =
                    state.queue.keys().next() == Some(&queued.position) && state.running < self.concurrency;
                let start = self.earliest_start(&mut state, 0, now);
                if is_next && start <= now {
                    state.running += 1;
                    state.reserved += 1;
                    return Ok(Slot { limiter: Arc::clone(self), is_counted: false });
                }
                if now >= deadline {
                    return Err(start - now);
                }
                if is_next { start.min(deadline) } else { deadline }
            };
            tokio::select! {
                () = wake.notified() => {}
                () = sleep_until(check_at) => {}
            }
        }
    }

    /// The soonest that the rate allows a call which has `ahead` others before it.
    fn earliest_start(&self, state: &mut LimiterState, ahead: usize, now: Instant) -> Instant {
        let Some((calls, per)) = self.rate else { return now };
        while state.sent.pop_front_if(|sent| *sent + per <= now).is_some() {}
        let position = state.sent.len() + state.reserved + ahead;
        let windows = u32::try_from(position / calls).unwrap_or(u32::MAX);
        let wait = per.saturating_mul(windows).min(crate::model::FOREVER);
        (state.sent.get(position % calls).copied().unwrap_or(now) + wait).max(now)
    }
}

impl LimiterState {
    fn queued_clients(&self) -> usize {
        self.queue.len() - self.queue.range((Priority::Background, 0)..).count()
    }

    fn wake_next(&self) {
        if let Some(next) = self.queue.values().next() {
            next.notify_one();
        }
    }
}

impl Slot {
    /// Counts the call against the rate, from now.
    pub fn count_call(&mut self) {
        let mut state = self.limiter.state.lock();
        if !std::mem::replace(&mut self.is_counted, true) {
            state.reserved -= 1;
            if self.limiter.rate.is_some() {
                state.sent.push_back(Instant::now());
            }
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut state = self.limiter.state.lock();
        state.running -= 1;
        state.reserved -= usize::from(!self.is_counted);
        state.wake_next();
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        let mut state = self.limiter.state.lock();
        state.queue.remove(&self.position);
        state.wake_next();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    #[tokio::test(start_paused = true)]
    async fn no_window_holds_more_calls_than_the_rate() {
        let limiter = Limiter::new(None, Some(&RateLimit { calls: 2, per: MINUTE })).unwrap();
        let began = Instant::now();
        let mut seconds = Vec::new();
        for _ in 0..5 {
            limiter.acquire(Priority::Client, MINUTE * 2).await.unwrap().count_call();
            seconds.push(began.elapsed().as_secs());
        }
        assert_eq!(seconds, [0, 0, 60, 60, 120]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_wait_that_is_known_to_be_too_long_is_refused_at_once() {
        let limiter = Limiter::new(None, Some(&RateLimit { calls: 1, per: MINUTE })).unwrap();
        limiter.acquire(Priority::Client, MINUTE).await.unwrap().count_call();
        let refusal = limiter.acquire(Priority::Client, MINUTE / 2).now_or_never().unwrap();
        assert_eq!(refusal.err().unwrap().as_secs(), 60);
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_goes_before_a_refresh_that_came_first() {
        let limiter = Limiter::new(Some(1), None).unwrap();
        let running = limiter.acquire(Priority::Client, MINUTE).await.unwrap();
        let mut refresh = Box::pin(limiter.acquire(Priority::Background, MINUTE));
        let mut client = Box::pin(limiter.acquire(Priority::Client, MINUTE));
        assert!((&mut refresh).now_or_never().is_none() && (&mut client).now_or_never().is_none());
        drop(running);
        assert!((&mut refresh).now_or_never().is_none());
        drop(client.await.unwrap());
        assert!(refresh.await.is_ok());
    }
}
