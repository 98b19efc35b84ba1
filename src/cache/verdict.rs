//! What a flight tells its waiters once it knows what the response is.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;

use super::ResponseBody;
use super::pipe::Reader;
use crate::model::{BoxBody, Entry, FetchError, NoCacheReason};

pub type Verdict = Result<Answer, FetchError>;

pub struct Answer {
    pub upstream_status: StatusCode,
    pub is_error: bool,
    /// The upstream confirmed the entry that we had.
    pub revalidated: bool,
    /// As far as is known now: a body that is still arriving may yet be cut, or outgrow the store.
    pub stored: Result<(), NoCacheReason>,
    pub goods: Goods,
}

pub enum Goods {
    /// For the leader, and for each waiter that `entry` turns out to fit.
    Shared {
        entry: Arc<Entry>,
        /// The headers as they came, with those that are for the leader alone.
        received: HeaderMap,
        /// The body comes through the flight's pipe, and is not in `entry`.
        piped: bool,
    },
    /// Another instance has fetched it, and it is to be looked up again.
    Landed,
    /// For the leader to take.
    Exclusive(Mutex<Option<Exclusive>>),
}

pub struct Exclusive {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: ResponseBody,
}

impl Goods {
    pub fn exclusive(status: StatusCode, headers: HeaderMap, body: ResponseBody) -> Self {
        Self::Exclusive(Mutex::new(Some(Exclusive { status, headers, body })))
    }

    /// The body alone, for the leader.
    pub fn take_body(&self, reader: Reader) -> Option<ResponseBody> {
        match self {
            Self::Shared { piped: true, .. } => Some(ResponseBody::Streaming(BoxBody::new(reader))),
            Self::Shared { entry, .. } => Some(ResponseBody::Cached(entry.content.clone())),
            Self::Landed => None,
            Self::Exclusive(response) => response.lock().take().map(|response| response.body),
        }
    }
}
