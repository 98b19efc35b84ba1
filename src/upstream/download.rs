//! A response's body on its way in.

use std::error::Error;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::time::{Instant, Sleep, sleep_until};

use super::failures;
use super::upload::Patience;
use crate::model::FetchError;

/// Times each wait for the upstream, and not the time that our reader takes.
pub struct Download<B> {
    body: B,
    patience: Patience,
    /// Made at the first wait, which a small response never has.
    timer: Option<Pin<Box<Sleep>>>,
    waiting: bool,
}

impl<B> Download<B> {
    pub fn new(body: B, patience: Patience) -> Self {
        Self { body, patience, timer: None, waiting: false }
    }
}

impl<B: Body<Data = Bytes, Error: Error + 'static> + Unpin> Body for Download<B> {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, FetchError>>> {
        let Self { body, patience, timer, waiting } = self.get_mut();
        if let Poll::Ready(frame) = Pin::new(body).poll_frame(cx) {
            *waiting = false;
            let explain = |error| patience.upload_failure().unwrap_or_else(|| failures::of_body(&error));
            return Poll::Ready(frame.map(|frame| frame.map_err(explain)));
        }
        let deadline = || patience.deadline(Instant::now());
        let timer = timer.get_or_insert_with(|| Box::pin(sleep_until(deadline())));
        if !std::mem::replace(waiting, true) {
            timer.as_mut().reset(deadline());
        }
        patience.poll_expired(timer.as_mut(), cx, "more of the body").map(|failure| Some(Err(failure)))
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
            Download::new(StreamBody::new(Box::pin(chunks)), Patience::new(Duration::from_secs(10)));
        for _ in 0..2 {
            assert!(body.frame().await.unwrap().is_ok());
            sleep(Duration::from_secs(100)).await;
        }
        assert_eq!(body.frame().await.unwrap().unwrap_err().kind, FetchErrorKind::Timeout);
    }
}
