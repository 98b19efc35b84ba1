//! [`FileSink`] stores a body that memory cannot hold. Readers that fall behind read from its file, and so hold
//! nobody up.

use bytes::Bytes;

use super::download::Readers;
use crate::cache::body::{BodySource, Copied, Sink};
use crate::model::{Entry, FetchError, NoCacheReason, StoredBody};
use crate::store::{Spool, Store};

/// Each write is a trip to another thread, so chunks are gathered until they are this long.
const WRITE_AT: usize = 128 * 1024;

pub struct FileSink {
    /// `None` once a write has failed.
    spool: Option<Spool>,
    unwritten: Vec<Bytes>,
    length: u64,
    limit: u64,
}

impl FileSink {
    /// `None` if no tier will take the body. `pieces` are its start, which the readers have been sent.
    pub async fn open(store: &Store, entry: &Entry, length: Option<u64>, pieces: Vec<Bytes>) -> Option<Self> {
        let spool = store.spool(entry, length).await?;
        let length = pieces.iter().map(|piece| piece.len() as u64).sum();
        Some(Self { spool: Some(spool), unwritten: pieces, length, limit: store.max_object_in_any_tier() })
    }

    /// Copies the rest of the body. If the file cannot be written, the body is refused for `reason`.
    pub(super) async fn copy_from(
        mut self,
        source: &mut BodySource,
        readers: &mut Readers<'_>,
        reason: NoCacheReason,
    ) -> Result<Result<StoredBody, NoCacheReason>, FetchError> {
        let mut sink = SharingFile { file: &mut self, readers, reason };
        match source.copy_to(&mut sink).await? {
            Copied::Whole => Ok(self.finish().await.ok_or(reason)),
            Copied::Refused(reason) => Ok(Err(reason)),
        }
    }

    async fn flush(&mut self) -> Option<&Spool> {
        let chunks = std::mem::take(&mut self.unwritten);
        self.spool = self.spool.take()?.append(chunks).await.ok();
        self.spool.as_ref()
    }

    async fn finish(mut self) -> Option<StoredBody> {
        self.flush().await;
        self.spool?.finish().await.ok().map(StoredBody::on_disk)
    }
}

/// A file, whose chunks also go to the readers.
struct SharingFile<'a, 'body> {
    file: &'a mut FileSink,
    readers: &'a mut Readers<'body>,
    reason: NoCacheReason,
}

impl Sink for SharingFile<'_, '_> {
    async fn write(&mut self, chunk: &mut Bytes, is_last: bool) -> Result<(), NoCacheReason> {
        self.file.length += chunk.len() as u64;
        if self.file.length > self.file.limit {
            return Err(NoCacheReason::TooLarge);
        }
        let chunk = std::mem::take(chunk);
        self.file.unwritten.push(chunk.clone());
        self.readers.send(chunk, is_last);
        if !is_last && self.file.unwritten.iter().map(Bytes::len).sum::<usize>() >= WRITE_AT {
            let spool = self.file.flush().await.ok_or(self.reason)?;
            self.readers.body.move_to_file(spool.body());
        }
        Ok(())
    }
}
