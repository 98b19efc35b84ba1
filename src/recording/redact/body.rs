//! Redacts a body, and gives it the form in which it is written.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header};
use memchr::memmem;
use serde_json::value::RawValue;

use super::json::JsonScanner;
use super::{Namer, Redactor, Span, parameters};
use crate::http::fields;
use crate::recording::capture::{CHUNK, FileReader, RawBody};
use crate::recording::files::json_text;
use crate::recording::model::{Body, BodyFile};
use crate::rules::key::body::{Format, multipart};

/// Stands for every secret in a large body. It has no number, so the body's digest depends on nothing else.
const UNNUMBERED: &str = "__redacted__";
/// Replaces the boundary of a large multipart request.
const BOUNDARY: &str = "staleway-boundary";
/// Each piece of a large body is searched together with this much of the next, so that no secret is cut in two.
const OVERLAP: usize = 64 * 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Request,
    Response,
    /// A 206, whose bytes must stay where its `Content-Range` says.
    PartialResponse,
}

impl Redactor<'_> {
    pub(super) fn body(
        &self,
        body: &RawBody,
        content_type: &str,
        direction: Direction,
        name: Namer<'_>,
    ) -> io::Result<Body> {
        match body {
            RawBody::Memory(bytes) => {
                let redacted = super::replace(bytes, self.spans_in_memory(bytes, content_type), name);
                Ok(classify(redacted.into(), content_type, direction))
            }
            RawBody::Spooled { file, length } => {
                let mut spans = self.spans_in_file(file, *length, content_type)?;
                if let (Some(Format::Multipart { boundary }), Direction::Request) =
                    (Format::from_content_type(content_type), direction)
                {
                    spans.extend(boundaries(file, *length, &boundary)?);
                }
                Ok(Body::File(copy_redacted(file, spans)?))
            }
        }
    }

    pub(super) fn body_spans(&self, body: &RawBody, content_type: &str) -> io::Result<Vec<Span>> {
        match body {
            RawBody::Memory(bytes) => Ok(self.spans_in_memory(bytes, content_type)),
            RawBody::Spooled { file, length } => self.spans_in_file(file, *length, content_type),
        }
    }

    fn spans_in_memory(&self, text: &[u8], content_type: &str) -> Vec<Span> {
        let mut spans = Vec::new();
        if may_hold_json(content_type) {
            let mut scanner = JsonScanner::new(self.policy, self.known);
            scanner.feed(text, &mut spans);
            scanner.finish(&mut spans);
        }
        self.find_in_piece(text, content_type, &mut spans);
        spans
    }

    fn spans_in_file(&self, file: &File, length: u64, content_type: &str) -> io::Result<Vec<Span>> {
        let mut spans = Vec::new();
        let mut scanner = may_hold_json(content_type).then(|| JsonScanner::new(self.policy, self.known));
        let in_pieces = search_file(file, length, |piece, found| {
            if let Some(scanner) = &mut scanner {
                scanner.feed(piece.get(..CHUNK).unwrap_or(piece), &mut spans);
            }
            self.find_in_piece(piece, content_type, found);
        })?;
        if let Some(scanner) = scanner {
            scanner.finish(&mut spans);
        }
        spans.extend(in_pieces);
        Ok(spans)
    }

    fn find_in_piece(&self, text: &[u8], content_type: &str, spans: &mut Vec<Span>) {
        if is_form(text, content_type) {
            parameters::in_form(self.policy, text.trim_ascii_end(), 0, spans);
        } else if may_hold_json(content_type) {
            parameters::in_urls(self.policy, text, spans);
        }
        if media_type(content_type).starts_with("multipart/") {
            parameters::in_multipart(self.policy, text, spans);
        }
        self.known.find(text, spans);
    }
}

