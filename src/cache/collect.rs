//! Moving a shared response's body from the upstream to its readers and, if it fits, into the store.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::{FutureExt, StreamExt, stream};
use http::{HeaderMap, header};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, BodyStream, StreamBody};

use super::fill::Fill;
use super::verdict::{Answer, Goods};
use super::{FillError, FillResult};
use crate::http::fields;
use crate::model::{BoxBody, Entry, FetchError, NoCacheReason, Reservation, StoredBody, exactly};

/// A body up to this size is stored in one piece, which a hit sends with one write.
const MAX_JOINED: u64 = 1 << 20;
const MAX_AT_ONCE: u64 = 64 << 10;

enum Ending {
    /// `last` has not been piped: a client that has the last byte must find the entry stored.
    Whole {
        last: Option<Bytes>,
        trailers: Option<HeaderMap>,
    },
    Outgrown {
        reason: NoCacheReason,
        chunk: Bytes,
    },
}

/// A response that is shared, and what is known of it from its head.
pub(super) struct Arrival {
    pub headers: HeaderMap,
    pub body: BoxBody,
    pub is_error: bool,
    pub stored: Result<(), NoCacheReason>,
    /// Its chunks are copies that the budget has paid for already.
    pub is_paid: bool,
}

impl Fill {
    pub(super) async fn collect(&mut self, entry: Entry, mut arrival: Arrival) -> FillResult {
        // Delivery works the length out from the body.
        arrival.headers.remove(header::CONTENT_LENGTH);
        if arrival.stored.is_ok() && !arrival.is_error {
            self.note_sharing(entry.freshness.for_waiters);
        }
        let may_skip_pipe = arrival.stored.is_ok() && !fields::is_event_stream(&arrival.headers);
        let content = may_skip_pipe.then(|| self.take_if_here(&mut arrival.body, arrival.is_paid)).flatten();
        let Some(content) = content else { return Box::pin(self.pipe(entry, arrival)).await };
        let (entry, stored) = self.commit(Entry { content, ..entry });
        let (upstream_status, is_error) = (entry.status, arrival.is_error);
        let goods = Goods::Shared { entry, received: arrival.headers, piped: false };
        self.conclude(Answer { upstream_status, is_error, revalidated: false, stored, goods })
    }

    async fn pipe(&mut self, entry: Entry, arrival: Arrival) -> FillResult {
        let Arrival { headers, mut body, is_error, stored, is_paid } = arrival;
        let (status, length) = (entry.status, body.size_hint().exact());
        // An event stream can still turn out an error when it has ended.
        let needs_check = fields::is_event_stream(&headers).then(|| headers.clone());
        let answer = |stored, entry| {
            let goods = Goods::Shared { entry, received: headers, piped: true };
            Answer { upstream_status: status, is_error, revalidated: false, stored, goods }
        };
        self.pilot.flight.pipe.announce(length);
        let advance = stored.and_then(|()| self.reserve_ahead(length.filter(|_| !is_paid)));
        let may_spill = stored.is_ok() && !is_error && needs_check.is_none();
        let spool = if may_spill && advance.is_err() { self.spool(&entry, length).await } else { None };
        if let (Err(reason), None) = (&advance, &spool) {
            self.give_up_storing(&entry, is_error, *reason);
            self.pilot.announce(Ok(answer(Err(*reason), Arc::new(entry))));
            return self.relay(body).await.and(Err(FillError::Refused(status, *reason)));
        }
        if is_error || !entry.freshness.for_waiters {
            self.pilot.close();
        }
        self.pilot.announce(Ok(answer(Ok(()), Arc::new(entry.clone_for_update()))));

        let (reason, next, spool) = match advance {
            Err(reason) => (reason, None, spool),
            Ok(advance) => match self.keep(&mut body, is_paid, advance).await {
                Ok(Ending::Whole { last, trailers }) => {
                    let pieces = self.pilot.flight.pipe.chunks().into_iter().chain(last.clone());
                    let entry = Entry { content: self.join(pieces.collect()), ..entry };
                    return self.finish(entry, last, trailers, needs_check).await;
                }
                Ok(Ending::Outgrown { reason, chunk }) if may_spill => {
                    (reason, Some(chunk), self.spool(&entry, length).await)
                }
                Ok(Ending::Outgrown { reason, chunk }) => (reason, Some(chunk), None),
                Err(failure) => return self.cut(failure),
            },
        };
        if let Some(spool) = spool {
            return Box::pin(self.spill(entry, spool, (next, body), reason)).await;
        }
        self.give_up_storing(&entry, is_error, reason);
        next.into_iter().for_each(|chunk| self.pilot.flight.pipe.push(chunk));
        self.relay(body).await.and(Err(FillError::Refused(status, reason)))
    }

    /// Most small bodies come with their heads. Any other is left as it was.
    fn take_if_here(&self, body: &mut BoxBody, is_paid: bool) -> Option<StoredBody> {
        if body.is_end_stream() {
            return Some(StoredBody::default());
        }
        let length = body
            .size_hint()
            .exact()
            .filter(|length| *length <= MAX_AT_ONCE.min(self.cache().store.max_object()))?;
        let first = body.frame().now_or_never()??;
        let chunk = first.as_ref().ok().and_then(Frame::data_ref);
        let whole = chunk.filter(|chunk| chunk.len() as u64 == length && body.is_end_stream());
        let copy =
            whole.and_then(|chunk| if is_paid { Some(chunk.clone()) } else { self.copy(chunk, &mut None) });
        if copy.is_none() {
            let frames = stream::iter([first]).chain(BodyStream::new(std::mem::take(body)));
            *body = exactly(length, BoxBody::new(StreamBody::new(frames)));
        }
        copy.map(StoredBody::Contiguous)
    }

