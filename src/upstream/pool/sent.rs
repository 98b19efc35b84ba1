//! A [`SentCount`] says how often one request has been written to a connection, so that the metrics count the calls
//! that the upstream sees: a resend too, and one whose client has left.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use http::Request;
use hyper::client::conn::TrySendError;

use crate::upstream::errors;
use crate::upstream::request_body::OutgoingBody;

#[derive(Default)]
pub struct SentCount(AtomicU64);

impl SentCount {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Counts a request that is about to be sent.
    pub(super) fn add(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    /// Undoes `add`, if `error` proves that the upstream did not process the request.
    pub(super) fn note_failure(&self, error: &TrySendError<Request<OutgoingBody>>) {
        if error.message().is_some() || errors::was_refused_unprocessed(error.error()) {
            self.0.fetch_sub(1, Relaxed);
        }
    }
}
