//! Whether a tier works, and when that is worth a line in the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A tier that fails and recovers by turns is reported this often at most.
const QUIET_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Health(Mutex<State>);

#[derive(Default)]
struct State {
    problem: Option<String>,
    is_reported: bool,
    last_report: Option<Instant>,
}

impl Health {
    pub fn problem(&self) -> Option<String> {
        self.0.lock().problem.clone()
    }

    pub fn is_good(&self) -> bool {
        self.0.lock().problem.is_none()
    }

    /// Records a failure, and says whether to log it.
    pub fn fail(&self, problem: String) -> bool {
        let mut state = self.0.lock();
        state.problem = Some(problem);
        let is_news = !state.is_reported && state.last_report.is_none_or(|at| at.elapsed() >= QUIET_FOR);
        if is_news {
            state.is_reported = true;
            state.last_report = Some(Instant::now());
        }
        is_news
    }

    /// Records a success, and says whether to log it as a recovery.
    pub fn recover(&self) -> bool {
        let mut state = self.0.lock();
        state.problem = None;
        std::mem::take(&mut state.is_reported)
    }
}
