//! `TimedBody` wraps the body of an upstream's response. It applies the upstream's `timeout` to each wait for
//! more of the body, and turns hyper's errors into a `FetchError`.

use std::error::Error;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::time::{Instant, Sleep, sleep_until};

use super::errors;
use super::pool::StreamSlot;
use super::request_body::IdleTimeout;
use crate::model::FetchError;

/// A body that times out while it waits for the upstream, but not while it waits for its own reader.
pub struct TimedBody<B> {
    body: B,
    idle_timeout: IdleTimeout,
    /// Made at the first wait, which a small response never has.
    timer: Option<Pin<Box<Sleep>>>,
    waiting: bool,
    /// An HTTP/2 stream counts as open for as long as its body is read.
    _stream: Option<StreamSlot>,
}

impl<B> TimedBody<B> {
    pub fn new(body: B, idle_timeout: IdleTimeout) -> Self {
        Self { body, idle_timeout, timer: None, waiting: false, _stream: None }
    }

    pub fn on(self, stream: Option<StreamSlot>) -> Self {
        Self { _stream: stream, ..self }
    }
}

impl<B: Body<Data = Bytes, Error: Error + 'static> + Unpin> Body for TimedBody<B> {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, FetchError>>> {
        let Self { body, idle_timeout, timer, waiting, .. } = self.get_mut();
        if let Poll::Ready(frame) = Pin::new(body).poll_frame(cx) {
            *waiting = false;
            let explain = |error| idle_timeout.upload_failure().unwrap_or_else(|| errors::from_body(&error));
            return Poll::Ready(frame.map(|frame| frame.map_err(explain)));
        }
        let deadline = || idle_timeout.deadline(Instant::now());
        let timer = timer.get_or_insert_with(|| Box::pin(sleep_until(deadline())));
        if !*waiting {
            *waiting = true;
            timer.as_mut().reset(deadline());
        }
        idle_timeout.poll_expired(timer.as_mut(), cx, "more of the body").map(|failure| Some(Err(failure)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::stream::unfold;
    use http_body_util::{BodyExt, StreamBody};
    use tokio::time::sleep;

    use super::*;
    use crate::model::FetchErrorKind;

    #[tokio::test(start_paused = true)]
    async fn only_waiting_for_the_upstream_counts() {
        let chunks = unfold([9, 9, 11].into_iter(), |mut gaps| async move {
            sleep(Duration::from_secs(gaps.next()?)).await;
            Some((Ok::<_, FetchError>(Frame::data(Bytes::from("x"))), gaps))
        });
        let mut body =
            TimedBody::new(StreamBody::new(Box::pin(chunks)), IdleTimeout::new(Duration::from_secs(10)));
        for _ in 0..2 {
            assert!(body.frame().await.unwrap().is_ok());
            sleep(Duration::from_secs(100)).await;
        }
        assert_eq!(body.frame().await.unwrap().unwrap_err().kind, FetchErrorKind::Timeout);
    }
}
