//! [`MemorySink`], which keeps a body in memory that is counted against the budget.

use bytes::{Buf, Bytes};
use smallvec::SmallVec;

use super::Sink;
use crate::model::{NoCacheReason, Reservation, StoredBody};
use crate::store::Store;

/// A body up to this size is stored in one piece, which a hit sends with one write.
const MAX_JOINED: u64 = 1 << 20;

/// It keeps copies, since each of the upstream's own chunks would pin a whole read buffer.
pub struct MemorySink<'a> {
    store: &'a Store,
    limit: u64,
    length: u64,
    pieces: SmallVec<[Bytes; 1]>,
    room: Room,
    priority: Priority,
}

/// Whether good entries may be evicted to make room for a body.
#[derive(Clone, Copy)]
pub enum Priority {
    MayEvict,
    /// For an error, and for the body of a request, which may wait long for an upstream that is down.
    SpareOnly,
}

impl Priority {
    pub fn reserve(self, store: &Store, bytes: u64) -> Option<Reservation> {
        match self {
            Self::MayEvict => store.reserve(bytes),
            Self::SpareOnly => store.reserve_spare(bytes),
        }
    }
}

/// How the budget comes to count a chunk.
enum Room {
    /// Each piece is reserved as it comes.
    PerPiece,
    /// The whole length was reserved before the first chunk.
    Reserved(Reservation),
    /// The chunks were read ahead, and so are counted copies already.
    Counted,
}

impl<'a> MemorySink<'a> {
    pub fn new(store: &'a Store, limit: u64, priority: Priority) -> Self {
        Self { store, limit, length: 0, pieces: SmallVec::new(), room: Room::PerPiece, priority }
    }

    /// For a response that is to be stored. One of known `length` is refused before any of it is read.
    pub fn for_length(
        store: &'a Store,
        length: Option<u64>,
        priority: Priority,
    ) -> Result<Self, NoCacheReason> {
        let mut sink = Self::new(store, store.max_object(), priority);
        match length {
            Some(length) if length > sink.limit => return Err(NoCacheReason::TooLarge),
            Some(0) | None => {}
            Some(length) => {
                let reservation = priority.reserve(store, length + StoredBody::PIECE_OVERHEAD);
                sink.room = Room::Reserved(reservation.ok_or(NoCacheReason::OverBudget)?);
            }
        }
        Ok(sink)
    }

    /// For a response that is to be stored, and whose body has been read ahead.
    pub fn for_counted(store: &'a Store) -> Self {
        Self { room: Room::Counted, ..Self::new(store, store.max_object(), Priority::MayEvict) }
    }

    /// What it has taken so far.
    pub fn pieces(&self) -> &[Bytes] {
        &self.pieces
    }

    pub fn into_pieces(self) -> Vec<Bytes> {
        self.pieces.into_vec()
    }

    /// The body as it is stored: in one piece if it is small and the budget has room to spare for the copy.
    pub fn into_body(mut self) -> StoredBody {
        if self.pieces.len() <= 1 {
            return StoredBody::Contiguous(self.pieces.pop().unwrap_or_default());
        }
        if self.length <= MAX_JOINED
            && let Some(reservation) = self.store.reserve_free(self.length + StoredBody::PIECE_OVERHEAD)
        {
            return StoredBody::Contiguous(reservation.hold(self.pieces.concat()));
        }
        StoredBody::chunked(self.pieces.into_vec().into())
    }

    fn counted_copy(&mut self, piece: Bytes) -> Option<Bytes> {
        let cost = piece.len() as u64 + StoredBody::PIECE_OVERHEAD;
        match &mut self.room {
            Room::Counted => return Some(piece),
            Room::Reserved(reserved) => match reserved.split(cost) {
                Some(reservation) => return Some(reservation.hold(piece.to_vec())),
                None => self.room = Room::PerPiece,
            },
            Room::PerPiece => {}
        }
        Some(self.priority.reserve(self.store, cost)?.hold(piece.to_vec()))
    }
}

impl Sink for MemorySink<'_> {
    async fn write(&mut self, chunk: &mut Bytes, _is_last: bool) -> Result<(), NoCacheReason> {
        if self.length + chunk.len() as u64 > self.limit {
            return Err(NoCacheReason::TooLarge);
        }
        while !chunk.is_empty() {
            let piece = chunk.slice(..chunk.len().min(StoredBody::MAX_PIECE));
            let copy = self.counted_copy(piece).ok_or(NoCacheReason::OverBudget)?;
            chunk.advance(copy.len());
            self.length += copy.len() as u64;
            self.pieces.push(copy);
        }
        Ok(())
    }
}
