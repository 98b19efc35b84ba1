//! The last requests, as they were answered. [`Recent`] keeps a [`RecentRequest`] for each.
//!
//! Each thread overwrites two rings of its own, one for hits and one for the rest, so that hits push no miss out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{Method, StatusCode};
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use super::AccessRecord;
use crate::http::trace_context::TraceId;
use crate::model::{Cause, EntryId, Outcome};
use crate::policy::{Policy, Upstream};

/// The length of each ring.
pub const MAX_RECENT: usize = 1000;
const MAX_URL: usize = 1024;
const MAX_METHOD: usize = 32;

#[derive(Default)]
pub struct Recent(ThreadLocal<Rings>);

#[derive(Default)]
struct Rings {
    hits: Mutex<VecDeque<RecentRequest>>,
    others: Mutex<VecDeque<RecentRequest>>,
}

#[derive(Clone)]
pub struct RecentRequest {
    pub ended: Instant,
    pub method: Method,
    /// The upstream's name, and then the URL. One buffer holds both, and is used again.
    text: String,
    url_start: usize,
    pub is_url_truncated: bool,
    pub status: StatusCode,
    pub outcome: Outcome,
    pub took: Duration,
    pub saved: Duration,
    pub hid_failure: bool,
    pub entry: Option<EntryId>,
    pub trace_id: Option<TraceId>,
    /// Only for a request that was no hit.
    pub details: Option<Box<MissDetails>>,
}

/// What it takes to say later why a request was no hit.
#[derive(Clone)]
pub struct MissDetails {
    pub cause: Option<Cause>,
    /// The config that applied, if the request was routed.
    pub route: Option<(Arc<Upstream>, Arc<Policy>)>,
}

impl RecentRequest {
    /// Empty if the request was refused before routing.
    pub fn upstream(&self) -> &str {
        self.text.split_at(self.url_start).0
    }

    pub fn url(&self) -> &str {
        self.text.split_at(self.url_start).1
    }
}

impl Recent {
    pub(super) fn add(&self, record: &AccessRecord<'_>) {
        let rings = self.0.get_or_default();
        if record.outcome.is_hit() {
            // A hit does not wait for a reader, even briefly.
            if let Some(mut ring) = rings.hits.try_lock() {
                push(&mut ring, record, None);
            }
        } else {
            let details = MissDetails {
                cause: record.cache_use.cause.as_deref().cloned(),
                route: record.route.map(|(upstream, policy)| (Arc::clone(upstream), Arc::clone(policy))),
            };
            push(&mut rings.others.lock(), record, Some(Box::new(details)));
        }
    }

    /// Up to `limit` of the requests that are `wanted`, newest first.
    pub fn list(&self, limit: usize, wanted: impl Fn(&RecentRequest) -> bool) -> Vec<RecentRequest> {
        let mut found = Vec::new();
        for ring in self.0.iter().flat_map(|rings| [&rings.hits, &rings.others]) {
            found.extend(ring.lock().iter().rev().filter(|request| wanted(request)).take(limit).cloned());
        }
        found.sort_by_key(|request| std::cmp::Reverse(request.ended));
        found.truncate(limit);
        found
    }
}

fn push(ring: &mut VecDeque<RecentRequest>, record: &AccessRecord<'_>, details: Option<Box<MissDetails>>) {
    let oldest = if ring.len() == MAX_RECENT { ring.pop_front() } else { None };
    // Reusing its buffer saves an allocation on each request.
    let mut text = oldest.map(|request| request.text).unwrap_or_default();
    text.clear();
    text.push_str(record.upstream);
    text.push_str(record.mount);
    text.push_str(record.target.split_at(record.target.floor_char_boundary(MAX_URL)).0);
    ring.push_back(RecentRequest {
        ended: record.ended,
        method: truncated(record.method),
        text,
        url_start: record.upstream.len(),
        is_url_truncated: record.target.len() > MAX_URL,
        status: record.status,
        outcome: record.outcome,
        took: record.took,
        saved: record.cache_use.saved,
        hid_failure: record.cache_use.hid_failure,
        entry: record.cache_use.entry,
        trace_id: record.trace.map(|trace| trace.trace_id),
        details,
    });
}

fn truncated(method: &Method) -> Method {
    match method.as_str().as_bytes().get(..MAX_METHOD) {
        Some(start) => Method::from_bytes(start).unwrap_or_default(),
        None => method.clone(),
    }
}
