//! Storing a body that memory cannot hold. Readers that fall behind read from its file, and hold nobody up.

use bytes::Bytes;
use http_body::Body;
use http_body_util::BodyExt;

use super::fill::Fill;
use super::{FillError, FillResult};
use crate::model::{BoxBody, Entry, NoCacheReason, StoredBody};
use crate::store::Spool;

/// Each write is a trip to another thread, so small chunks go together.
const WRITE_AT: usize = 128 * 1024;

impl Fill {
    /// A file for the body, if there is a disk that will take it.
    pub(super) async fn spool(&self, entry: &Entry, length: Option<u64>) -> Option<Spool> {
        self.cache().store.spool(entry, length).await
    }

    /// Goes on from what is in the pipe, and `next`. `reason` is why memory could not hold the body.
    pub(super) async fn spill(
        &mut self,
        mut entry: Entry,
        mut spool: Spool,
        (mut next, mut body): (Option<Bytes>, BoxBody),
        mut reason: NoCacheReason,
    ) -> FillResult {
        let pipe = std::sync::Arc::clone(&self.pilot.flight.pipe);
        let (mut unwritten, mut trailers, mut last) = (pipe.chunks(), None, None);
        let mut total: u64 = unwritten.iter().map(|chunk| chunk.len() as u64).sum();
        let content = loop {
            let chunk = match next.take() {
                Some(chunk) => chunk,
                None => match body.frame().await.map(|frame| frame.map(|frame| frame.into_data())) {
                    Some(Ok(Ok(chunk))) => chunk,
                    Some(Ok(Err(frame))) => {
                        trailers = frame.into_trailers().ok();
                        continue;
                    }
                    Some(Err(failure)) => return self.cut(failure),
                    None => break async { spool.append(unwritten).await?.finish().await }.await.ok(),
                },
            };
            total += chunk.len() as u64;
            unwritten.push(chunk.clone());
            // A client that has the last byte must find the entry stored.
            if body.size_hint().exact() == Some(0) && last.is_none() {
                last = Some(chunk)
            } else {
                pipe.push(chunk)
            }
            if total > self.cache().store.max_object_in_any_tier() {
                reason = NoCacheReason::TooLarge;
                break None;
            }
            if last.is_none() && unwritten.iter().map(Bytes::len).sum::<usize>() >= WRITE_AT {
                match spool.append(std::mem::take(&mut unwritten)).await {
                    Ok(longer) => spool = longer,
                    Err(_) => break None,
                }
                pipe.leave_to(spool.body());
            }
        };
        match content {
            Some(file) => {
                entry.content = StoredBody::OnDisk(file);
                self.finish(entry, last, trailers, None).await
            }
            None => {
                self.give_up_storing(&entry, false, reason);
                last.into_iter().for_each(|last| pipe.push(last));
                self.relay(body).await.and(Err(FillError::Refused(entry.status, reason)))
            }
        }
    }
}
