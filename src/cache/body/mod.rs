//! Reading bodies within the memory budget.
//!
//! A [`BodySource`] is a body that is being read, and [`BodySource::copy_to`] is the one loop that reads it. The
//! loop writes to a [`Sink`]: memory, a file or nothing. When a sink refuses a chunk, the source keeps that chunk
//! for the next sink, so no byte is lost on the way.

pub mod decode;
mod memory;
mod source;
mod window;

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use tokio::sync::Semaphore;

pub use self::memory::{MemorySink, Priority};
pub use self::source::{BodySource, Copied, Sink};
use crate::http::encoding;
use crate::model::{BoxBody, Coding, FetchError, NoCacheReason, Reservation, StoredBody};
use crate::store::Store;

/// A larger body is parsed or patched on a blocking thread, so that it holds up no hit.
const MAX_INLINE: usize = 64 << 10;
/// How many bytes of bodies are worked on at once. The memory budget does not count what that work allocates.
const MAX_LARGE_WORK: usize = 16 << 20;
static LARGE_WORK: Semaphore = Semaphore::const_new(MAX_LARGE_WORK);

/// A body that was read ahead. As a `Body` it gives the same bytes again, and then whatever was left unread.
pub struct Buffered {
    source: BodySource,
    copied: Copied,
}

impl Buffered {
    /// All of the body, or why it did not fit.
    pub fn whole(&self) -> Result<StoredBody, NoCacheReason> {
        match self.copied {
            Copied::Whole => Ok(StoredBody::chunked(self.source.read_ahead().cloned().collect())),
            Copied::Refused(reason) => Err(reason),
        }
    }
}

impl Body for Buffered {
    type Data = Bytes;
    type Error = FetchError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, FetchError>>> {
        Pin::new(&mut self.source).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}

/// Reads up to `limit` bytes of `body` into memory that is counted against the budget.
pub async fn buffer(
    store: &Store,
    body: BoxBody,
    limit: u64,
    priority: Priority,
) -> Result<Buffered, FetchError> {
    let mut source = BodySource::new(body);
    if source.size_hint().lower() > limit {
        return Ok(Buffered { source, copied: Copied::Refused(NoCacheReason::TooLarge) });
    }
    let mut sink = MemorySink::new(store, limit, priority);
    let copied = source.copy_to(&mut sink).await?;
    source.put_back(sink.into_pieces());
    Ok(Buffered { source, copied })
}

/// Reads `body` ahead and gives its content, if that fits. `body` then gives the same bytes again.
pub async fn read_ahead(
    store: &Store,
    body: &mut BoxBody,
) -> Result<Result<StoredBody, NoCacheReason>, FetchError> {
    let buffered = buffer(store, std::mem::take(body), store.max_object(), Priority::MayEvict).await?;
    let content = buffered.whole();
    *body = BoxBody::new(buffered);
    Ok(content)
}

/// The content in one piece.
pub fn flatten(store: &Store, content: &StoredBody, priority: Priority) -> Result<Bytes, NoCacheReason> {
    match content.pieces().ok_or(NoCacheReason::TooLarge)? {
        [] => Ok(Bytes::new()),
        [only] => Ok(only.clone()),
        pieces => {
            let reservation = priority.reserve(store, content.len() + StoredBody::PIECE_OVERHEAD);
            Ok(reservation.ok_or(NoCacheReason::OverBudget)?.hold(pieces.concat()))
        }
    }
}

/// The content in one piece, with the content coding that `headers` name undone.
pub async fn decoded(
    store: &Store,
    headers: &HeaderMap,
    content: &StoredBody,
) -> Result<Bytes, NoCacheReason> {
    let coding = match encoding::from_headers(headers)? {
        Some(coding) if content.len() > 0 => coding,
        _ => return flatten(store, content, Priority::MayEvict),
    };
    let mut decoding = BodySource::new(decode::decoded(content.clone().into_stream(), coding));
    // Only with its first chunk has the decoder had its turn, and so a window.
    decoding.wait_for_chunk().await;
    let window = reserve_window(store, content, coding);
    let buffered = buffer(store, BoxBody::new(decoding), decode::MAX_DECODED, Priority::MayEvict)
        .await
        .map_err(|_| NoCacheReason::Error)?;
    drop(window);
    flatten(store, &buffered.whole()?, Priority::MayEvict)
}

/// Counts the window of a large body's decoder, unless that would leave the budget too little room for the output.
fn reserve_window(store: &Store, content: &StoredBody, coding: Coding) -> Option<Reservation> {
    let first_byte = *content.pieces()?.first()?.first()?;
    let size = u64::from(window::size(coding, first_byte));
    if content.len() <= decode::MAX_SMALL_BODY || size > store.memory_use().limit / 4 {
        return None;
    }
    store.reserve(size)
}

/// Runs work that takes time in proportion to `size`, on another thread if that is large. `None` if it panicked.
pub async fn compute<T: Send + 'static>(size: usize, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    if size <= MAX_INLINE {
        return Some(work());
    }
    let permit = LARGE_WORK.acquire_many(size.min(MAX_LARGE_WORK) as u32).await.ok()?;
    let task = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        work()
    });
    task.await.ok()
}
