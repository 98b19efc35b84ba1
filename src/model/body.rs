//! [`BoxBody`] is a streaming body of any origin.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};

use super::FetchError;

/// A body that is still arriving. It ends with an error unless it was whole.
pub type BoxBody = UnsyncBoxBody<Bytes, FetchError>;

pub fn whole(bytes: Bytes) -> BoxBody {
    Full::new(bytes).map_err(|never| match never {}).boxed_unsync()
}

/// A stream that is known to bring `length` bytes, and now says so.
pub fn exactly(length: u64, stream: BoxBody) -> BoxBody {
    BoxBody::new(Exactly { stream, left: length })
}

struct Exactly {
    stream: BoxBody,
    left: u64,
}

impl Body for Exactly {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, FetchError>>> {
        Pin::new(&mut self.stream).poll_frame(cx).map_ok(|frame| {
            self.left = self.left.saturating_sub(frame.data_ref().map_or(0, Bytes::len) as u64);
            frame
        })
    }

    fn is_end_stream(&self) -> bool {
        self.left == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.left)
    }
}
