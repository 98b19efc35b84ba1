//! `LogThrottle` keeps a warning that every new connection would repeat from flooding the log.

use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct LogThrottle {
    last_logged: Option<Instant>,
}

impl LogThrottle {
    /// True at most once in `INTERVAL`.
    pub fn should_log(&mut self) -> bool {
        if self.last_logged.is_some_and(|last| last.elapsed() < INTERVAL) {
            return false;
        }
        self.last_logged = Some(Instant::now());
        true
    }
}
