//! One body, one writer, and many readers at their own offsets.
//!
//! A pipe starts out keeping every chunk, so that readers may join late. Once the body is known not to be stored,
//! the pipe narrows: it admits no more readers, and the writer stays at most a window ahead of the slowest.
//! A body that goes to disk leaves its chunks to the file, from which readers that are behind catch up.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use slab::Slab;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::model::{BoxBody, DiskBody, FetchError, FetchErrorKind};

/// Small, since it is outside the budget. The sockets' buffers are what evens out the readers' speeds.
const WINDOW: u64 = 32 * 1024;
/// How long a reader may keep another waiting.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Pipe {
    state: Mutex<State>,
    reader_moved: Notify,
}

#[derive(Default)]
struct State {
    chunks: VecDeque<Bytes>,
    /// How many chunks have left the front.
    released: usize,
    /// Holds the first `filed` bytes.
    file: Option<Arc<dyn DiskBody>>,
    filed: u64,
    written: u64,
    length: Option<u64>,
    narrow: bool,
    end: Option<Result<Option<HeaderMap>, FetchError>>,
    cursors: Slab<Cursor>,
}

#[derive(Default)]
struct Cursor {
    next: usize,
    read: u64,
    from_file: Option<BoxBody>,
    aborted: bool,
    finished: bool,
    waker: Option<Waker>,
}

impl Pipe {
    pub fn reader(self: &Arc<Self>) -> Reader {
        Reader { pipe: Arc::clone(self), id: self.state.lock().cursors.insert(Cursor::default()) }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let wakers: Vec<Waker> =
            state.cursors.iter_mut().filter_map(|(_, cursor)| cursor.waker.take()).collect();
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }

    pub fn announce(&self, length: Option<u64>) {
        self.state.lock().length = length;
    }

    pub fn push(&self, chunk: Bytes) {
        self.change(|state| {
            state.written += chunk.len() as u64;
            state.chunks.push_back(chunk);
        });
    }

    /// Everything pushed so far, while the pipe is not narrow.
    pub fn chunks(&self) -> Vec<Bytes> {
        self.state.lock().chunks.iter().cloned().collect()
    }

    /// `file` holds everything pushed so far.
    pub fn leave_to(&self, file: Arc<dyn DiskBody>) {
        let mut state = self.state.lock();
        state.released += state.chunks.len();
        state.chunks.clear();
        (state.filed, state.file) = (state.written, Some(file));
    }

    /// The first end counts.
    pub fn end(&self, end: Result<Option<HeaderMap>, FetchError>) {
        self.change(|state| state.end = state.end.take().or(Some(end)));
    }

    /// Nobody may call `reader` after this.
    pub fn narrow(&self) {
        self.change(|state| state.narrow = true);
    }

    /// Waits until every reader of a narrow pipe is within the window.
    pub async fn room(&self) {
        let mut deadline = None;
        loop {
            let someone_waits = {
                let mut state = self.state.lock();
                state.release();
                if !state.live().any(|cursor| state.written - cursor.read > WINDOW) {
                    return;
                }
                state.live().any(|cursor| cursor.read == state.written)
            };
            if !someone_waits {
                self.reader_moved.notified().await;
            } else if timeout_at(
                *deadline.get_or_insert(Instant::now() + PATIENCE),
                self.reader_moved.notified(),
            )
            .await
            .is_err()
            {
                self.change(|State { cursors, written, .. }| {
                    cursors
                        .iter_mut()
                        .for_each(|(_, cursor)| cursor.aborted |= *written - cursor.read > WINDOW);
                });
            }
        }
    }

    /// Waits until a narrow pipe has no reader left.
    pub async fn abandoned(&self) {
        while self.state.lock().live().next().is_some() {
            self.reader_moved.notified().await;
        }
    }
}

impl State {
    fn live(&self) -> impl Iterator<Item = &Cursor> {
        self.cursors.iter().map(|(_, cursor)| cursor).filter(|cursor| !cursor.aborted)
    }

