//! Pointing the upstream's URLs in a JSON body back at the proxy (`rewrite_body_urls`).
//!
//! A [`UrlRewriter`] takes the body a chunk at a time. It follows only where strings begin and end, and never parses
//! the rest, so every other byte stays as it is.

use super::links;
use crate::policy::Upstream;

/// What may follow the upstream's URL in a string that is rewritten.
const URL_ENDS: [&[u8]; 5] = [b"/", br"\/", b"?", b"#", b"\""];

pub struct UrlRewriter {
    spellings: Vec<Spelling>,
    position: Position,
    /// The start of a string, held back until it is known whether that is the upstream's URL.
    undecided: Vec<u8>,
}

/// One way to write the upstream's URL in JSON, and the proxy's URL written in the same way.
struct Spelling {
    /// The scheme and authority, whose letter case does not count.
    origin: String,
    base_path: String,
    replacement: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    OutsideString,
    StringStart,
    InString,
    AfterBackslash,
}

#[derive(PartialEq, Eq)]
enum Match {
    Yes,
    No,
    /// The text ends before that can be told.
    Undecided,
}

impl UrlRewriter {
    /// `public_origin` is the scheme and host at which the client reaches the proxy.
    pub fn new(upstream: &Upstream, public_origin: &str) -> Self {
        let proxy_url = format!("{public_origin}{}", upstream.mount);
        let mut spellings = Vec::new();
        // A replica or a fallback writes its own URL.
        for (endpoint, _) in upstream.endpoints() {
            let mut origins = vec![links::origin_of(endpoint)];
            if endpoint.authority.port().is_none() {
                origins.push(format!(
                    "{}:{}",
                    links::origin_of(endpoint),
                    if endpoint.tls { 443 } else { 80 }
                ));
            }
            for slash in ["/", r"\/"] {
                let spell = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('/', slash);
                spellings.extend(origins.iter().map(|origin| Spelling {
                    origin: spell(origin),
                    base_path: spell(&endpoint.base_path),
                    replacement: spell(&proxy_url),
                }));
            }
        }
        Self { spellings, position: Position::OutsideString, undecided: Vec::new() }
    }

    /// The rewritten form of the next chunk, as far as it can be told yet.
    pub fn push(&mut self, chunk: &[u8]) -> Vec<u8> {
        let mut input = std::mem::take(&mut self.undecided);
        input.extend_from_slice(chunk);
        let mut output = Vec::with_capacity(input.len());
        let mut rest = input.as_slice();
        while !rest.is_empty() {
            let (length, next) = match self.position {
                Position::OutsideString => match memchr::memchr(b'"', rest) {
                    Some(quote) => (quote + 1, Position::StringStart),
                    None => (rest.len(), Position::OutsideString),
                },
                Position::InString => match memchr::memchr2(b'"', b'\\', rest) {
                    Some(at) if rest.get(at) == Some(&b'"') => (at + 1, Position::OutsideString),
                    Some(at) => (at + 1, Position::AfterBackslash),
                    None => (rest.len(), Position::InString),
                },
                Position::AfterBackslash => (1, Position::InString),
                Position::StringStart => {
                    if let Some(found) = self.spellings.iter().find(|it| it.starts(rest) == Match::Yes) {
                        output.extend_from_slice(found.replacement.as_bytes());
                        rest = rest.split_at(found.origin.len() + found.base_path.len()).1;
                    } else if self.spellings.iter().any(|it| it.starts(rest) == Match::Undecided) {
                        self.undecided = rest.to_vec();
                        break;
                    }
                    (0, Position::InString)
                }
            };
            let (unchanged, later) = rest.split_at(length);
            output.extend_from_slice(unchanged);
            rest = later;
            self.position = next;
        }
        output
    }

    /// What was still held back when the body ended.
    pub fn finish(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.undecided)
    }
}

impl Spelling {
    /// Whether `text`, which follows a string's opening quote, starts with this URL.
    fn starts(&self, text: &[u8]) -> Match {
        let (origin, rest) = text.split_at(self.origin.len().min(text.len()));
        let (path, rest) = rest.split_at(self.base_path.len().min(rest.len()));
        let is_own_origin = origin.iter().zip(self.origin.as_bytes()).all(|(a, b)| a.eq_ignore_ascii_case(b));
        if !is_own_origin || !self.base_path.as_bytes().starts_with(path) {
            Match::No
        } else if URL_ENDS.iter().any(|end| rest.starts_with(end)) {
            Match::Yes
        } else if URL_ENDS.iter().any(|end| end.starts_with(rest)) {
            Match::Undecided
        } else {
            Match::No
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn only_strings_that_are_the_upstreams_url_change_however_the_body_is_split() {
        let config = Config::from_toml("[upstreams.api]\nurl = 'https://api.test/v1'\nmount = '/m'").unwrap();
        let changed = [
            (r#"["https://api.test/v1","https://API.test:443/v1/a"]"#, r#"["http://p/m","http://p/m/a"]"#),
            (r#"{"https://api.test/v1?a": "https://api.test/v1#b"}"#, r#"{"http://p/m?a": "http://p/m#b"}"#),
            (r#"["\\", "https:\/\/api.test\/v1\/a"]"#, r#"["\\", "http:\/\/p\/m\/a"]"#),
        ];
        let unchanged = [
            r#"["https://api.test/v10", "https://api.test.evil/v1", "https://api.test/V1", "https://api.test"]"#,
            r#"["see https://api.test/v1", "\"https://api.test/v1/a\"", "https://api.test/v1\n", 1.50, ""]"#,
            r#"["https://api.te"#,
        ];
        for (body, expected) in changed.into_iter().chain(unchanged.map(|body| (body, body))) {
            for size in 1..=body.len() {
                let mut rewriter = UrlRewriter::new(&config.upstreams[0], "http://p");
                let mut output: Vec<u8> =
                    body.as_bytes().chunks(size).flat_map(|it| rewriter.push(it)).collect();
                output.extend(rewriter.finish());
                assert_eq!(String::from_utf8(output).unwrap(), expected, "in chunks of {size}");
            }
        }
    }
}
