//! The last requests, for the dashboard. Each thread overwrites a ring of its own, and never waits for it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use http::{Method, StatusCode};
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::AccessRecord;
use crate::model::Outcome;

const MAX_REQUESTS: usize = 100;
const MAX_URL: usize = 1024;

#[derive(Default)]
pub struct Recent(ThreadLocal<Mutex<VecDeque<RecentRequest>>>);

#[derive(Clone)]
pub struct RecentRequest {
    pub ended: Instant,
    pub method: Method,
    pub url: String,
    pub status: StatusCode,
    pub outcome: Outcome,
    pub took: Duration,
    pub saved: Duration,
}

impl Recent {
    pub(super) fn add(&self, record: &AccessRecord<'_>) {
        let Some(mut ring) = self.0.get_or_default().try_lock() else { return };
        let oldest = if ring.len() == MAX_REQUESTS { ring.pop_front() } else { None };
        // Reusing its buffer saves an allocation on each request.
        let mut url = oldest.map(|request| request.url).unwrap_or_default();
        url.clear();
        url.push_str(record.mount);
        url.push_str(record.target.split_at(record.target.floor_char_boundary(MAX_URL)).0);
        let &AccessRecord { ended, status, outcome, took, saved, .. } = record;
        ring.push_back(RecentRequest {
            ended,
            method: record.method.clone(),
            url,
            status,
            outcome,
            took,
            saved,
        });
    }

    /// Newest first.
    pub fn list(&self) -> Vec<RecentRequest> {
        let mut all: Vec<RecentRequest> = self.0.iter().flat_map(|ring| ring.lock().clone()).collect();
        all.sort_by_key(|request| std::cmp::Reverse(request.ended));
        all.truncate(MAX_REQUESTS);
        all
    }
}
