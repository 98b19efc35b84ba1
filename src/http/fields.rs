//! The syntax that header fields share (RFC 9110, 5.6), on bytes: one stray byte must not hide a whole line.

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName};

/// They tell where a request came from, and are added only as it goes upstream.
pub const ADDRESS_HEADERS: &[&str] = &["forwarded", "x-forwarded-for", "via", "cdn-loop"];

/// The trimmed, non-empty parts of `line` between separators that stand outside quotes.
pub fn split(line: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    // A quote that never closes is taken as text, so that it cannot swallow a later `private`.
    let heeds_quotes = line.contains(&b'"')
        && line.iter().fold(Quoting::Outside, |state, &byte| state.after(byte)) == Quoting::Outside;
    let mut state = Quoting::Outside;
    line.split(move |&byte| {
        if heeds_quotes {
            state = state.after(byte);
        }
        byte == separator && state == Quoting::Outside
    })
    .map(<[u8]>::trim_ascii)
    .filter(|member| !member.is_empty())
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Quoting {
    Outside,
    Inside,
    Escaping,
}

impl Quoting {
    fn after(self, byte: u8) -> Self {
        match (self, byte) {
            (Self::Outside, b'"') | (Self::Escaping, _) => Self::Inside,
            (Self::Inside, b'"') => Self::Outside,
            (Self::Inside, b'\\') => Self::Escaping,
            _ => self,
        }
    }
}

/// The members of a list field, over all of its lines.
pub fn members(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(|line| split(line.as_bytes(), b','))
}

pub fn has_member(headers: &HeaderMap, name: impl AsHeaderName, wanted: &str) -> bool {
    members(headers, name).any(|member| member.eq_ignore_ascii_case(wanted.as_bytes()))
}

pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let (before, rest) = text.split_at(memchr::memchr(separator, text)?);
    Some((before, rest.get(1..)?))
}

/// `name=value` or a bare `name`. The value loses its quotes.
pub fn parameter(member: &[u8]) -> (&[u8], Option<&[u8]>) {
    let Some((name, value)) = split_once(member, b'=') else { return (member, None) };
    let unquoted = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
    (name.trim_ascii(), Some(unquoted.unwrap_or(value)))
}

/// Digits alone. A number too large to hold becomes the largest.
pub fn number(text: &[u8]) -> Option<u64> {
    let add = |total: u64, digit: &u8| total.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
    if text.is_empty() || !text.iter().all(u8::is_ascii_digit) {
        return None;
    }
    Some(text.iter().fold(0, add))
}

/// A member such as `gzip;q=0.5` as its name and its weight in thousandths.
pub fn weighted(member: &[u8]) -> (&[u8], u16) {
    let Some((name, parameters)) = split_once(member, b';') else { return (member, 1000) };
    let weight = split(parameters, b';')
        .map(parameter)
        .find(|(name, _)| name.eq_ignore_ascii_case(b"q"))
        .and_then(|(_, value)| std::str::from_utf8(value?).ok()?.trim().parse::<f32>().ok());
    (name.trim_ascii(), (weight.unwrap_or(1.0).clamp(0.0, 1.0) * 1000.0).round() as u16)
}

fn media_type(headers: &HeaderMap) -> &[u8] {
    let content_type = headers.get(header::CONTENT_TYPE);
    content_type.and_then(|value| split(value.as_bytes(), b';').next()).unwrap_or_default()
}

pub fn is_media_type(headers: &HeaderMap, wanted: &str) -> bool {
    media_type(headers).eq_ignore_ascii_case(wanted.as_bytes())
}

pub fn is_json(headers: &HeaderMap) -> bool {
    let own = media_type(headers).to_ascii_lowercase();
    own == b"application/json" || own.ends_with(b"+json")
}

pub fn is_event_stream(headers: &HeaderMap) -> bool {
    is_media_type(headers, "text/event-stream")
}

/// Whether the body may never end.
pub fn is_endless(headers: &HeaderMap) -> bool {
    let own = media_type(headers);
    own.eq_ignore_ascii_case(b"text/event-stream") || own.eq_ignore_ascii_case(b"multipart/x-mixed-replace")
}

