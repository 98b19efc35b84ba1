//! Undoing a content coding, for a client that does not accept it or to look into a body. A `Decoding` gives the
//! body a chunk at a time, once its `Window` has room.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use async_compression::tokio::bufread::{
    BrotliDecoder, DeflateDecoder, GzipDecoder, ZlibDecoder, ZstdDecoder,
};
use bytes::{Bytes, BytesMut};
use futures_util::stream::{BoxStream, try_unfold};
use futures_util::{StreamExt, TryStreamExt};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, StreamBody};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt};
use tokio_util::io::StreamReader;

use super::window::Window;
use crate::model::{BoxBody, Coding, FetchError, FetchErrorKind};

const CHUNK: usize = 32 * 1024;
/// Any body may grow to this size. Past it, one that has grown more than `MAX_GROWTH` times fails.
pub const MAX_DECODED: u64 = 128 << 20;
const MAX_GROWTH: u64 = 200;
/// A body up to this size, while it is still encoded, is expected to fill little of its decoder's window.
pub const MAX_SMALL_BODY: u64 = 64 << 10;
/// A stored body is always ready, so its decoder lets the thread's other connections run after this much.
const YIELD_EVERY: u64 = 256 << 10;
const GZIP_FIRST_BYTE: u8 = 0x1f;
/// Not in RFC 7932. It would let a few bytes claim a gigabyte.
const BROTLI_LARGE_WINDOW: u8 = 0x11;

type Encoded = StreamReader<BoxStream<'static, io::Result<Bytes>>, Bytes>;

/// How far decoding has come. The first byte is needed to choose a decoder.
enum Decoder {
    Start(Coding, Encoded),
    /// One member, which others may follow.
    Gzip(Box<GzipDecoder<Encoded>>),
    Other(Box<dyn AsyncRead + Send + Unpin>),
}

/// `body` with `coding` undone, a chunk at a time.
pub fn decoded(body: BoxBody, coding: Coding) -> BoxBody {
    let is_small = body.size_hint().exact().is_some_and(|length| length <= MAX_SMALL_BODY);
    let consumed = Arc::new(AtomicU64::new(0));
    let count = Arc::clone(&consumed);
    let encoded = body.into_data_stream().map_err(io::Error::other).inspect_ok(move |chunk| {
        count.fetch_add(chunk.len() as u64, Relaxed);
    });
    let decoding = Decoding {
        decoder: Decoder::Start(coding, StreamReader::new(encoded.boxed())),
        progress: Progress { consumed, written: 0, window: Window::new(is_small) },
    };
    let frames = try_unfold(decoding, Decoding::next_frame).map_err(|error| {
        FetchError::new(FetchErrorKind::Incomplete, format!("cannot decode the body: {error}"))
    });
    BoxBody::new(StreamBody::new(frames))
}

struct Decoding {
    decoder: Decoder,
    progress: Progress,
}

struct Progress {
    consumed: Arc<AtomicU64>,
    written: u64,
    window: Window,
}

impl Decoding {
    async fn next_frame(self) -> io::Result<Option<(Frame<Bytes>, Self)>> {
        let Self { decoder, mut progress } = self;
        let Some((chunk, decoder)) = decoder.next_chunk(&mut progress).await? else { return Ok(None) };
        let before = progress.written;
        progress.written += chunk.len() as u64;
        if progress.written > MAX_DECODED.max(progress.consumed.load(Relaxed).saturating_mul(MAX_GROWTH)) {
            return Err(io::Error::other("it is over 128 MiB, and over 200 times its compressed size"));
        }
        if before / YIELD_EVERY != progress.written / YIELD_EVERY {
            tokio::task::yield_now().await;
        }
        Ok(Some((Frame::data(chunk), Self { decoder, progress })))
    }
}

