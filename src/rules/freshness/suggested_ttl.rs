//! The `ttl` to suggest for a route, from how often its [`Refetches`] have found a change.

use std::time::Duration;

const MIN_REFETCHES: u64 = 3;
/// With a `ttl` of this share of the mean time between changes, about one hit in ten is out of date.
const SHARE_OF_CHANGE_INTERVAL: f64 = 0.2;
/// Refetches say little about times that are much longer than those between them.
const MAX_GROWTH: f64 = 10.0;
/// The seconds that people write in a config.
const STEPS: [u64; 17] =
    [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21_600, 43_200, 86_400];

/// Fetches of responses that had been fetched before.
#[derive(Clone, Copy, Debug, Default)]
pub struct Refetches {
    pub count: u64,
    pub changed: u64,
    /// The times since each one's previous fetch, added up.
    pub elapsed: Duration,
}

impl Refetches {
    /// `None` while there are too few to tell.
    pub fn suggested_ttl(&self) -> Option<Duration> {
        if self.count < MIN_REFETCHES {
            return None;
        }
        let count = self.count as f64;
        let interval = self.elapsed.as_secs_f64() / count;
        let growth = if self.changed == 0 {
            (count / 2.0).max(2.0)
        } else {
            // If changes come at random at a steady rate, a share of e^(-rate * interval) of refetches finds none.
            // The halves keep the rate finite where every refetch found one.
            let unchanged_share = (count - self.changed as f64 + 0.5) / (count + 0.5);
            SHARE_OF_CHANGE_INTERVAL / -unchanged_share.ln()
        };
        let seconds = interval * growth.min(MAX_GROWTH);
        let step = STEPS.into_iter().rfind(|step| *step as f64 <= seconds);
        Some(Duration::from_secs(step.unwrap_or(1)))
    }
}
