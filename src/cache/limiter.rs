//! `max_concurrency` and `rate_limit`: a queue in front of one upstream, in which clients go before refreshes.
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
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    running: usize,
    sent: VecDeque<Instant>,
    queue: BTreeMap<(Priority, u64), Arc<Notify>>,
    arrivals: u64,
}

/// Leave to make one call. It counts as running until it is dropped.
#[derive(Default)]
pub struct Permit(Option<Arc<Limiter>>);

struct Queued<'a> {
    limiter: &'a Limiter,
    place: (Priority, u64),
}

impl Limiter {
    pub fn new(concurrency: Option<usize>, rate: Option<&RateLimit>) -> Option<Arc<Self>> {
        // Calls reach the upstream a little unevenly, so our window is a little longer than its own.
        let rate = rate
            .map(|rate| (rate.calls as usize, rate.per + (rate.per / 50).min(Duration::from_millis(250))));
        let limiter = || {
            Arc::new(Self { concurrency: concurrency.unwrap_or(usize::MAX), rate, state: Mutex::default() })
        };
        (concurrency.is_some() || rate.is_some()).then(limiter)
    }

    /// Whether a client would have to wait.
    pub fn is_saturated(&self) -> bool {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let ahead = state.clients();
        state.running + ahead >= self.concurrency || self.turn(&mut state, ahead, now) > now
    }

    /// Fails, with the time after which to try again, as soon as it is clear that `patience` will not do.
    pub async fn acquire(
        self: &Arc<Self>,
        priority: Priority,
        patience: Duration,
    ) -> Result<Permit, Duration> {
        let (deadline, called) = (Instant::now() + patience, Arc::new(Notify::new()));
        let queued = {
            let (mut state, now) = (self.state.lock(), Instant::now());
            let ahead = state.clients();
            let turn = self.turn(&mut state, ahead, now);
            if turn > deadline.max(now) {
                return Err(turn - now);
            }
            state.arrivals += 1;
            let place = (priority, state.arrivals);
            state.queue.insert(place, Arc::clone(&called));
            Queued { limiter: self, place }
        };
        loop {
            let look_again = {
                let (mut state, now) = (self.state.lock(), Instant::now());
                let is_next =
                    state.queue.keys().next() == Some(&queued.place) && state.running < self.concurrency;
                let turn = self.turn(&mut state, 0, now);
                if is_next && turn <= now {
                    state.running += 1;
                    state.sent.extend(self.rate.map(|_| now));
                    return Ok(Permit(Some(Arc::clone(self))));
                }
                if now >= deadline {
                    return Err(turn - now);
                }
                if is_next { turn.min(deadline) } else { deadline }
            };
            tokio::select! {
                () = called.notified() => {}
                () = sleep_until(look_again) => {}
            }
        }
    }

    /// The soonest that the rate allows a call which has `ahead` others before it.
    fn turn(&self, state: &mut State, ahead: usize, now: Instant) -> Instant {
        let Some((calls, per)) = self.rate else { return now };
        while state.sent.pop_front_if(|sent| *sent + per <= now).is_some() {}
        let position = state.sent.len() + ahead;
        let windows = u32::try_from(position / calls).unwrap_or(u32::MAX);
        let wait = per.saturating_mul(windows).min(crate::model::FOREVER);
        (state.sent.get(position % calls).copied().unwrap_or(now) + wait).max(now)
    }
}

impl State {
    fn clients(&self) -> usize {
        self.queue.len() - self.queue.range((Priority::Background, 0)..).count()
    }

    fn call_next(&self) {
        self.queue.values().take(1).for_each(|next| next.notify_one());
    }
}

impl Permit {
    /// The call is not made after all.
    pub fn refund(self) {
        if let Some(limiter) = &self.0 {
            limiter.state.lock().sent.pop_back();
        }
    }

    pub fn is_counted(&self) -> bool {
        self.0.is_some()
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Some(limiter) = &self.0 {
            let mut state = limiter.state.lock();
            state.running -= 1;
            state.call_next();
        }
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        let mut state = self.limiter.state.lock();
        state.queue.remove(&self.place);
        state.call_next();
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
            limiter.acquire(Priority::Client, MINUTE * 2).await.unwrap();
            seconds.push(began.elapsed().as_secs());
        }
        assert_eq!(seconds, [0, 0, 60, 60, 120]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_wait_that_is_known_to_be_too_long_is_refused_at_once() {
        let limiter = Limiter::new(None, Some(&RateLimit { calls: 1, per: MINUTE })).unwrap();
        limiter.acquire(Priority::Client, MINUTE).await.unwrap();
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