impl Decoder {
    async fn next_chunk(mut self, progress: &mut Progress) -> io::Result<Option<(Bytes, Self)>> {
        loop {
            // Members that are empty give no chunk, and there may be any number of them.
            tokio::task::coop::consume_budget().await;
            self = match self {
                Self::Start(coding, mut encoded) => match peek(&mut encoded).await? {
                    Some(first) => {
                        progress.window.set_size(coding, first);
                        Self::open(coding, first, encoded)?
                    }
                    None => return Ok(None),
                },
                Self::Gzip(mut member) => {
                    if let Some(chunk) = read(&mut member).await? {
                        return Ok(Some((chunk, Self::Gzip(member))));
                    }
                    let mut rest = member.into_inner();
                    // Whatever else follows a member is padding, as it is to browsers.
                    if peek(&mut rest).await? != Some(GZIP_FIRST_BYTE) {
                        return Ok(None);
                    }
                    Self::Start(Coding::Gzip, rest)
                }
                Self::Other(mut decoder) => {
                    progress.window.wait_for_room(progress.written).await?;
                    return Ok(read(&mut decoder).await?.map(|chunk| (chunk, Self::Other(decoder))));
                }
            };
        }
    }

    fn open(coding: Coding, first: u8, encoded: Encoded) -> io::Result<Self> {
        Ok(Self::Other(match coding {
            Coding::Gzip => return Ok(Self::Gzip(Box::new(GzipDecoder::new(encoded)))),
            // Some servers leave the zlib wrapper out (RFC 9110, 8.4.1.2). No encoder starts like it.
            Coding::Deflate if first & 0x8f == 0x08 => Box::new(ZlibDecoder::new(encoded)),
            Coding::Deflate => Box::new(DeflateDecoder::new(encoded)),
            Coding::Brotli if first & 0x7f == BROTLI_LARGE_WINDOW => {
                return Err(io::Error::other("its Brotli window is over 16 MiB"));
            }
            Coding::Brotli => Box::new(BrotliDecoder::new(encoded)),
            Coding::Zstd => {
                let mut decoder = ZstdDecoder::new_for_http(encoded);
                decoder.multiple_members(true);
                Box::new(decoder)
            }
        }))
    }
}

async fn peek(encoded: &mut Encoded) -> io::Result<Option<u8>> {
    Ok(encoded.fill_buf().await?.first().copied())
}

async fn read(decoder: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<Bytes>> {
    let mut chunk = BytesMut::with_capacity(CHUNK);
    Ok((decoder.read_buf(&mut chunk).await? > 0).then(|| chunk.freeze()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::whole;

    /// A Zstandard frame (RFC 8878, 3.1.1) of `blocks` runs of 128 KiB, each written in four bytes.
    fn runs(window_log: u8, blocks: usize) -> Vec<u8> {
        let head = [0x28, 0xb5, 0x2f, 0xfd, 0, (window_log - 10) << 3];
        [&head[..], &[0x02, 0, 0x10, b'x'].repeat(blocks - 1), &[0x03, 0, 0x10, b'x']].concat()
    }

    async fn length(body: Vec<u8>, coding: Coding) -> Result<u64, FetchError> {
        let chunks = decoded(whole(body.into()), coding).into_data_stream();
        chunks.try_fold(0, async |sum, chunk| Ok(sum + chunk.len() as u64)).await
    }

    #[tokio::test]
    async fn past_128_mib_a_body_must_be_in_proportion() {
        assert_eq!(length(runs(17, 1024), Coding::Zstd).await.unwrap(), 128 << 20);
        assert!(length(runs(17, 1025), Coding::Zstd).await.unwrap_err().detail.contains("200 times"));
        let skippable_mebibyte = [&[0x50, 0x2a, 0x4d, 0x18, 0, 0, 0x10, 0][..], &vec![0; 1 << 20]].concat();
        let in_proportion = [skippable_mebibyte, runs(17, 1025)].concat();
        assert_eq!(length(in_proportion, Coding::Zstd).await.unwrap(), 1025 << 17);
    }

    #[tokio::test]
    async fn windows_are_those_of_http() {
        assert_eq!(length(runs(23, 1), Coding::Zstd).await.unwrap(), 1 << 17);
        length(runs(24, 1), Coding::Zstd).await.unwrap_err();
        assert_eq!(length(vec![0x3f], Coding::Brotli).await.unwrap(), 0, "empty, with a window of 16 MiB");
        assert!(length(vec![0x11, 0xde], Coding::Brotli).await.unwrap_err().detail.contains("window"));
    }
}
