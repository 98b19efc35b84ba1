//! Replaces secrets by placeholders.
//!
//! A value is secret because of where it stands: in a credential header, a cookie, a secret parameter or a secret
//! field. [`KnownSecrets`] learns those values, and finds the long ones in any other place. A [`Redactor`] collects
//! both kinds as [`Span`]s and replaces them, and a test's [`Numbering`] names the placeholders.

mod body;
mod headers;
mod json;
mod known;
mod nested;
mod parameters;

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use self::body::Direction;
pub use self::known::KnownSecrets;
use super::capture::{RawBody, RawRequest, RawResponse};
use super::matching::variables::{self, Kind};
use super::model::{Headers, Request, Response};
use crate::policy::Policy;

/// Gives the placeholder of a secret.
type Namer<'a> = &'a mut dyn FnMut(&[u8]) -> String;

/// A place in a text where a secret stands.
pub struct Span {
    range: Range<usize>,
    /// Without the escapes that it has there.
    secret: Vec<u8>,
    /// It is a JSON number.
    needs_quotes: bool,
}

/// Numbers the secrets of one test by first use.
#[derive(Default)]
pub struct Numbering {
    placeholders: HashMap<blake3::Hash, String>,
}

pub struct Redactor<'a> {
    pub policy: &'a Policy,
    pub known: &'a KnownSecrets,
}

impl Numbering {
    /// `kind` says who has the secret, should this be its first use.
    pub fn placeholder(&mut self, secret: &[u8], kind: Kind) -> String {
        if variables::is_placeholder(secret) {
            return String::from_utf8_lossy(secret).into();
        }
        let next = self.placeholders.len() + 1;
        self.placeholders.entry(blake3::hash(secret)).or_insert_with(|| kind.placeholder(next, "")).clone()
    }

    pub fn count(&self) -> usize {
        self.placeholders.len()
    }
}

impl Redactor<'_> {
    pub fn request(&self, raw: &RawRequest, numbering: &mut Numbering) -> io::Result<Request> {
        let name = &mut |secret: &[u8]| numbering.placeholder(secret, Kind::Sent);
        Ok(Request {
            upstream: raw.upstream.name.to_string(),
            host: raw.host.clone(),
            method: raw.method.clone(),
            headers: self.headers(headers::matched_on(raw), name),
            target: replace_in_text(&raw.target, self.target_spans(&raw.target), name),
            body: self.body(&raw.body, content_type(&raw.headers), Direction::Request, name)?,
        })
    }

    pub fn response(&self, raw: &RawResponse, numbering: &mut Numbering) -> io::Result<Response> {
        let name = &mut |secret: &[u8]| numbering.placeholder(secret, Kind::Received);
        let is_partial = raw.status == http::StatusCode::PARTIAL_CONTENT;
        let direction = if is_partial { Direction::PartialResponse } else { Direction::Response };
        Ok(Response {
            status: raw.status,
            headers: self.headers(headers::replayed(raw), name),
            body: self.body(&raw.body, content_type(&raw.headers), direction, name)?,
            truncated: raw.truncated,
        })
    }

    /// Any text, such as a test's name, without the secrets that are known.
    pub fn text(&self, text: &str) -> String {
        let mut spans = Vec::new();
        self.known.find(text.as_bytes(), &mut spans);
        replace_in_text(text, spans, &mut |_| "secret".into())
    }

    fn headers(&self, headers: Headers, name: Namer<'_>) -> Headers {
        let mut redacted = Vec::new();
        for (header, value) in headers.0 {
            let value = replace_in_text(&value, self.header_spans(header.as_str(), &value), name);
            redacted.push((header, value));
        }
        Headers(redacted)
    }

    fn target_spans(&self, target: &str) -> Vec<Span> {
        let mut spans = Vec::new();
        if let Some((path, query)) = target.split_once('?') {
            parameters::in_form(self.policy, query.as_bytes(), path.len() + 1, &mut spans);
        }
        self.known.find(target.as_bytes(), &mut spans);
        spans
    }
}

/// The values that a message shows to be secret, also in the headers that are not written. A response has no target.
pub fn secrets_of(
    policy: &Policy,
    target: &str,
    headers: &Headers,
    body: &RawBody,
) -> io::Result<Vec<Vec<u8>>> {
    let redactor = Redactor { policy, known: &KnownSecrets::default() };
    let mut spans = redactor.target_spans(target);
    spans.extend(redactor.body_spans(body, content_type(headers))?);
    let mut secrets = Vec::new();
    for (name, value) in &headers.0 {
        spans.extend(redactor.header_spans(name.as_str(), value));
        secrets.extend(headers::inner_secrets(policy, name.as_str(), value));
    }
    secrets.extend(spans.into_iter().map(|span| span.secret));
    Ok(secrets)
}

fn content_type(headers: &Headers) -> &str {
    headers.get("content-type").unwrap_or_default()
}

impl Span {
    fn new(range: Range<usize>, secret: &[u8]) -> Self {
        Self { range, secret: secret.into(), needs_quotes: false }
    }

    fn quoted(&self, placeholder: &str) -> String {
        if self.needs_quotes { format!("\"{placeholder}\"") } else { placeholder.into() }
    }
}

/// Sorts spans, and joins those that overlap, so that no part of either secret is left.
fn merge(mut spans: Vec<Span>) -> Vec<Span> {
    spans.sort_by_key(|span| (span.range.start, std::cmp::Reverse(span.range.end)));
    let mut merged: Vec<Span> = Vec::new();
    for span in spans {
        match merged.last_mut() {
            Some(last) if span.range.start < last.range.end => {
                last.range.end = last.range.end.max(span.range.end)
            }
            _ => merged.push(span),
        }
    }
    merged
}

fn replace(text: &[u8], spans: Vec<Span>, name: Namer<'_>) -> Vec<u8> {
    let mut output = Vec::with_capacity(text.len());
    let mut copied = 0;
    for span in merge(spans) {
        output.extend_from_slice(text.get(copied..span.range.start).unwrap_or_default());
        output.extend_from_slice(span.quoted(&name(&span.secret)).as_bytes());
        copied = span.range.end;
    }
    output.extend_from_slice(text.get(copied..).unwrap_or_default());
    output
}

fn replace_in_text(text: &str, spans: Vec<Span>, name: Namer<'_>) -> String {
    String::from_utf8_lossy(&replace(text.as_bytes(), spans, name)).into()
}
