use std::time::Duration;

use http::{HeaderMap, StatusCode};
use http_body::Body;

use crate::model::{Coding, Content, Entry, Failure, Forward, Outcome, Stream, Timestamp};

/// A whole response for one client, before its conditions, range and encoding are applied.
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Supply,
    /// The body's coding, if it is one that may be undone.
    pub coding: Option<Coding>,
    pub outcome: Outcome,
    /// How long the upstream took over it, if the client did not wait for that.
    pub cost: Duration,
}

pub enum Supply {
    Stored(Content),
    Arriving(Stream),
}

pub enum Unanswered {
    Failed(Failure, Forward),
    /// The request said `only-if-cached`.
    NotCached,
}

impl Reply {
    pub(super) fn of(entry: &Entry, outcome: Outcome, now: Timestamp) -> Self {
        Self::made_of(entry, entry.with_age(entry.headers.to_map(), now), entry.content.clone(), outcome, now)
    }

    pub(super) fn made_of(
        entry: &Entry,
        headers: HeaderMap,
        content: Content,
        outcome: Outcome,
        now: Timestamp,
    ) -> Self {
        entry.note_use(now);
        Self {
            status: entry.status,
            headers,
            body: Supply::Stored(content),
            coding: entry.coding,
            outcome,
            cost: if outcome.is_hit() { entry.cost() } else { Duration::ZERO },
        }
    }
}

impl Supply {
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Stored(content) => Some(content.len()),
            Self::Arriving(stream) => stream.size_hint().exact(),
        }
    }

    pub fn into_stream(self) -> Stream {
        match self {
            Self::Stored(content) => content.into_stream(),
            Self::Arriving(stream) => stream,
        }
    }
}