/// Whether the body is a sequence of JSON values, which may be a live feed as well as a file.
pub fn is_json_sequence(headers: &HeaderMap) -> bool {
    const SUBTYPES: [&str; 10] = [
        "ndjson",
        "jsonl",
        "jsonlines",
        "json-lines",
        "json-seq",
        "jsonseq",
        "ldjson",
        "json-stream",
        "stream+json",
        "nd-json",
    ];
    let Some((_, subtype)) = split_once(media_type(headers), b'/') else { return false };
    let subtype = subtype.strip_prefix(b"x-").or(subtype.strip_prefix(b"X-")).unwrap_or(subtype);
    // Kubernetes marks its watches with a parameter.
    let mut parameters =
        headers.get(header::CONTENT_TYPE).into_iter().flat_map(|it| split(it.as_bytes(), b';'));
    SUBTYPES.iter().any(|known| has_subtype(subtype, known))
        || parameters.any(|parameter| parameter.eq_ignore_ascii_case(b"stream=watch"))
}

/// Whether the body must reach its client as it arrives.
pub fn is_stream(headers: &HeaderMap) -> bool {
    is_endless(headers) || is_json_sequence(headers)
}

/// Whether the body is one JSON value, or a sequence of them.
pub fn is_json_text(headers: &HeaderMap) -> bool {
    is_json(headers) || is_media_type(headers, "text/json") || is_json_sequence(headers)
}

/// Whether `subtype` is `wanted`, or has it as its suffix, as `geo+json` has `json`.
fn has_subtype(subtype: &[u8], wanted: &str) -> bool {
    let Some(start) = subtype.len().checked_sub(wanted.len()) else { return false };
    let (before, end) = subtype.split_at(start);
    end.eq_ignore_ascii_case(wanted.as_bytes()) && matches!(before.last(), None | Some(b'+'))
}

pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authentication-info"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// Whether this `Authorization` logs in the connection that it is sent on, and not just its request.
pub fn is_connection_login(authorization: &http::HeaderValue) -> bool {
    let scheme = authorization.as_bytes().split(u8::is_ascii_whitespace).next().unwrap_or_default();
    scheme.eq_ignore_ascii_case(b"ntlm") || scheme.eq_ignore_ascii_case(b"negotiate")
}

pub fn is_address_header(name: &HeaderName) -> bool {
    ADDRESS_HEADERS.contains(&name.as_str())
}

pub fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: smallvec::SmallVec<[HeaderName; 4]> =
        headers.keys().filter(|name| unwanted(name)).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}

/// Removes what concerns one connection alone (RFC 9110, 7.6.1).
pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let mut unwanted = smallvec::SmallVec::<[HeaderName; 4]>::new();
    for (name, value) in headers.iter().filter(|(name, _)| is_hop_by_hop(name)) {
        unwanted.push(name.clone());
        if name == header::TRANSFER_ENCODING {
            // Beside a transfer coding, a length means nothing.
            unwanted.push(header::CONTENT_LENGTH);
        } else if name == header::CONNECTION && !value.as_bytes().eq_ignore_ascii_case(b"keep-alive") {
            unwanted.extend(split(value.as_bytes(), b',').flat_map(HeaderName::from_bytes));
        }
    }
    for name in &unwanted {
        headers.remove(name);
    }
}

/// Whether a header of this name makes some servers take the request for one of another method.
pub fn is_method_override(name: &str) -> bool {
    matches!(name, "x-http-method-override" | "x-http-method" | "x-method-override")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::header_map as headers;

    fn parts(line: &str) -> Vec<&str> {
        split(line.as_bytes(), b',').map(|part| std::str::from_utf8(part).unwrap()).collect()
    }

    #[test]
    fn commas_split_only_outside_quotes() {
        assert_eq!(parts(r#"a="x, y" ,, b="\", z", c"#), [r#"a="x, y""#, r#"b="\", z""#, "c"]);
    }

    #[test]
    fn an_open_quote_hides_nothing() {
        assert_eq!(parts(r#"a="x, private"#), [r#"a="x"#, "private"]);
        assert_eq!(parts(r#"a="x\y, private"#), [r#"a="x\y"#, "private"]);
        assert_eq!(parts(r#"a="x\", private"#), [r#"a="x\""#, "private"]);
    }

    #[test]
    fn numbers_saturate_and_take_no_sign() {
        assert_eq!(number(b"99999999999999999999999"), Some(u64::MAX));
        assert_eq!([number(b"+1"), number(b"-1"), number(b"1.0"), number(b"")], [None; 4]);
    }

    #[test]
    fn headers_named_by_connection_go_with_it() {
        let mut map =
            headers(&[("connection", "close, X-Hop"), ("x-hop", "1"), ("te", "gzip"), ("x-end", "2")]);
        strip_hop_by_hop(&mut map);
        assert_eq!(map, headers(&[("x-end", "2")]));
    }
}