    fn release(&mut self) {
        let needed = self.live().map(|cursor| cursor.next).min().unwrap_or(self.released + self.chunks.len());
        self.chunks.drain(..needed.saturating_sub(self.released));
        self.released = needed.max(self.released);
    }
}

pub struct Reader {
    pipe: Arc<Pipe>,
    id: usize,
}

#[expect(clippy::indexing_slicing, reason = "a reader has its cursor until it is dropped")]
impl Reader {
    /// Waits until the body is whole, cut, or no longer being kept.
    pub async fn settled(&self) -> Result<(), FetchError> {
        poll_fn(|cx| {
            let mut state = self.pipe.state.lock();
            match &state.end {
                Some(Err(failure)) => Poll::Ready(Err(failure.clone())),
                Some(Ok(_)) => Poll::Ready(Ok(())),
                None if state.narrow => Poll::Ready(Ok(())),
                None => {
                    state.cursors[self.id].waker = Some(cx.waker().clone());
                    Poll::Pending
                }
            }
        })
        .await
    }
}

#[expect(clippy::indexing_slicing, reason = "a reader has its cursor until it is dropped")]
impl Body for Reader {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, FetchError>>> {
        let state = &mut *self.pipe.state.lock();
        let cursor = &mut state.cursors[self.id];
        if cursor.aborted {
            return Poll::Ready(Some(Err(FetchError::new(
                FetchErrorKind::Incomplete,
                "read too slowly for a shared response",
            ))));
        }
        while let Some(file) = state.file.as_ref().filter(|_| cursor.read < state.filed) {
            let behind =
                cursor.from_file.get_or_insert_with(|| Arc::clone(file).read(cursor.read..state.filed));
            let Some(frame) = std::task::ready!(Pin::new(behind).poll_frame(cx)).transpose()? else {
                cursor.from_file = None;
                continue;
            };
            cursor.read += frame.data_ref().map_or(0, Bytes::len) as u64;
            self.pipe.reader_moved.notify_one();
            return Poll::Ready(Some(Ok(frame)));
        }
        (cursor.from_file, cursor.next) = (None, cursor.next.max(state.released));
        if let Some(chunk) = state.chunks.get(cursor.next - state.released) {
            cursor.next += 1;
            cursor.read += chunk.len() as u64;
            if state.narrow {
                self.pipe.reader_moved.notify_one();
            }
            return Poll::Ready(Some(Ok(Frame::data(chunk.clone()))));
        }
        match &state.end {
            Some(Err(failure)) => Poll::Ready(Some(Err(failure.clone()))),
            Some(Ok(_)) if std::mem::replace(&mut cursor.finished, true) => Poll::Ready(None),
            Some(Ok(trailers)) => Poll::Ready(trailers.clone().map(|trailers| Ok(Frame::trailers(trailers)))),
            None => {
                cursor.waker = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }

    fn size_hint(&self) -> SizeHint {
        let state = self.pipe.state.lock();
        let length = state.length.or(matches!(state.end, Some(Ok(None))).then_some(state.written));
        length.map_or_else(SizeHint::default, |length| {
            SizeHint::with_exact(length.saturating_sub(state.cursors[self.id].read))
        })
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.pipe.state.lock().cursors.remove(self.id);
        self.pipe.reader_moved.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_reader_that_blocks_another_is_aborted_after_five_seconds() {
        let pipe = Arc::new(Pipe::default());
        let (mut fast, mut slow) = (pipe.reader(), pipe.reader());
        pipe.narrow();
        pipe.push(vec![0; WINDOW as usize + 1].into());
        assert!(tokio::time::timeout(PATIENCE * 10, pipe.room()).await.is_err(), "nobody waits yet");

        fast.frame().await.unwrap().unwrap();
        let began = Instant::now();
        pipe.room().await;
        assert_eq!(began.elapsed(), PATIENCE);
        assert!(slow.frame().await.unwrap().is_err());
        assert!(pipe.chunks().is_empty());
    }
}
