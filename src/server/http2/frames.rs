//! `FrameTracker` follows the HTTP/2 frames that we write, so that only those of responses count as progress.
//! Otherwise a client could keep an idle or stalled connection open for ever, by making us acknowledge its pings.

/// RFC 9113, 4.1: three bytes of length, the type, the flags and the stream.
const FRAME_HEADER: usize = 9;
const DATA: u8 = 0;
const HEADERS: u8 = 1;

/// Where the bytes written so far end, in the sequence of frames.
#[derive(Default)]
pub struct FrameTracker {
    header: [u8; FRAME_HEADER],
    header_length: usize,
    payload_left: usize,
}

impl FrameTracker {
    /// Moves past `bytes`, and says whether any of them belongs to a response.
    pub fn advance(&mut self, mut bytes: &[u8]) -> bool {
        let mut is_progress = false;
        while let Some((&byte, rest)) = bytes.split_first() {
            if let Some(slot) = self.header.get_mut(self.header_length) {
                *slot = byte;
                self.header_length += 1;
                bytes = rest;
                if self.header_length < FRAME_HEADER {
                    continue;
                }
                let [high, middle, low, ..] = self.header;
                self.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
            }
            let [_, _, _, kind, ..] = self.header;
            is_progress |= matches!(kind, DATA | HEADERS);
            let (payload, rest) = bytes.split_at(self.payload_left.min(bytes.len()));
            self.payload_left -= payload.len();
            bytes = rest;
            if self.payload_left == 0 {
                self.header_length = 0;
            }
        }
        is_progress
    }
}
