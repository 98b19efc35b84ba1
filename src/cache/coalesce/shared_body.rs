//! One response body with one writer and many readers, each at its own offset.
//!
//! A [`SharedBody`] starts out keeping every chunk, so that a [`BodyReader`] may join late. Once the body is known
//! not to be stored, it is windowed: no reader may join, and the writer stays at most a window ahead of the slowest.
//! A body that goes to disk drops the chunks that the file has, and readers that are behind read from the file.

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
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::model::{BoxBody, DiskBody, FetchError, FetchErrorKind};

/// How far the writer may be ahead. It is small, since it is outside the budget. The sockets' buffers are what evens out the readers' speeds.
const WINDOW: u64 = 32 * 1024;
/// How long a reader may keep another waiting.
const MAX_READER_DELAY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct SharedBody {
    state: Mutex<BodyState>,
    reader_moved: Notify,
    reader_left: Notify,
}

#[derive(Default)]
struct BodyState {
    chunks: VecDeque<Bytes>,
    /// How many chunks have left the front.
    released: usize,
    /// Holds the first `in_file` bytes.
    file: Option<Arc<dyn DiskBody>>,
    in_file: u64,
    written: u64,
    length: Option<u64>,
    is_windowed: bool,
    end: Option<Result<Option<HeaderMap>, FetchError>>,
    cursors: Slab<Cursor>,
    /// When a reader last left a body that had not ended.
    last_departure: Option<Instant>,
}

/// Where one reader is.
#[derive(Default)]
struct Cursor {
    /// The number of the next chunk, counted from the start of the body.
    next: usize,
    read: u64,
    from_file: Option<BoxBody>,
    aborted: bool,
    finished: bool,
    waker: Option<Waker>,
}

impl SharedBody {
    pub fn reader(self: &Arc<Self>) -> BodyReader {
        BodyReader { body: Arc::clone(self), id: self.state.lock().cursors.insert(Cursor::default()) }
    }

    fn change(&self, change: impl FnOnce(&mut BodyState)) {
        let mut state = self.state.lock();
        change(&mut state);
        let wakers: Vec<Waker> =
            state.cursors.iter_mut().filter_map(|(_, cursor)| cursor.waker.take()).collect();
        drop(state);
        for waker in wakers {
            waker.wake();
        }
    }

    pub fn set_length(&self, length: Option<u64>) {
        self.state.lock().length = length;
    }

    pub fn push(&self, chunk: Bytes) {
        self.change(|state| {
            state.written += chunk.len() as u64;
            state.chunks.push_back(chunk);
        });
    }

    /// `file` holds everything pushed so far.
    pub fn move_to_file(&self, file: Arc<dyn DiskBody>) {
        let mut state = self.state.lock();
        state.released += state.chunks.len();
        state.chunks.clear();
        state.in_file = state.written;
        state.file = Some(file);
    }

    /// Ends the body with its trailers or a failure. Only the first call counts.
    pub fn end(&self, end: Result<Option<HeaderMap>, FetchError>) {
        self.change(|state| state.end = state.end.take().or(Some(end)));
    }

    /// Stops keeping chunks that every reader has had. Nobody may call `reader` after this.
    pub fn start_window(&self) {
        self.change(|state| state.is_windowed = true);
    }

    /// Waits until every reader of a windowed body is within the window.
    pub async fn wait_for_room(&self) {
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
                continue;
            }
            let deadline = *deadline.get_or_insert(Instant::now() + MAX_READER_DELAY);
            if timeout_at(deadline, self.reader_moved.notified()).await.is_err() {
                self.change(BodyState::abort_slow_readers);
                self.reader_left.notify_waiters();
            }
        }
    }

    pub fn is_unread(&self) -> bool {
        self.state.lock().live().next().is_none()
    }

    /// Waits until the body has had no reader for `grace`, counted from now at the earliest.
    pub async fn wait_until_abandoned(&self, grace: Duration) {
        let began = Instant::now();
        loop {
            self.wait_until_unread().await;
            let departure = self.state.lock().last_departure;
            let deadline = departure.map_or(began, |departure| departure.max(began)) + grace;
            if Instant::now() >= deadline {
                return;
            }
            sleep_until(deadline).await;
        }
    }

    /// Waits until the body has no reader left.
    pub async fn wait_until_unread(&self) {
        loop {
            let reader_left = self.reader_left.notified();
            if self.is_unread() {
                return;
            }
            reader_left.await;
        }
    }
}

