//! A [`StoredBody`] is a complete response body, in memory or behind a [`DiskBody`].

use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http_body::Frame;
use http_body_util::StreamBody;

use super::{BoxBody, exactly, whole};

/// A whole stored body.
#[derive(Clone, Debug)]
pub enum StoredBody {
    Contiguous(Bytes),
    Indirect(IndirectBody),
}

/// The kinds of body that are not one buffer. As variants of `StoredBody` they would make every entry larger.
#[derive(Clone, Debug)]
pub enum IndirectBody {
    /// A large body stays in the pieces that it was copied in: joining them would hold it twice.
    Chunked(Arc<[Bytes]>),
    OnDisk(Arc<dyn DiskBody>),
}

/// A body that is on disk alone.
pub trait DiskBody: Debug + Send + Sync {
    fn len(&self) -> u64;
    /// Whether a read has failed.
    fn is_damaged(&self) -> bool;
    fn read(self: Arc<Self>, range: Range<u64>) -> BoxBody;
}

impl Default for StoredBody {
    fn default() -> Self {
        Self::Contiguous(Bytes::new())
    }
}

impl StoredBody {
    /// What a piece costs beyond its bytes.
    pub const PIECE_OVERHEAD: u64 = 64;
    /// An arriving body is copied in pieces of this size. Larger ones, of every length, leave the allocator with
    /// half-empty pages that nothing else fits: tens of megabytes outside the budget.
    pub const MAX_PIECE: usize = 8 * 1024;

    pub fn chunked(pieces: Arc<[Bytes]>) -> Self {
        Self::Indirect(IndirectBody::Chunked(pieces))
    }

    pub fn on_disk(file: Arc<dyn DiskBody>) -> Self {
        Self::Indirect(IndirectBody::OnDisk(file))
    }

    /// `None` if it is not in memory.
    pub fn pieces(&self) -> Option<&[Bytes]> {
        match self {
            Self::Contiguous(bytes) => Some(std::slice::from_ref(bytes)),
            Self::Indirect(IndirectBody::Chunked(pieces)) => Some(pieces),
            Self::Indirect(IndirectBody::OnDisk(_)) => None,
        }
    }

    pub fn len(&self) -> u64 {
        match self {
            Self::Contiguous(bytes) => bytes.len() as u64,
            Self::Indirect(IndirectBody::Chunked(pieces)) => {
                pieces.iter().map(|piece| piece.len() as u64).sum()
            }
            Self::Indirect(IndirectBody::OnDisk(file)) => file.len(),
        }
    }

    pub fn is_damaged(&self) -> bool {
        matches!(self, Self::Indirect(IndirectBody::OnDisk(file)) if file.is_damaged())
    }

    /// The memory that it takes.
    pub fn weight(&self) -> u64 {
        self.pieces().map_or(0, |pieces| self.len() + pieces.len() as u64 * Self::PIECE_OVERHEAD)
    }

    pub fn into_stream(self) -> BoxBody {
        let length = self.len();
        match self {
            Self::Contiguous(bytes) => whole(bytes),
            Self::Indirect(IndirectBody::Chunked(pieces)) => {
                let frames =
                    (0..pieces.len()).map_while(move |at| Some(Ok(Frame::data(pieces.get(at)?.clone()))));
                exactly(length, BoxBody::new(StreamBody::new(futures_util::stream::iter(frames))))
            }
            Self::Indirect(IndirectBody::OnDisk(file)) => exactly(length, file.read(0..length)),
        }
    }
}

/// Bodies on disk are not read to be compared.
impl PartialEq for StoredBody {
    fn eq(&self, other: &Self) -> bool {
        match (self, other, self.pieces().zip(other.pieces())) {
            (Self::Contiguous(ours), Self::Contiguous(theirs), _) => ours == theirs,
            (Self::Indirect(IndirectBody::OnDisk(ours)), Self::Indirect(IndirectBody::OnDisk(theirs)), _) => {
                Arc::ptr_eq(ours, theirs)
            }
            (_, _, Some((ours, theirs))) => {
                self.len() == other.len() && ours.iter().flatten().eq(theirs.iter().flatten())
            }
            _ => false,
        }
    }
}
