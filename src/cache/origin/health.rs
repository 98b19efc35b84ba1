//! Which of an upstream's URLs are up.
//!
//! [`Health`] counts each URL's failed connections and timeouts. After three in a row the URL is down, and is
//! left out of the [`Health::order`] in which URLs are tried. One [`HealthProbe`] at a time then asks it again,
//! and any response brings it back up. A URL is known by its position in `Upstream::endpoints`.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::model::{FetchError, Timestamp};
use crate::policy::Upstream;

const FAILURES_UNTIL_DOWN: u64 = 3;
/// The time from one probe's start to the next doubles from the first of these to the second.
const FIRST_PROBE_INTERVAL: Duration = Duration::from_secs(1);
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(8);
/// A probe that hangs is given up after this long, so that the next one can start.
const PROBE_TIMEOUT: Duration = Duration::from_secs(9);

pub struct Health {
    urls: Vec<Arc<Mutex<UrlState>>>,
    /// How many of them share the load. The rest are fallbacks.
    balanced: usize,
    turn: AtomicUsize,
}

#[derive(Default)]
struct UrlState {
    failures_in_a_row: u64,
    next_probe: Timestamp,
    probe_interval: Duration,
    is_probed: bool,
    /// The longest that a recent response took.
    slowest_answer: Duration,
    last_failure: Option<Arc<str>>,
}

/// A URL's state, for the admin API.
pub struct UrlHealth {
    pub url: String,
    pub role: &'static str,
    pub is_up: bool,
    pub failures_in_a_row: u64,
    pub last_failure: Option<Arc<str>>,
}

/// The right to probe a URL that is down, until this is dropped.
pub struct HealthProbe {
    state: Arc<Mutex<UrlState>>,
    /// How long to wait for the response's head.
    pub timeout: Duration,
}

impl UrlState {
    fn is_up(&self) -> bool {
        self.failures_in_a_row < FAILURES_UNTIL_DOWN
    }

    fn is_probe_due(&self, now: Timestamp) -> bool {
        !self.is_up() && !self.is_probed && self.next_probe <= now
    }
}

impl Health {
    pub(super) fn new(upstream: &Upstream) -> Self {
        Self {
            urls: upstream.endpoints().map(|_| Arc::default()).collect(),
            balanced: 1 + upstream.replicas.len(),
            turn: AtomicUsize::new(0),
        }
    }

    /// Continues from the state that each URL had before a reload.
    pub(super) fn inherit_state(&mut self, upstream: &Upstream, old: &Self, old_upstream: &Upstream) {
        for (state, (endpoint, _)) in self.urls.iter_mut().zip(upstream.endpoints()) {
            let mut old_urls = old.urls.iter().zip(old_upstream.endpoints());
            if let Some((old_state, _)) = old_urls.find(|(_, (old_endpoint, _))| *old_endpoint == endpoint) {
                *state = Arc::clone(old_state);
            }
        }
    }

    /// The URLs that are up: those that share the load, starting with the next in turn, and then the fallbacks.
    pub fn order(&self) -> SmallVec<[usize; 4]> {
        let up = self.urls.iter().enumerate().filter(|(_, state)| state.lock().is_up());
        let mut order: SmallVec<[usize; 4]> = up.map(|(url, _)| url).collect();
        let balanced = order.iter().take_while(|url| **url < self.balanced).count();
        if balanced > 1 {
            let turn = self.turn.fetch_add(1, Relaxed) % balanced;
            order.split_at_mut(balanced).0.rotate_left(turn);
        }
        order
    }

    pub fn is_all_down(&self) -> bool {
        !self.urls.iter().any(|state| state.lock().is_up())
    }

    /// Whether a call that no client waits for is worth making: a URL is up, or one is due for a probe.
    pub(in crate::cache) fn accepts_refresh(&self, now: Timestamp) -> bool {
        !self.is_all_down() || self.urls.iter().any(|state| state.lock().is_probe_due(now))
    }

    /// A probe of this URL, if it is down and one is due.
    pub fn start_probe(&self, url: usize, now: Timestamp) -> Option<HealthProbe> {
        let shared = self.urls.get(url)?;
        let mut state = shared.lock();
        if !state.is_probe_due(now) {
            return None;
        }
        state.is_probed = true;
        state.probe_interval = (state.probe_interval * 2).min(MAX_PROBE_INTERVAL);
        state.next_probe = now + state.probe_interval;
        // An upstream that is always slow must still be able to answer a probe.
        Some(HealthProbe { state: Arc::clone(shared), timeout: PROBE_TIMEOUT.max(state.slowest_answer * 2) })
    }

    /// Notes a response of any status. True if the URL was down.
    pub fn note_answer(&self, url: usize, took: Duration) -> bool {
        let Some(mut state) = self.urls.get(url).map(|state| state.lock()) else { return false };
        let was_down = !state.is_up();
        state.failures_in_a_row = 0;
        state.slowest_answer = took.max(state.slowest_answer * 7 / 8);
        was_down
    }

    /// Notes a failed connection or a timeout. True if the URL has just gone down.
    pub fn note_failure(&self, url: usize, failure: &FetchError, now: Timestamp) -> bool {
        let Some(mut state) = self.urls.get(url).map(|state| state.lock()) else { return false };
        state.failures_in_a_row += 1;
        state.last_failure = Some(Arc::clone(&failure.detail));
        let has_gone_down = state.failures_in_a_row == FAILURES_UNTIL_DOWN;
        if has_gone_down {
            state.probe_interval = FIRST_PROBE_INTERVAL;
            state.next_probe = now + FIRST_PROBE_INTERVAL;
        }
        has_gone_down
    }

    pub(super) fn report(&self, upstream: &Upstream) -> Vec<UrlHealth> {
        let mut report = Vec::new();
        for (url, (state, (_, shown))) in self.urls.iter().zip(upstream.endpoints()).enumerate() {
            let role = match url {
                0 => "url",
                url if url < self.balanced => "replica",
                _ => "fallback",
            };
            let state = state.lock();
            report.push(UrlHealth {
                url: shown.to_owned(),
                role,
                is_up: state.is_up(),
                failures_in_a_row: state.failures_in_a_row,
                last_failure: state.last_failure.clone(),
            });
        }
        report
    }
}

impl Drop for HealthProbe {
    fn drop(&mut self) {
        self.state.lock().is_probed = false;
    }
}
