//! [`FetchedHead`]: what a flight tells its waiters once the response's head has been judged.

use std::sync::Arc;

use http::{Extensions, HeaderMap, StatusCode};
use parking_lot::Mutex;

use super::shared_body::BodyReader;
use crate::cache::ResponseBody;
use crate::model::{BoxBody, Entry, FetchError, NoCacheReason};

pub type FetchResult = Result<FetchedHead, FetchError>;

pub struct FetchedHead {
    pub upstream_status: StatusCode,
    pub is_error: bool,
    /// The upstream confirmed the entry that we had.
    pub revalidated: bool,
    /// As far as is known now: a body that is still arriving may yet be truncated, or be too large.
    pub stored: Result<(), NoCacheReason>,
    pub sharing: ResponseSharing,
    /// The reason phrase, and the letter case of the header names.
    pub extensions: Extensions,
}

/// Who may have a fetched response.
pub enum ResponseSharing {
    /// The leader, and each waiter that `entry` turns out to fit.
    Shared {
        entry: Arc<Entry>,
        /// The headers as they came, with those that are for the leader alone.
        received: HeaderMap,
        /// The body comes through the flight's shared body, and is not in `entry`.
        is_streamed: bool,
    },
    /// The leader alone, who takes it out.
    LeaderOnly(Mutex<Option<UnsharedResponse>>),
    /// Another instance has fetched and stored it, so each waiter looks it up again.
    StoredElsewhere,
}

pub struct UnsharedResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: ResponseBody,
}

impl FetchedHead {
    pub fn stored_elsewhere() -> Self {
        Self {
            upstream_status: StatusCode::OK,
            is_error: false,
            revalidated: false,
            stored: Ok(()),
            sharing: ResponseSharing::StoredElsewhere,
            extensions: Extensions::new(),
        }
    }
}

impl ResponseSharing {
    pub fn leader_only(status: StatusCode, headers: HeaderMap, body: ResponseBody) -> Self {
        Self::LeaderOnly(Mutex::new(Some(UnsharedResponse { status, headers, body })))
    }

    /// The body alone, for the leader.
    pub fn take_body(&self, reader: BodyReader) -> Option<ResponseBody> {
        match self {
            Self::Shared { is_streamed: true, .. } => Some(ResponseBody::Streaming(BoxBody::new(reader))),
            Self::Shared { entry, .. } => Some(ResponseBody::Cached(entry.content.clone())),
            Self::LeaderOnly(response) => response.lock().take().map(|response| response.body),
            Self::StoredElsewhere => None,
        }
    }
}
