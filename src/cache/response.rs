//! What a read gives: a [`CacheResponse`] with a cached or a streaming [`ResponseBody`], or a [`CacheError`].

use std::time::Duration;

use http::{Extensions, HeaderMap, StatusCode};
use http_body::Body;

use crate::http::encoding;
use crate::model::{
    BoxBody, CacheUse, Coding, Entry, FetchError, ForwardReason, Outcome, StoredBody, Timestamp,
};

/// A whole response for one client, before its conditions, range and encoding are applied.
pub struct CacheResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// The reason phrase and the letter case of the header names, where the response has just been fetched.
    pub extensions: Extensions,
    pub body: ResponseBody,
    /// The body's coding, if it is one that may be undone.
    pub coding: Option<Coding>,
    pub outcome: Outcome,
    pub cache_use: CacheUse,
}

pub enum ResponseBody {
    Cached(StoredBody),
    Streaming(BoxBody),
}

pub enum CacheError {
    Failed(FetchError, ForwardReason),
    /// The request said `only-if-cached`.
    NotCached,
}

impl CacheResponse {
    /// A response that has no entry.
    pub(super) fn unstored(
        request: &HeaderMap,
        status: StatusCode,
        headers: HeaderMap,
        body: ResponseBody,
        outcome: Outcome,
    ) -> Self {
        let coding = encoding::to_undo(request, &headers);
        Self {
            status,
            headers,
            extensions: Extensions::new(),
            body,
            coding,
            outcome,
            cache_use: CacheUse::default(),
        }
    }

    /// Says whether the request has made a call to the upstream or started a refresh.
    pub(super) fn with_own_call(mut self, has_called: bool) -> Self {
        self.cache_use.saved_call = !has_called;
        self
    }

    pub(super) fn from_entry(entry: &Entry, outcome: Outcome, now: Timestamp) -> Self {
        Self::from_parts(
            entry,
            entry.with_age(entry.headers.to_map(), now),
            entry.content.clone(),
            outcome,
            now,
        )
    }

    pub(super) fn from_parts(
        entry: &Entry,
        headers: HeaderMap,
        content: StoredBody,
        outcome: Outcome,
        now: Timestamp,
    ) -> Self {
        entry.note_use(now);
        if !matches!(outcome, Outcome::Fetched { collapsed: false, .. }) {
            entry.note_hits(1);
        }
        Self {
            status: entry.status,
            headers,
            extensions: Extensions::new(),
            body: ResponseBody::Cached(content),
            coding: entry.coding,
            outcome,
            cache_use: CacheUse {
                entry: outcome.not_stored().is_none().then(|| entry.id()),
                route: entry.route.get(),
                saved: if outcome.is_hit() { entry.cost() } else { Duration::ZERO },
                saved_call: outcome.is_hit() || outcome.is_collapsed(),
                hid_failure: !matches!(outcome, Outcome::Fresh { .. }) && entry.refresh.last_fetch_failed(),
                cause: None,
            },
        }
    }
}

impl ResponseBody {
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Cached(content) => Some(content.len()),
            Self::Streaming(stream) => stream.size_hint().exact(),
        }
    }

    pub fn into_stream(self) -> BoxBody {
        match self {
            Self::Cached(content) => content.into_stream(),
            Self::Streaming(stream) => stream,
        }
    }
}
