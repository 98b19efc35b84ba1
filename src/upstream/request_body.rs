//! `OutgoingBody` is the body of a request to an upstream. While it streams, it records its `Progress`, which
//! the request's `IdleTimeout` reads so that a long upload does not time out.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep};

use crate::cache::Payload;
use crate::model::{BoxBody, FetchError, FetchErrorKind};

pub enum OutgoingBody {
    /// Held in memory, so that it can be sent again.
    Whole(Bytes),
    /// Read from the client as it is sent.
    Streaming(BoxBody, Arc<Mutex<Progress>>),
}

/// The state of a streaming upload.
pub struct Progress {
    last_chunk: Instant,
    awaits_client: bool,
    /// The client's error. It is kept here because HTTP/2 turns a body's error into a bare reset.
    failure: Option<FetchError>,
}

impl OutgoingBody {
    pub fn streaming(stream: BoxBody) -> Self {
        let progress = Progress { last_chunk: Instant::now(), awaits_client: false, failure: None };
        Self::Streaming(stream, Arc::new(Mutex::new(progress)))
    }
}

impl From<Payload> for OutgoingBody {
    fn from(payload: Payload) -> Self {
        match payload {
            Payload::Whole(bytes) => Self::Whole(bytes),
            Payload::Streaming(stream) => Self::streaming(stream),
        }
    }
}

/// The upstream's `timeout`, which starts again with each chunk of the upload.
pub struct IdleTimeout {
    timeout: Duration,
    upload: Option<Arc<Mutex<Progress>>>,
}

impl IdleTimeout {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, upload: None }
    }

    /// Follows the progress of this body, if it streams.
    pub fn watching(mut self, body: &OutgoingBody) -> Self {
        if let OutgoingBody::Streaming(_, progress) = body {
            self.upload = Some(progress.clone());
        }
        self
    }

    pub fn deadline(&self, start: Instant) -> Instant {
        start + self.timeout
    }

    /// The upload's own error, which is the cause of whatever else then goes wrong.
    pub fn upload_failure(&self) -> Option<FetchError> {
        self.upload.as_ref()?.lock().failure.clone()
    }

    /// Ready with the error once `timer` has run out and no upload has extended it. `awaited` names
    /// what the upstream has yet to send.
    pub fn poll_expired(
        &self,
        mut timer: Pin<&mut Sleep>,
        cx: &mut Context<'_>,
        awaited: &str,
    ) -> Poll<FetchError> {
        while timer.as_mut().poll(cx).is_ready() {
            let limit = humantime::format_duration(self.timeout);
            if let Some(upload) = &self.upload {
                let upload = upload.lock();
                if self.deadline(upload.last_chunk) > timer.deadline() {
                    timer.as_mut().reset(self.deadline(upload.last_chunk));
                    continue;
                }
                if upload.awaits_client {
                    let detail = format!("the request's body stalled for {limit}");
                    return Poll::Ready(FetchError::new(FetchErrorKind::ClientBody, detail));
                }
            }
            let detail = format!("the upstream sent no {awaited} within timeout ({limit})");
            return Poll::Ready(FetchError::new(FetchErrorKind::Timeout, detail));
        }
        Poll::Pending
    }
}

impl Body for OutgoingBody {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, FetchError>>> {
        match self.get_mut() {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Streaming(stream, progress) => {
                let polled = Pin::new(stream).poll_frame(cx);
                let mut progress = progress.lock();
                progress.awaits_client = polled.is_pending();
                match &polled {
                    Poll::Ready(Some(Err(failure))) => progress.failure = Some(failure.clone()),
                    Poll::Ready(_) => progress.last_chunk = Instant::now(),
                    Poll::Pending => {}
                }
                polled
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Streaming(stream, _) => stream.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Streaming(stream, _) => stream.size_hint(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::pin::pin;

    use futures_util::stream::unfold;
    use http_body_util::{BodyExt, StreamBody};
    use tokio::time::{sleep, sleep_until};

    use super::*;

    /// Uploads three chunks with `gap` before each, to an upstream that never answers.
    async fn expiry(gap: u64) -> (FetchErrorKind, u64) {
        let chunks = unfold(0, move |sent| async move {
            if sent == 3 {
                return None;
            }
            sleep(Duration::from_secs(gap)).await;
            Some((Ok(Frame::data(Bytes::from("x"))), sent + 1))
        });
        let start = Instant::now();
        let body = OutgoingBody::streaming(StreamBody::new(chunks).boxed_unsync());
        let idle_timeout = IdleTimeout::new(Duration::from_secs(10)).watching(&body);
        tokio::spawn(body.collect());
        let mut timer = pin!(sleep_until(idle_timeout.deadline(start)));
        let failure = poll_fn(|cx| idle_timeout.poll_expired(timer.as_mut(), cx, "response")).await;
        (failure.kind, start.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn the_timeout_counts_from_the_uploads_last_chunk() {
        assert_eq!(expiry(8).await, (FetchErrorKind::Timeout, 34));
    }

    #[tokio::test(start_paused = true)]
    async fn a_stalled_upload_is_the_clients_fault() {
        assert_eq!(expiry(11).await, (FetchErrorKind::ClientBody, 10));
    }
}
