//! Reading a body ahead, within the budget, without losing any of it if it does not fit.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;

use super::Cache;
use crate::model::{BoxBody, FetchError, NoCacheReason, StoredBody};

/// The same body again: first what was read ahead, then the rest.
pub struct Buffered {
    pieces: VecDeque<Bytes>,
    trailers: Option<HeaderMap>,
    /// What was left unread, and why.
    rest: Option<(BoxBody, NoCacheReason)>,
}

impl Buffered {
    pub fn whole(&self) -> Result<StoredBody, NoCacheReason> {
        match &self.rest {
            Some((_, reason)) => Err(*reason),
            None => Ok(StoredBody::Chunked(self.pieces.iter().cloned().collect())),
        }
    }
}

impl Cache {
    pub async fn buffer(&self, mut body: BoxBody, limit: u64) -> Result<Buffered, FetchError> {
        let (mut pieces, mut trailers, mut total) = (VecDeque::new(), None, 0_u64);
        let shortfall = 'reading: loop {
            if total.saturating_add(body.size_hint().lower()) > limit {
                break Some(NoCacheReason::TooLarge);
            }
            let Some(frame) = body.frame().await else { break None };
            let mut chunk = match frame?.into_data() {
                Ok(chunk) => chunk,
                Err(frame) => {
                    trailers = frame.into_trailers().ok();
                    continue;
                }
            };
            total += chunk.len() as u64;
            while let Some(piece) = chunk.chunks(StoredBody::MAX_PIECE).next() {
                let Some(reservation) = self.store.reserve(piece.len() as u64 + StoredBody::PIECE_OVERHEAD)
                else {
                    pieces.push_back(chunk);
                    break 'reading Some(NoCacheReason::OverBudget);
                };
                pieces.push_back(reservation.hold(piece.to_vec()));
                chunk.advance(piece.len());
            }
        };
        Ok(Buffered { pieces, trailers, rest: shortfall.map(|reason| (body, reason)) })
    }

    /// The content in one piece.
    pub fn flatten(&self, content: &StoredBody) -> Result<Bytes, NoCacheReason> {
        match content.pieces().ok_or(NoCacheReason::TooLarge)? {
            [] => Ok(Bytes::new()),
            [only] => Ok(only.clone()),
            pieces => {
                let reservation = self.store.reserve(content.len() + StoredBody::PIECE_OVERHEAD);
                Ok(reservation.ok_or(NoCacheReason::OverBudget)?.hold(pieces.concat()))
            }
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
        match (self.pieces.pop_front(), &mut self.rest) {
            (Some(piece), _) => Poll::Ready(Some(Ok(Frame::data(piece)))),
            (None, Some((rest, _))) => Pin::new(rest).poll_frame(cx),
            (None, None) => Poll::Ready(self.trailers.take().map(|trailers| Ok(Frame::trailers(trailers)))),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.pieces.is_empty() && self.trailers.is_none() && self.rest.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.rest.as_ref().map_or(Some(0), |(rest, _)| rest.size_hint().exact());
        let ahead = || self.pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
        // A stated length would leave HTTP/1 no way to send trailers.
        rest.filter(|_| self.trailers.is_none())
            .map_or_else(SizeHint::default, |rest| SizeHint::with_exact(ahead() + rest))
    }
}
