//! [`BodySource`], the one loop that reads a body, and the [`Sink`] that the loop writes to.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;

use crate::model::{BoxBody, FetchError, NoCacheReason};

/// Where the chunks of a body go.
pub trait Sink {
    /// Takes the bytes out of `chunk`. A sink that refuses leaves there what it did not take.
    /// `is_last` is set if the body's stated length ends with this chunk.
    async fn write(&mut self, chunk: &mut Bytes, is_last: bool) -> Result<(), NoCacheReason>;

    /// Resolves when the sink wants no more, which stops the wait for the next chunk.
    async fn closed(&self) -> NoCacheReason {
        std::future::pending().await
    }
}

/// How far a body was copied to a sink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Copied {
    Whole,
    /// The rest is still in the source.
    Refused(NoCacheReason),
}

/// A body that is being read.
pub struct BodySource {
    /// Chunks that have been read and that no sink has kept. They come before `rest`.
    ahead: VecDeque<Bytes>,
    ahead_length: u64,
    rest: Rest,
}

enum Rest {
    Unread(BoxBody),
    Ended { trailers: Option<HeaderMap> },
    Failed(FetchError),
}

impl BodySource {
    pub fn new(body: BoxBody) -> Self {
        Self { ahead: VecDeque::new(), ahead_length: 0, rest: Rest::Unread(body) }
    }

    /// Copies until the body ends or the sink refuses. It may be dropped while it waits for a chunk and called
    /// again, and after the end or a failure it gives the same result again.
    pub async fn copy_to(&mut self, sink: &mut impl Sink) -> Result<Copied, FetchError> {
        loop {
            let next = tokio::select! {
                biased;
                reason = sink.closed() => return Ok(Copied::Refused(reason)),
                next = self.next_chunk() => next?,
            };
            let Some(mut chunk) = next else { return Ok(Copied::Whole) };
            let is_last = self.size_hint().exact() == Some(0);
            if let Err(reason) = sink.write(&mut chunk, is_last).await {
                self.put_back([chunk]);
                return Ok(Copied::Refused(reason));
            }
        }
    }

    /// Whether the first chunk has come, and has all of the stated length. It never waits.
    pub fn has_arrived(&mut self) -> bool {
        self.wait_for_chunk().now_or_never();
        self.size_hint().exact() == Some(self.ahead_length)
    }

    /// Waits until there is a chunk to read, or the body has ended.
    pub async fn wait_for_chunk(&mut self) {
        if let Ok(Some(chunk)) = self.next_chunk().await {
            self.put_back([chunk]);
        }
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>, FetchError> {
        if let Some(chunk) = self.take_ahead() {
            return Ok(Some(chunk));
        }
        loop {
            let body = match &mut self.rest {
                Rest::Unread(body) => body,
                Rest::Ended { .. } => return Ok(None),
                Rest::Failed(failure) => return Err(failure.clone()),
            };
            let frame = if body.is_end_stream() { None } else { body.frame().await };
            match frame {
                Some(Ok(frame)) => match frame.into_data() {
                    Ok(chunk) if chunk.is_empty() => {}
                    Ok(chunk) => return Ok(Some(chunk)),
                    Err(frame) => self.rest = Rest::Ended { trailers: frame.into_trailers().ok() },
                },
                Some(Err(failure)) => self.rest = Rest::Failed(failure),
                None => self.rest = Rest::Ended { trailers: None },
            }
        }
    }

    fn take_ahead(&mut self) -> Option<Bytes> {
        let chunk = self.ahead.pop_front()?;
        self.ahead_length -= chunk.len() as u64;
        Some(chunk)
    }

    /// Makes `chunks` the next to be read.
    pub fn put_back(&mut self, chunks: impl IntoIterator<Item = Bytes, IntoIter: DoubleEndedIterator>) {
        for chunk in chunks.into_iter().rev().filter(|chunk| !chunk.is_empty()) {
            self.ahead_length += chunk.len() as u64;
            self.ahead.push_front(chunk);
        }
    }

    /// The chunks that were put back.
    pub fn read_ahead(&self) -> impl Iterator<Item = &Bytes> {
        self.ahead.iter()
    }

    /// The trailers, once the body has ended.
    pub fn take_trailers(&mut self) -> Option<HeaderMap> {
        match &mut self.rest {
            Rest::Ended { trailers } => trailers.take(),
            Rest::Unread(_) | Rest::Failed(_) => None,
        }
    }
}

impl Body for BodySource {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, FetchError>>> {
        if let Some(chunk) = self.take_ahead() {
            return Poll::Ready(Some(Ok(Frame::data(chunk))));
        }
        match &mut self.rest {
            Rest::Unread(body) => Pin::new(body).poll_frame(cx),
            Rest::Ended { trailers } => Poll::Ready(trailers.take().map(Frame::trailers).map(Ok)),
            Rest::Failed(failure) => Poll::Ready(Some(Err(failure.clone()))),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.ahead.is_empty() && matches!(self.rest, Rest::Ended { trailers: None })
    }

    fn size_hint(&self) -> SizeHint {
        let rest = match &self.rest {
            Rest::Unread(body) => body.size_hint().exact(),
            Rest::Ended { trailers: None } => Some(0),
            // A stated length would leave HTTP/1 no way to send trailers.
            Rest::Ended { trailers: Some(_) } | Rest::Failed(_) => None,
        };
        rest.map_or_else(SizeHint::default, |rest| SizeHint::with_exact(self.ahead_length + rest))
    }
}