    /// A body of known length is admitted or turned away before any of it is read.
    fn reserve_ahead(&self, length: Option<u64>) -> Result<Option<Reservation>, NoCacheReason> {
        let store = &self.cache().store;
        match length {
            Some(length) if length > store.max_object() => Err(NoCacheReason::TooLarge),
            Some(length) => {
                store.reserve(length + StoredBody::PIECE_OVERHEAD).map(Some).ok_or(NoCacheReason::OverBudget)
            }
            None => Ok(None),
        }
    }

    /// Pipes copies that the budget has paid for: the upstream's own chunks would each pin a read buffer.
    async fn keep(
        &self,
        body: &mut BoxBody,
        is_paid: bool,
        mut advance: Option<Reservation>,
    ) -> Result<Ending, FetchError> {
        let store = &self.cache().store;
        let (length, mut total, mut last, mut trailers) = (body.size_hint().exact(), 0, None, None);
        while let Some(frame) = body.frame().await {
            let mut chunk = match frame?.into_data() {
                Ok(chunk) if chunk.is_empty() => continue,
                Ok(chunk) => chunk,
                Err(frame) => {
                    trailers = frame.into_trailers().ok();
                    continue;
                }
            };
            total += chunk.len() as u64;
            if total > store.max_object() {
                return Ok(Ending::Outgrown { reason: NoCacheReason::TooLarge, chunk });
            }
            while !chunk.is_empty() {
                let piece = chunk.slice(..chunk.len().min(StoredBody::MAX_PIECE));
                let copy = if is_paid { Some(piece) } else { self.copy(&piece, &mut advance) };
                let Some(copy) = copy else {
                    return Ok(Ending::Outgrown { reason: NoCacheReason::OverBudget, chunk });
                };
                chunk.advance(copy.len());
                let is_last = chunk.is_empty() && length == Some(total);
                if is_last { last = Some(copy) } else { self.pilot.flight.pipe.push(copy) }
            }
        }
        Ok(Ending::Whole { last, trailers })
    }

    fn copy(&self, chunk: &[u8], advance: &mut Option<Reservation>) -> Option<Bytes> {
        let cost = chunk.len() as u64 + StoredBody::PIECE_OVERHEAD;
        let prepaid = advance.as_mut().and_then(|advance| advance.split(cost));
        let reserve = || {
            *advance = None;
            self.cache().store.reserve(cost)
        };
        Some(prepaid.or_else(reserve)?.hold(chunk.to_vec()))
    }

    pub(super) async fn finish(
        &mut self,
        mut entry: Entry,
        last: Option<Bytes>,
        trailers: Option<HeaderMap>,
        needs_check: Option<HeaderMap>,
    ) -> FillResult {
        let pipe = Arc::clone(&self.pilot.flight.pipe);
        let now = self.cache().clock.now();
        if entry.freshness.ttl_from_config {
            entry
                .freshness
                .end_freshness_at(entry.freshness.fresh_until + now.since(entry.timing.response_time));
        }
        entry.timing.response_time = now;

        let finding = match needs_check {
            Some(headers) => {
                Box::pin(self.pilot.cache.check(&self.ask.policy, &headers, &entry.content)).await
            }
            None => Ok(()),
        };
        let status = entry.status;
        let stored = finding.and_then(|()| self.commit(entry).1);
        self.pilot.close();
        last.into_iter().for_each(|last| pipe.push(last));
        pipe.end(Ok(trailers));
        stored.map_err(|reason| FillError::Refused(status, reason))
    }

    fn join(&self, mut pieces: Vec<Bytes>) -> StoredBody {
        if pieces.len() <= 1 {
            return StoredBody::Contiguous(pieces.pop().unwrap_or_default());
        }
        let length: u64 = pieces.iter().map(|piece| piece.len() as u64).sum();
        let room = (length <= MAX_JOINED)
            .then(|| self.cache().store.reserve_spare(length + StoredBody::PIECE_OVERHEAD));
        match room.flatten() {
            Some(reservation) => StoredBody::Contiguous(reservation.hold(pieces.concat())),
            None => StoredBody::Chunked(pieces.into()),
        }
    }

    pub(super) fn give_up_storing(&mut self, entry: &Entry, is_error: bool, reason: NoCacheReason) {
        if !is_error {
            self.learn(entry.status, Err(reason));
        }
        self.pilot.close();
        self.pilot.flight.pipe.narrow();
    }

    /// Passes the rest of a body that will not be stored to its readers, for as long as there are any.
    pub(super) async fn relay(&mut self, mut body: BoxBody) -> FillResult {
        let pipe = Arc::clone(&self.pilot.flight.pipe);
        let mut trailers = None;
        loop {
            pipe.room().await;
            let frame = tokio::select! {
                biased;
                () = pipe.abandoned() => return Ok(()),
                frame = body.frame() => frame,
            };
            match frame.map(|frame| frame.map(|frame| frame.into_data())) {
                Some(Ok(Ok(chunk))) => pipe.push(chunk),
                Some(Ok(Err(frame))) => trailers = frame.into_trailers().ok(),
                Some(Err(failure)) => return self.cut(failure),
                None => break,
            }
        }
        pipe.end(Ok(trailers));
        Ok(())
    }

    pub(super) fn cut(&mut self, failure: FetchError) -> FillResult {
        tracing::warn!(upstream = &*self.ask.resource.upstream, "response cut short: {failure}");
        self.pilot.fail(failure.clone());
        Err(FillError::Failed(failure))
    }
}
