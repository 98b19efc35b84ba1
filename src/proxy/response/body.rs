//! [`ProxyBody`] is the body of every response. It is either one buffer, as for most hits, or a stream.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http_body::{Body, Frame, SizeHint};

use crate::cache::ResponseBody;
use crate::model::{BoxBody, FetchError, IndirectBody, StoredBody, exactly};

type Polled = Poll<Option<Result<Frame<Bytes>, FetchError>>>;

pub enum ProxyBody {
    Whole(Bytes),
    Stream(BoxBody),
}

impl ProxyBody {
    pub fn empty() -> Self {
        Self::Whole(Bytes::new())
    }

    /// `range` lies within the body.
    pub fn part(body: ResponseBody, range: Range<u64>) -> Self {
        match body {
            ResponseBody::Cached(StoredBody::Contiguous(bytes)) => {
                Self::Whole(bytes.slice(range.start as usize..range.end as usize))
            }
            ResponseBody::Cached(StoredBody::Indirect(IndirectBody::OnDisk(file))) => {
                Self::Stream(exactly(range.end - range.start, file.read(range)))
            }
            other => Self::Stream(BoxBody::new(Part {
                whole: other.into_stream(),
                skip: range.start,
                left: range.end - range.start,
            })),
        }
    }
}

impl From<ResponseBody> for ProxyBody {
    fn from(body: ResponseBody) -> Self {
        match body {
            ResponseBody::Cached(StoredBody::Contiguous(bytes)) => Self::Whole(bytes),
            other => Self::Stream(other.into_stream()),
        }
    }
}

impl Body for ProxyBody {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        match self.get_mut() {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Stream(stream) => Pin::new(stream).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Stream(stream) => stream.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Stream(stream) => stream.size_hint(),
        }
    }
}

/// A byte range of a streaming body.
struct Part {
    whole: BoxBody,
    skip: u64,
    left: u64,
}

impl Body for Part {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        while self.left > 0 {
            let Some(frame) = ready!(Pin::new(&mut self.whole).poll_frame(cx)) else { break };
            let Ok(mut chunk) = frame?.into_data() else { continue };
            let skipped = self.skip.min(chunk.len() as u64);
            chunk.advance(skipped as usize);
            chunk.truncate(self.left.min(chunk.len() as u64) as usize);
            self.skip -= skipped;
            self.left -= chunk.len() as u64;
            if !chunk.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(chunk))));
            }
        }
        Poll::Ready(None)
    }

    fn is_end_stream(&self) -> bool {
        self.left == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.left)
    }
}
