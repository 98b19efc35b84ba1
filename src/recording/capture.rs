//! An exchange as it was sent, secrets included: a [`RawRequest`] and a [`RawResponse`].
//!
//! A [`Collector`] gathers a [`RawBody`]. A large one goes to a file without a name, so that no secret can be found
//! on disk, even after a crash.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::try_unfold;
use http::{HeaderMap, Method, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};

use super::model::Headers;
use crate::model::{BoxBody, FetchError, FetchErrorKind, exactly, whole};
use crate::policy::{Policy, Upstream};

/// A larger body is kept in a file of its own.
pub const MAX_INLINE_BODY: usize = 1 << 20;
/// A larger body is refused, so that an endless stream cannot fill the disk.
const MAX_BODY: u64 = 4 << 30;
/// The size of one read from a file.
pub const CHUNK: usize = 256 * 1024;

pub struct RawRequest {
    pub upstream: Arc<Upstream>,
    pub policy: Arc<Policy>,
    /// Set only for a host that `intercept_hosts` adds to the upstream.
    pub host: Option<String>,
    pub method: Method,
    pub target: String,
    pub headers: Headers,
    /// Without its content coding.
    pub body: RawBody,
}

pub struct RawResponse {
    pub status: StatusCode,
    pub headers: Headers,
    /// Without its content coding.
    pub body: RawBody,
    pub truncated: bool,
}

#[derive(Clone)]
pub enum RawBody {
    Memory(Bytes),
    Spooled { file: Arc<File>, length: u64 },
}

impl RawBody {
    pub fn is_spooled(&self) -> bool {
        matches!(self, Self::Spooled { .. })
    }

    pub fn into_stream(self) -> BoxBody {
        match self {
            Self::Memory(bytes) => whole(bytes),
            Self::Spooled { file, length } => stream_file(file, length),
        }
    }
}

/// A copy that does not keep the connection's read buffer alive.
pub fn copy_headers(headers: &HeaderMap) -> Headers {
    let fields =
        headers.iter().map(|(name, value)| (name.clone(), String::from_utf8_lossy(value.as_bytes()).into()));
    Headers::new(fields.collect())
}

/// The memory that these parts of a message take.
pub fn weight(headers: &Headers, body: &RawBody) -> usize {
    let fields = headers.0.iter().map(|field| size_of_val(field) + field.0.as_str().len() + field.1.len());
    let content = match body {
        RawBody::Memory(bytes) => bytes.len(),
        // This also bounds the number of open files.
        RawBody::Spooled { .. } => MAX_INLINE_BODY,
    };
    fields.sum::<usize>() + content
}

#[derive(Default)]
pub struct Collector {
    buffer: Vec<u8>,
    file: Option<Arc<File>>,
    length: u64,
}

impl Collector {
    pub async fn collect(mut body: BoxBody) -> Result<RawBody, FetchError> {
        let mut collector = Self::default();
        while let Some(frame) = body.frame().await {
            if let Some(chunk) = frame?.data_ref() {
                collector.push(chunk).await.map_err(file_error)?;
            }
        }
        collector.finish().map_err(file_error)
    }

    pub async fn push(&mut self, chunk: &[u8]) -> io::Result<()> {
        if self.length + chunk.len() as u64 > MAX_BODY {
            return Err(io::Error::other("the body is over 4 GiB"));
        }
        self.buffer.extend_from_slice(chunk);
        self.length += chunk.len() as u64;
        if self.buffer.len() <= MAX_INLINE_BODY {
            return Ok(());
        }
        let file = match &self.file {
            Some(file) => Arc::clone(file),
            None => Arc::clone(self.file.insert(Arc::new(tempfile::tempfile()?))),
        };
        let buffer = std::mem::take(&mut self.buffer);
        tokio::task::spawn_blocking(move || (&*file).write_all(&buffer)).await?
    }

    pub fn finish(self) -> io::Result<RawBody> {
        let Some(file) = self.file else { return Ok(RawBody::Memory(self.buffer.into_boxed_slice().into())) };
        // A push that was cancelled may still be writing before this place.
        file.write_all_at(&self.buffer, self.length - self.buffer.len() as u64)?;
        Ok(RawBody::Spooled { file, length: self.length })
    }
}

/// Reads a file from its start, and leaves the position that other readers share as it is.
pub struct FileReader<'a> {
    file: &'a File,
    offset: u64,
}

impl<'a> FileReader<'a> {
    pub fn new(file: &'a File) -> Self {
        Self { file, offset: 0 }
    }
}

impl Read for FileReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

pub fn stream_file(file: Arc<File>, length: u64) -> BoxBody {
    let chunks = try_unfold(0, move |offset: u64| {
        let file = Arc::clone(&file);
        async move {
            let mut chunk = vec![0; (length - offset).min(CHUNK as u64) as usize];
            if chunk.is_empty() {
                return Ok(None);
            }
            let next = offset + chunk.len() as u64;
            let reading =
                tokio::task::spawn_blocking(move || file.read_exact_at(&mut chunk, offset).map(|()| chunk));
            let chunk = reading.await.map_err(io::Error::other).flatten().map_err(file_error)?;
            Ok(Some((Frame::data(Bytes::from(chunk)), next)))
        }
    });
    exactly(length, BoxBody::new(StreamBody::new(chunks)))
}

pub fn file_error(error: io::Error) -> FetchError {
    FetchError::new(FetchErrorKind::Internal, format!("cannot use the file of a large body: {error}"))
}