impl BodyState {
    fn live(&self) -> impl Iterator<Item = &Cursor> {
        self.cursors.iter().map(|(_, cursor)| cursor).filter(|cursor| !cursor.aborted)
    }

    fn abort_slow_readers(&mut self) {
        for (_, cursor) in &mut self.cursors {
            if self.written - cursor.read > WINDOW {
                cursor.aborted = true;
            }
        }
    }

    /// Drops the chunks that every reader has had.
    fn release(&mut self) {
        let needed = self.live().map(|cursor| cursor.next).min().unwrap_or(self.released + self.chunks.len());
        self.chunks.drain(..needed.saturating_sub(self.released));
        self.released = needed.max(self.released);
    }
}

/// One client's copy of a [`SharedBody`], from its first byte.
pub struct BodyReader {
    body: Arc<SharedBody>,
    id: usize,
}

#[expect(clippy::indexing_slicing, reason = "a reader has its cursor until it is dropped")]
impl BodyReader {
    /// Waits until the body is whole, truncated, or no longer being kept.
    pub async fn wait_until_settled(&self) -> Result<(), FetchError> {
        poll_fn(|cx| {
            let mut state = self.body.state.lock();
            match &state.end {
                Some(Err(failure)) => Poll::Ready(Err(failure.clone())),
                Some(Ok(_)) => Poll::Ready(Ok(())),
                None if state.is_windowed => Poll::Ready(Ok(())),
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
impl Body for BodyReader {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, FetchError>>> {
        let state = &mut *self.body.state.lock();
        let cursor = &mut state.cursors[self.id];
        if cursor.aborted {
            return Poll::Ready(Some(Err(FetchError::new(
                FetchErrorKind::Incomplete,
                "read too slowly for a shared response",
            ))));
        }
        while cursor.read < state.in_file
            && let Some(file) = &state.file
        {
            let behind =
                cursor.from_file.get_or_insert_with(|| Arc::clone(file).read(cursor.read..state.in_file));
            let Some(frame) = std::task::ready!(Pin::new(behind).poll_frame(cx)).transpose()? else {
                cursor.from_file = None;
                continue;
            };
            cursor.read += frame.data_ref().map_or(0, Bytes::len) as u64;
            self.body.reader_moved.notify_one();
            return Poll::Ready(Some(Ok(frame)));
        }
        cursor.from_file = None;
        cursor.next = cursor.next.max(state.released);
        if let Some(chunk) = state.chunks.get(cursor.next - state.released) {
            cursor.next += 1;
            cursor.read += chunk.len() as u64;
            if state.is_windowed {
                self.body.reader_moved.notify_one();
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
        let state = self.body.state.lock();
        let length = match state.end {
            Some(Ok(None)) => state.length.or(Some(state.written)),
            _ => state.length,
        };
        length.map_or_else(SizeHint::default, |length| {
            SizeHint::with_exact(length.saturating_sub(state.cursors[self.id].read))
        })
    }
}

impl Drop for BodyReader {
    fn drop(&mut self) {
        let mut state = self.body.state.lock();
        state.cursors.remove(self.id);
        if state.end.is_none() {
            state.last_departure = Some(Instant::now());
        }
        drop(state);
        self.body.reader_moved.notify_one();
        self.body.reader_left.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_reader_that_blocks_another_is_aborted_after_five_seconds() {
        let body = Arc::new(SharedBody::default());
        let (mut fast, mut slow) = (body.reader(), body.reader());
        body.start_window();
        body.push(vec![0; WINDOW as usize + 1].into());
        assert!(
            tokio::time::timeout(MAX_READER_DELAY * 10, body.wait_for_room()).await.is_err(),
            "nobody waits yet"
        );

        fast.frame().await.unwrap().unwrap();
        let began = Instant::now();
        body.wait_for_room().await;
        assert_eq!(began.elapsed(), MAX_READER_DELAY);
        assert!(slow.frame().await.unwrap().is_err());
        assert!(body.state.lock().chunks.is_empty());
    }
}