fn media_type(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

/// In enough bytes of a picture or an archive, some would look like a secret field by chance.
fn may_hold_json(content_type: &str) -> bool {
    let media_type = media_type(content_type);
    let is_binary = ["image/", "audio/", "video/", "font/"].iter().any(|kind| media_type.starts_with(kind))
        || ["zip", "pdf", "protobuf", "wasm"].iter().any(|kind| media_type.ends_with(kind));
    !is_binary
}

/// curl labels JSON as a form by default, and some OAuth servers label a form as text.
fn is_form(text: &[u8], content_type: &str) -> bool {
    match &*media_type(content_type) {
        "application/x-www-form-urlencoded" => {
            !matches!(text.trim_ascii_start().first(), Some(b'{' | b'[' | b'<'))
        }
        "" | "text/plain" | "text/html" => {
            text.trim_ascii_end().iter().all(|byte| byte.is_ascii_graphic() && !b"\"<".contains(byte))
        }
        _ => false,
    }
}

fn classify(bytes: Bytes, content_type: &str, direction: Direction) -> Body {
    let media_type = media_type(content_type);
    if bytes.is_empty() || direction == Direction::PartialResponse {
        return Body::Plain(bytes);
    }
    if media_type == "text/event-stream" {
        return Body::Events(split(&bytes, |line| line.trim_ascii().is_empty()));
    }
    if is_json_sequence(content_type) {
        return Body::Events(split(&bytes, |_| true));
    }
    // The parameters of a JSON or form type do not change how it is written down.
    let format = Format::from_content_type(content_type).or_else(|| Format::from_content_type(&media_type));
    match (format, direction) {
        (Some(Format::Json), _) if serde_json::from_slice::<&RawValue>(&bytes).is_ok() => {
            Body::Json(json_text::compact(&bytes).into())
        }
        (Some(Format::Form), Direction::Request) if str::from_utf8(&bytes).is_ok() => Body::Form(bytes),
        (Some(Format::Multipart { boundary }), Direction::Request) => {
            match multipart::parts(&bytes, &boundary) {
                Some(parts) => Body::Multipart(parts.iter().map(|part| bytes.slice_ref(part.raw)).collect()),
                None => Body::Plain(bytes),
            }
        }
        _ => Body::Plain(bytes),
    }
}

fn is_json_sequence(content_type: &str) -> bool {
    let Ok(value) = HeaderValue::from_str(content_type) else { return false };
    fields::is_json_sequence(&HeaderMap::from_iter([(header::CONTENT_TYPE, value)]))
}

/// Cuts a stream after each line that ends an event.
fn split(stream: &Bytes, ends_event: fn(&[u8]) -> bool) -> Vec<Bytes> {
    let mut events = Vec::new();
    let mut start = 0;
    let mut end = 0;
    for line in stream.split_inclusive(|byte| *byte == b'\n') {
        end += line.len();
        if ends_event(line) || end == stream.len() {
            events.push(stream.slice(start..end));
            start = end;
        }
    }
    events
}

/// Calls `search` on each piece of a file, and gives the spans that it found by their place in the file.
fn search_file(
    file: &File,
    length: u64,
    mut search: impl FnMut(&[u8], &mut Vec<Span>),
) -> io::Result<Vec<Span>> {
    let mut spans = Vec::new();
    let mut piece = Vec::new();
    for offset in (0..length).step_by(CHUNK) {
        piece.resize((length - offset).min((CHUNK + OVERLAP) as u64) as usize, 0);
        file.read_exact_at(&mut piece, offset)?;
        let mut found = Vec::new();
        search(&piece, &mut found);
        // A span that reaches the end of the overlap may be cut short. The next piece has all of it.
        let is_last = piece.len() < CHUNK + OVERLAP;
        for mut span in
            found.into_iter().filter(|it| is_last || it.range.start < CHUNK || it.range.end < piece.len())
        {
            span.range = span.range.start + offset as usize..span.range.end + offset as usize;
            spans.push(span);
        }
    }
    Ok(spans)
}

/// Spans with no secret, which stand for a multipart boundary.
fn boundaries(file: &File, length: u64, boundary: &str) -> io::Result<Vec<Span>> {
    search_file(file, length, |piece, found| {
        found.extend(memmem::find_iter(piece, boundary).map(|at| Span::new(at..at + boundary.len(), b"")));
    })
}

fn copy_redacted(file: &File, spans: Vec<Span>) -> io::Result<BodyFile> {
    let copy = tempfile::tempfile()?;
    let mut writer = BufWriter::new(&copy);
    let mut reader = io::BufReader::with_capacity(CHUNK, FileReader::new(file));
    let mut copied = 0;
    for span in super::merge(spans) {
        io::copy(&mut reader.by_ref().take((span.range.start - copied) as u64), &mut writer)?;
        io::copy(&mut reader.by_ref().take(span.range.len() as u64), &mut io::sink())?;
        writer
            .write_all(span.quoted(if span.secret.is_empty() { BOUNDARY } else { UNNUMBERED }).as_bytes())?;
        copied = span.range.end;
    }
    io::copy(&mut reader, &mut writer)?;
    writer.flush()?;
    drop(writer);
    let digest = blake3::Hasher::new().update_reader(FileReader::new(&copy))?.finalize();
    Ok(BodyFile::Pending { file: Arc::new(copy), digest })
}
