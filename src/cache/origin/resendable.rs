//! Sending a request's body more than once.
//!
//! A [`Resendable`] gives a [`Payload`] for each attempt. A streaming body is not held back: it is recorded as it
//! passes, and a later attempt replays the record before it reads on.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use super::Payload;
use crate::model::{BoxBody, FetchError, FetchErrorKind};

/// A streaming body can be sent again until this much of it has been read.
const MAX_RECORDED: usize = 64 << 10;

pub struct Resendable(Source);

enum Source {
    Whole(Bytes),
    Streaming(Arc<Mutex<Recorder>>),
}

struct Recorder {
    stream: BoxBody,
    /// All that has been read. `None` once the body cannot be sent again, or need not be.
    record: Option<Vec<u8>>,
    has_ended: bool,
    /// Only the latest attempt may read.
    attempt: usize,
}

/// The body of one attempt.
struct Replay {
    recorder: Arc<Mutex<Recorder>>,
    attempt: usize,
    /// What earlier attempts have read.
    recorded: Bytes,
}

impl Resendable {
    /// Also gives the payload of the first attempt.
    pub fn new(payload: Payload) -> (Self, Payload) {
        match payload {
            Payload::Whole(bytes) => (Self(Source::Whole(bytes.clone())), Payload::Whole(bytes)),
            Payload::Streaming(stream) => {
                let recorder = Recorder { stream, record: Some(Vec::new()), has_ended: false, attempt: 0 };
                let recorder = Arc::new(Mutex::new(recorder));
                let first = Replay { recorder: Arc::clone(&recorder), attempt: 0, recorded: Bytes::new() };
                (Self(Source::Streaming(recorder)), Payload::Streaming(BoxBody::new(first)))
            }
        }
    }

    /// The payload of another attempt, if the body is still at hand. It ends the upload of the attempt before.
    pub fn again(&self) -> Option<Payload> {
        let shared = match &self.0 {
            Source::Whole(bytes) => return Some(Payload::Whole(bytes.clone())),
            Source::Streaming(shared) => shared,
        };
        let mut recorder = shared.lock();
        let recorded = Bytes::from(recorder.record.clone()?);
        recorder.attempt += 1;
        let replay = Replay { recorder: Arc::clone(shared), attempt: recorder.attempt, recorded };
        Some(Payload::Streaming(BoxBody::new(replay)))
    }
}

impl Drop for Resendable {
    fn drop(&mut self) {
        if let Source::Streaming(recorder) = &self.0 {
            recorder.lock().record = None;
        }
    }
}

impl Recorder {
    /// Trailers and errors are not recorded, so a body that has one is not sent again.
    fn note(&mut self, frame: &Result<Frame<Bytes>, FetchError>) {
        let data = frame.as_ref().ok().and_then(Frame::data_ref);
        match (&mut self.record, data) {
            (Some(record), Some(data)) if record.len() + data.len() <= MAX_RECORDED => {
                record.extend_from_slice(data)
            }
            _ => self.record = None,
        }
    }
}

impl Body for Replay {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, FetchError>>> {
        let this = self.get_mut();
        let mut recorder = this.recorder.lock();
        if recorder.attempt != this.attempt {
            let cause = "the request's body went to another attempt";
            return Poll::Ready(Some(Err(FetchError::new(FetchErrorKind::Internal, cause))));
        }
        if !this.recorded.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut this.recorded)))));
        }
        if recorder.has_ended {
            return Poll::Ready(None);
        }
        let frame = ready!(Pin::new(&mut recorder.stream).poll_frame(cx));
        match &frame {
            Some(frame) => recorder.note(frame),
            None => recorder.has_ended = true,
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        let recorder = self.recorder.lock();
        // An attempt that was replaced has not sent the whole body, and must not look as if it had.
        recorder.attempt == self.attempt
            && self.recorded.is_empty()
            && (recorder.has_ended || recorder.stream.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        match self.recorder.lock().stream.size_hint().exact() {
            Some(unread) => SizeHint::with_exact(unread + self.recorded.len() as u64),
            None => SizeHint::default(),
        }
    }
}
