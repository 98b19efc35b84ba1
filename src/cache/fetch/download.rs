//! The third stage of a fill. A [`Download`] copies a response's body to its readers and to the first place that
//! can hold it: memory, then a file, then nothing.

use bytes::Bytes;
use futures_util::FutureExt;
use http::HeaderMap;
use http_body::Body;

use super::spill::FileSink;
use super::{Fill, IncomingBody, body_check};
use crate::cache::body::{BodySource, Copied, MemorySink, Priority, Sink};
use crate::cache::coalesce::SharedBody;
use crate::model::{Entry, FetchError, NoCacheReason, StoredBody};

/// A body up to this size may be stored before its head is announced, if it has come with that head.
const MAX_WITH_HEAD: u64 = 64 << 10;

pub struct Download<'a> {
    fill: &'a Fill<'a>,
    source: BodySource,
    /// The length that the upstream stated.
    length: Option<u64>,
    readers: Readers<'a>,
    destination: Destination<'a>,
    may_use_file: bool,
    is_checked_at_end: bool,
}

enum Destination<'a> {
    Memory(MemorySink<'a>),
    /// With the reason why memory could not hold the body.
    File(Box<FileSink>, NoCacheReason),
    Nothing(NoCacheReason),
}

pub enum Downloaded {
    /// The entry with its body, or what the end of the body has shown to be wrong with it.
    Whole(Result<Box<Entry>, NoCacheReason>),
    /// Nothing can hold the body. Its rest is unread, for [`Download::relay`].
    NotKept(NoCacheReason),
}

/// The clients that read the body as it arrives.
pub(super) struct Readers<'a> {
    pub body: &'a SharedBody,
    /// The last chunk is held back, since a client that has the last byte must find the entry stored.
    last: Option<Bytes>,
}

impl Readers<'_> {
    pub fn send(&mut self, chunk: Bytes, is_last: bool) {
        if is_last {
            self.last = Some(chunk);
        } else {
            self.body.push(chunk);
        }
    }

    fn send_last(&mut self) {
        if let Some(last) = self.last.take() {
            self.body.push(last);
        }
    }
}

impl<'a> Download<'a> {
    /// `stored` is whether the head allows the response to be stored.
    pub fn new(
        fill: &'a Fill<'a>,
        readers: &'a SharedBody,
        body: IncomingBody,
        stored: Result<(), NoCacheReason>,
        is_error: bool,
    ) -> Self {
        let store = &fill.cache.store;
        let length = body.source.size_hint().exact();
        let priority = if is_error { Priority::SpareOnly } else { Priority::MayEvict };
        let memory = match stored {
            Ok(()) if body.is_counted => Ok(MemorySink::for_counted(store)),
            Ok(()) => MemorySink::for_length(store, length, priority),
            Err(reason) => Err(reason),
        };
        Self {
            fill,
            source: BodySource::new(body.source),
            length,
            readers: Readers { body: readers, last: None },
            destination: memory.map_or_else(Destination::Nothing, Destination::Memory),
            may_use_file: stored.is_ok() && !is_error && !body.is_checked_at_end,
            is_checked_at_end: body.is_checked_at_end,
        }
    }

    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// The whole body, if it is small and has come with its head, as most do. It never waits.
    pub fn take_if_arrived(&mut self) -> Option<StoredBody> {
        let is_small = self.length.is_some_and(|length| length <= MAX_WITH_HEAD);
        let Destination::Memory(memory) = &mut self.destination else { return None };
        if !is_small || self.is_checked_at_end || !self.source.has_arrived() {
            return None;
        }
        let mut sink = SharingMemory { memory, readers: &mut self.readers };
        let copied = self.source.copy_to(&mut sink).now_or_never();
        // A body with trailers is not at its end yet, and is streamed so that they reach its readers.
        if matches!(copied, Some(Ok(Copied::Whole))) && self.source.is_end_stream() {
            return self.take_memory().map(MemorySink::into_body);
        }
        None
    }

    /// Opens a file for a body that memory has refused. It gives the reason if nothing can hold the body.
    pub async fn prepare(&mut self, entry: &Entry) -> Result<(), NoCacheReason> {
        if let Destination::Nothing(reason) = self.destination {
            self.move_to_file(entry, reason).await;
        }
        match self.destination {
            Destination::Nothing(reason) => Err(reason),
            Destination::Memory(_) | Destination::File(..) => Ok(()),
        }
    }

