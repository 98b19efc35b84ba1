//! Reading a response's body to see whether it is an error after all.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode};

use super::decode::MAX_DECODED;
use super::{Cache, decode};
use crate::http::{encoding, fields};
use crate::model::{BoxBody, FetchError, NoCacheReason, StoredBody};
use crate::policy::Policy;
use crate::rules::body_errors;

/// Larger bodies are parsed off the threads that serve hits.
const MAX_INLINE: usize = 64 << 10;

/// A reason that `is_error` is an error sent as a success. Any other says why that could not be told.
pub type Finding = Result<(), NoCacheReason>;

/// An event stream is checked at its end instead: holding it back would defeat it.
pub fn applies(policy: &Policy, status: StatusCode, headers: &HeaderMap) -> bool {
    !(policy.error_when.is_empty() && policy.denied_when.is_empty())
        && status.is_success()
        && status != StatusCode::PARTIAL_CONTENT
        && !fields::is_endless(headers)
}

impl Cache {
    /// What it leaves in the response is the same body, already paid for if it is whole.
    pub(super) async fn read_ahead(
        &self,
        response: &mut Response<BoxBody>,
    ) -> Result<Result<StoredBody, NoCacheReason>, FetchError> {
        let buffered = self.buffer(std::mem::take(response.body_mut()), self.store.max_object()).await?;
        let whole = buffered.whole();
        *response.body_mut() = BoxBody::new(buffered);
        Ok(whole)
    }

    pub(super) async fn inspect(
        &self,
        policy: &Arc<Policy>,
        response: &mut Response<BoxBody>,
    ) -> Result<Finding, FetchError> {
        Ok(match self.read_ahead(response).await? {
            Ok(content) => self.check(policy, response.headers(), &content).await,
            Err(reason) => Err(reason),
        })
    }

    pub(super) async fn check(
        &self,
        policy: &Arc<Policy>,
        headers: &HeaderMap,
        content: &StoredBody,
    ) -> Finding {
        let (body, policy) = (self.decoded(headers, content).await?, Arc::clone(policy));
        let (size, is_event_stream) = (body.len(), fields::is_event_stream(headers));
        let finding = compute(size, move || body_errors::judge(&policy, &body, is_event_stream));
        finding.await.unwrap_or(Err(NoCacheReason::Error))
    }

    /// The content in one piece, with its coding undone.
    pub(super) async fn decoded(
        &self,
        headers: &HeaderMap,
        content: &StoredBody,
    ) -> Result<Bytes, NoCacheReason> {
        let Some(coding) = encoding::from_headers(headers)?.filter(|_| content.len() > 0) else {
            return self.flatten(content);
        };
        let decoded = self.buffer(decode::decoded(content.clone().into_stream(), coding), MAX_DECODED).await;
        self.flatten(&decoded.map_err(|_| NoCacheReason::Error)?.whole()?)
    }
}

/// Runs work that takes time in proportion to `size`. `None` if it panicked.
pub async fn compute<T: Send + 'static>(size: usize, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    if size <= MAX_INLINE { Some(work()) } else { tokio::task::spawn_blocking(work).await.ok() }
}
