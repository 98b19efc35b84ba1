//! A [`SentCount`] says how often one request has been written to a connection, so that the metrics count the calls
//! that the upstream sees: a resend too, and one whose client has left.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;

use super::connection::Connection;
use crate::upstream::errors;
use crate::upstream::request_body::OutgoingBody;

#[derive(Default)]
pub struct SentCount(AtomicU64);

impl SentCount {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Sends on `connection`, and counts that unless the upstream provably did not process the request.
    pub(super) async fn send(
        &self,
        connection: &mut Connection,
        request: Request<OutgoingBody>,
    ) -> Result<Response<Incoming>, TrySendError<Request<OutgoingBody>>> {
        self.0.fetch_add(1, Relaxed);
        let result = connection.send(request).await;
        if let Err(error) = &result
            && (error.message().is_some() || errors::was_refused_unprocessed(error.error()))
        {
            self.0.fetch_sub(1, Relaxed);
        }
        result
    }
}