    /// Reads the body for as long as something can hold it, and completes `entry` with it.
    pub async fn read_to_end(&mut self, entry: Entry, headers: &HeaderMap) -> Result<Downloaded, FetchError> {
        if let Destination::Memory(memory) = &mut self.destination {
            let mut sink = SharingMemory { memory, readers: &mut self.readers };
            if let Copied::Refused(reason) = self.source.copy_to(&mut sink).await? {
                self.move_to_file(&entry, reason).await;
            }
        }
        let content = match std::mem::replace(&mut self.destination, NOTHING) {
            Destination::Memory(memory) => Ok(memory.into_body()),
            Destination::File(file, reason) => {
                Box::pin(file.copy_from(&mut self.source, &mut self.readers, reason)).await?
            }
            Destination::Nothing(reason) => Err(reason),
        };
        match content {
            Ok(content) => Ok(Downloaded::Whole(self.complete(Entry { content, ..entry }, headers).await)),
            Err(reason) => Ok(Downloaded::NotKept(reason)),
        }
    }

    /// Gives the readers the end of a whole body, once its entry has been stored.
    pub fn end_for_readers(&mut self) {
        self.readers.send_last();
        self.readers.body.end(Ok(self.source.take_trailers()));
    }

    /// Passes the rest of a body that is not kept, for this `reason`, to its readers while there are any.
    pub async fn relay(&mut self, reason: NoCacheReason) -> Result<(), FetchError> {
        self.readers.send_last();
        let mut sink = RelaySink { readers: self.readers.body, reason };
        if self.source.copy_to(&mut sink).await? == Copied::Whole {
            self.end_for_readers();
        }
        Ok(())
    }

    async fn complete(&mut self, mut entry: Entry, headers: &HeaderMap) -> Result<Box<Entry>, NoCacheReason> {
        let Fill { cache, request, .. } = self.fill;
        // A lifetime from the config counts from the end of the body.
        let now = cache.now();
        if entry.freshness.ttl_from_config {
            let fresh_until = entry.freshness.fresh_until + now.since(entry.timing.response_time);
            entry.freshness.end_freshness_at(fresh_until);
        }
        entry.timing.response_time = now;
        // A stream is not read ahead, so only its end shows whether it was an error.
        if self.is_checked_at_end {
            let check = body_check::check(&cache.store, request, entry.status, headers, &entry.content);
            Box::pin(check).await.map_err(|finding| finding.reason)?;
        }
        Ok(Box::new(entry))
    }

    fn take_memory(&mut self) -> Option<MemorySink<'a>> {
        match std::mem::replace(&mut self.destination, NOTHING) {
            Destination::Memory(memory) => Some(memory),
            Destination::File(..) | Destination::Nothing(_) => None,
        }
    }

    /// Continues in a file, if a tier will take the body. `reason` is why memory could not hold it.
    async fn move_to_file(&mut self, entry: &Entry, reason: NoCacheReason) {
        let pieces = self.take_memory().map(MemorySink::into_pieces).unwrap_or_default();
        self.destination = Destination::Nothing(reason);
        if self.may_use_file
            && let Some(file) = FileSink::open(&self.fill.cache.store, entry, self.length, pieces).await
        {
            self.destination = Destination::File(Box::new(file), reason);
        }
    }
}

/// What is left in the place of a destination that has been taken.
const NOTHING: Destination<'static> = Destination::Nothing(NoCacheReason::OverBudget);

/// Memory, whose counted copies also go to the readers.
struct SharingMemory<'a, 'store, 'body> {
    memory: &'a mut MemorySink<'store>,
    readers: &'a mut Readers<'body>,
}

impl Sink for SharingMemory<'_, '_, '_> {
    async fn write(&mut self, chunk: &mut Bytes, is_last: bool) -> Result<(), NoCacheReason> {
        let before = self.memory.pieces().len();
        let written = self.memory.write(chunk, is_last).await;
        let after = self.memory.pieces().len();
        for (index, piece) in self.memory.pieces().iter().enumerate().skip(before) {
            self.readers.send(piece.clone(), is_last && written.is_ok() && index + 1 == after);
        }
        written
    }
}

/// Keeps nothing, and reads only as fast as the readers do.
struct RelaySink<'a> {
    readers: &'a SharedBody,
    reason: NoCacheReason,
}

impl Sink for RelaySink<'_> {
    async fn write(&mut self, chunk: &mut Bytes, _is_last: bool) -> Result<(), NoCacheReason> {
        self.readers.push(std::mem::take(chunk));
        self.readers.wait_for_room().await;
        Ok(())
    }

    async fn closed(&self) -> NoCacheReason {
        self.readers.wait_until_unread().await;
        self.reason
    }
}
