//! Finds the values of secret parameters: in a query, in a form, and in the URLs that any text may hold.

use memchr::memmem;

use super::{Span, nested};
use crate::policy::Policy;
use crate::rules::key::body::{is_secret_field, multipart};
use crate::rules::key::{query, secrets};

/// A longer run of characters before `=` is no parameter's name.
const MAX_NAME: usize = 128;
/// The longest head of a multipart part that is read.
const MAX_PART_HEAD: usize = 4096;

/// Whether a parameter, form field or header of this name holds a secret.
pub fn is_secret(policy: &Policy, name: &str) -> bool {
    secrets::is_secret(policy, name) || is_secret_field(name) || policy.redact.has_parameter(name)
}

/// `form` is all of a query or of a URL-encoded form, and begins at `offset` of its text.
pub fn in_form(policy: &Policy, form: &[u8], offset: usize, spans: &mut Vec<Span>) {
    let mut start = offset;
    for pair in form.split(|byte| *byte == b'&') {
        let end = start + pair.len();
        if let Some(equals) = memchr::memchr(b'=', pair) {
            let (name, value) = pair.split_at(equals + 1);
            push_if_secret(policy, name, value, end, spans);
            if memchr::memchr3(b'%', b'{', b'?', value).is_some() {
                nested::in_value(policy, value, end - value.len(), spans);
            }
        }
        start = end + 1;
    }
}

pub fn in_urls(policy: &Policy, text: &[u8], spans: &mut Vec<Span>) {
    let is_in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-_.%[]".contains(byte);
    for equals in memchr::memchr_iter(b'=', text) {
        let (before, after) = text.split_at(equals + 1);
        let name_length = before.iter().rev().skip(1).take(MAX_NAME).take_while(is_in_name).count();
        let name = match before.split_at(equals - name_length) {
            ([.., b'?' | b'&' | b'#'] | [.., b'&', b'a', b'm', b'p', b';'], name) => name,
            // Go writes the `&` in a JSON string like this.
            ([.., b'\\'], [b'u', b'0', b'0', b'2', b'6', name @ ..]) => name,
            _ => continue,
        };
        let mut length = 0;
        loop {
            match after.get(length..).unwrap_or_default() {
                [b'\\', b'/', ..] => length += 2,
                [byte, ..] if byte.is_ascii_graphic() && !b"&#\"'<>\\`;,)".contains(byte) => length += 1,
                _ => break,
            }
        }
        push_if_secret(policy, name, after.get(..length).unwrap_or_default(), equals + 1 + length, spans);
    }
}

/// `name` ends with its `=`, and `value` at `end`.
fn push_if_secret(policy: &Policy, name: &[u8], value: &[u8], end: usize, spans: &mut Vec<Span>) {
    if !value.is_empty() && is_secret(policy, &query::name(&String::from_utf8_lossy(name))) {
        // A `+` that was sent unescaped is far more often part of a token than a space.
        let secret: Vec<u8> = percent_encoding::percent_decode(value).collect();
        spans.push(Span::new(end - value.len()..end, &secret));
    }
}

/// It needs neither the boundary nor the whole body.
pub fn in_multipart(policy: &Policy, text: &[u8], spans: &mut Vec<Span>) {
    let find = |start: usize, needle: &[u8]| Some(start + memmem::find(text.get(start..)?, needle)?);
    let secret_content = |delimiter: usize| {
        let part_start = find(delimiter, b"\r\n")? + 2;
        let part = text.get(part_start..text.len().min(part_start + MAX_PART_HEAD))?;
        if !is_secret(policy, multipart::part_name(part)?) {
            return None;
        }
        let start = find(part_start, b"\r\n\r\n")? + 4;
        // The content may be a PEM key, whose lines also begin with dashes.
        let boundary = text.get(delimiter..part_start - 2)?;
        let end = find(start, &[b"\r\n", boundary].concat()).unwrap_or(text.len());
        Some(Span::new(start..end, text.get(start..end)?))
    };
    let first = text.starts_with(b"--").then_some(0);
    let delimiters = first.into_iter().chain(memmem::find_iter(text, b"\r\n--").map(|at| at + 2));
    spans.extend(delimiters.filter_map(secret_content).filter(|span| !span.range.is_empty()));
}
