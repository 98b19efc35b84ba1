//! A Brotli or Zstandard decoder keeps a [`Window`] of its latest output, which can take 16 MiB. The windows of the
//! process share a fixed amount of memory, and a decoder waits until its own fits.

use std::io;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::model::Coding;

const MAX_WINDOWS: usize = 24 << 20;
/// RFC 9659.
const ZSTD_WINDOW: u32 = 8 << 20;
/// A small body is decoded this far without waiting, so that slow readers of large bodies do not hold it up.
const UNCOUNTED_OUTPUT: u64 = 256 << 10;
/// Longer than a client may stall, so a wait outlasts the clients that have stopped reading.
const WAIT_TIMEOUT: Duration = Duration::from_secs(90);

static WINDOWS: Semaphore = Semaphore::const_new(MAX_WINDOWS);

pub struct Window {
    size: u32,
    /// How much may be decoded before the window is counted.
    uncounted: u64,
    room: Option<SemaphorePermit<'static>>,
}

impl Window {
    pub fn new(is_small_body: bool) -> Self {
        Self { size: 0, uncounted: if is_small_body { UNCOUNTED_OUTPUT } else { 0 }, room: None }
    }

    pub fn set_size(&mut self, coding: Coding, first_byte: u8) {
        self.size = size(coding, first_byte);
    }

    /// Waits until the decoder may go on after `written` bytes of output.
    pub async fn wait_for_room(&mut self, written: u64) -> io::Result<()> {
        if self.room.is_some() || self.size == 0 || written < self.uncounted {
            return Ok(());
        }
        let Ok(Ok(room)) = tokio::time::timeout(WAIT_TIMEOUT, WINDOWS.acquire_many(self.size)).await else {
            return Err(io::Error::other("too many other bodies are being decoded"));
        };
        self.room = Some(room);
        Ok(())
    }
}

/// How many bytes a decoder's window takes, for a body that begins with `first_byte`.
pub fn size(coding: Coding, first_byte: u8) -> u32 {
    match coding {
        Coding::Brotli => 1 << brotli_window_bits(first_byte),
        Coding::Zstd => ZSTD_WINDOW,
        // Their 32 KiB are less than a connection's own buffers.
        Coding::Gzip | Coding::Deflate => 0,
    }
}

/// RFC 7932, 9.1. The windows below 18 bits all count as 17.
fn brotli_window_bits(first_byte: u8) -> u8 {
    if first_byte & 1 == 0 { 16 } else { 17 + ((first_byte >> 1) & 7) }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn past_24_mib_only_small_bodies_are_decoded() {
        let window = |is_small_body| {
            let mut window = Window::new(is_small_body);
            window.set_size(Coding::Brotli, 0x0f);
            window
        };
        let all = WINDOWS.acquire_many(MAX_WINDOWS as u32).await.unwrap();
        assert_eq!(window(false).size, 16 << 20);
        assert!(window(false).wait_for_room(0).now_or_never().is_none());
        assert!(window(true).wait_for_room(0).now_or_never().is_some());
        assert!(window(true).wait_for_room(UNCOUNTED_OUTPUT).now_or_never().is_none());
        drop(all);
        window(false).wait_for_room(0).await.unwrap();
    }
}
